"""Cassuto and Shokrollahi's 2D LDPC ensembles: a few columns lose a share of their cells."""

from collections import defaultdict
from dataclasses import dataclass
from math import comb

import numpy as np

from ..catalog import ShapeError, whole_number
from ..code import MAX_CELLS
from ..codes.constructions.degrees import Distribution, by_edge, mean, normalise
from . import array_sampling, density_evolution
from .arguments import MAX_TRIALS, probability
from .peeling import Peeler
from .tracking import tracked

MAX_COLUMNS = 1000


@dataclass(frozen=True)
class ArrayAndFlat:
    """One figure for the 2D code, and for a 1D code of the same degrees."""

    array: float
    flat: float


def induce(check_shares: Distribution, columns: int, failed: int) -> dict[int, float]:
    """The share of checks that meet each number of failed columns: equation (5)."""
    whole_number("failed", failed, 1, columns)
    induced: dict[int, float] = defaultdict(float)
    for degree, share in check_shares.items():
        for met in range(max(degree - columns + failed, 0), min(degree, failed) + 1):
            ways = comb(failed, met) * comb(columns - failed, degree - met)
            induced[met] += share * (ways / comb(columns, degree))
    return dict(sorted(induced.items()))


class ArrayEnsemble:
    """Constructions 1 and 2. A degree is a number, or a mapping from degree to share of nodes."""

    def __init__(
        self, columns: int, cell_degrees: int | Distribution, check_degrees: int | Distribution
    ) -> None:
        self._columns = whole_number("columns", columns, 2, MAX_COLUMNS)
        self._cells, self._checks = normalise(cell_degrees), normalise(check_degrees)
        if max(self._checks) > columns:
            raise ShapeError(f"a check has one cell from a column at most, so {columns} in all")
        if self.rate <= 0:
            raise ShapeError("checks need a higher mean degree than cells, or no data fits")

    @property
    def rate(self) -> float:
        return 1 - mean(self._cells) / mean(self._checks)

    def induced_degrees(self, failed: int) -> dict[int, float]:
        """The share of checks of each degree, once the cells of sound columns are taken out."""
        return induce(self._checks, self._columns, failed)

    def threshold(self, failed: int) -> float:
        """The largest share of each failed column that can be lost, as columns grow long."""
        return density_evolution.threshold(
            by_edge(self._cells), by_edge(self.induced_degrees(failed))
        )

    def rate_bounds(self, failed: int, damage: float) -> ArrayAndFlat:
        """The most rate at which these check degrees can peel this damage: (24) and (23)."""
        share = whole_number("failed", failed, 1, self._columns) / self._columns
        if not probability("damage", damage):
            raise ShapeError("the rate bounds need damage above 0")
        untouched = [
            (
                weight * (1 - damage * degree / self._columns) ** failed,
                weight * (1 - damage * share) ** degree,
            )
            for degree, weight in self._checks.items()
        ]
        array, flat = 1 - share * damage / (1 - np.sum(untouched, axis=0))
        return ArrayAndFlat(float(array), float(flat))

    def simulate(
        self, failed: int, damage: float, *, rows: int = 1000, trials: int = 100, seed: int = 0
    ) -> ArrayAndFlat:
        """Draw a 2D and a 1D code, and find the share of the same patterns that each peels."""
        columns = self._columns
        whole_number("failed", failed, 1, columns)
        whole_number("rows", rows, 1, MAX_CELLS // columns)
        whole_number("trials", trials, 1, MAX_TRIALS)
        probability("damage", damage)
        random = np.random.default_rng(seed)
        degrees = array_sampling.draw_degrees(self._cells, self._checks, rows, columns)
        peelers = [
            Peeler(draw(*degrees, columns, random), rows * columns)
            for draw in (array_sampling.draw_array, array_sampling.draw_flat)
        ]
        cleared = np.zeros(2)
        for _ in tracked(range(trials), "pattern"):
            erased = np.zeros((columns, rows), bool)
            erased[random.permutation(columns)[:failed]] = random.random((failed, rows)) < damage
            cleared += [peeler.clears(erased.ravel()) for peeler in peelers]
        return ArrayAndFlat(*(cleared / trials).tolist())

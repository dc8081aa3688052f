"""Cassuto and Shokrollahi's probabilistically MDS ensembles: Proposition 5 and Theorem 8.

The cell distribution is the one that exactly undoes the checks that the designed number of failed
columns induce: lambda(1 - rho(1 - x)) = x. It is a power series with no last term.
"""

import numpy as np
from numpy.polynomial import polynomial

from ..catalog import ShapeError, whole_number
from ..codes.constructions.degrees import by_edge
from . import density_evolution
from .arrays import MAX_COLUMNS, induce
from .density_evolution import Floats

_TERMS_CHECKED = 64


class MdsEnsemble:
    """Recovers any damage short of total in `designed` columns, at the least redundancy."""

    def __init__(self, columns: int, designed: int, check_degree: int | None = None) -> None:
        self._columns = whole_number("columns", columns, 3, MAX_COLUMNS)
        whole_number("designed", designed, 2, min(columns - 1, 32))
        # Proposition 7: no lighter check will do.
        self._degree = whole_number(
            "check_degree",
            columns if check_degree is None else check_degree,
            columns - designed + 2,
            columns,
        )
        self._matched = self._induced(designed)
        if self._series(_TERMS_CHECKED).min() < -1e-9:
            raise ShapeError(
                f"no distribution of cell degrees matches checks of degree {self._degree} "
                f"with {designed} of {columns} columns failed"
            )

    @property
    def rate(self) -> float:
        # Matched distributions have equal integrals.
        cells_per_edge = sum(share / degree for degree, share in self._matched.items())
        return 1 - 1 / (self._degree * cells_per_edge)

    def cell_degrees(self, most: int = 16) -> dict[int, float]:
        """The share of edges at cells of each degree up to `most`. Higher degrees hold the rest."""
        series = self._series(whole_number("most", most, 2, 256))
        return {power + 1: float(share) for power, share in enumerate(series) if share > 1e-12}

    def threshold(self, failed: int) -> float:
        induced = self._induced(failed)
        return density_evolution.threshold_of(
            lambda x: 1 - self._unmatch(density_evolution.edge_polynomial(induced, 1 - x))
        )

    def _induced(self, failed: int) -> dict[int, float]:
        return by_edge(induce({self._degree: 1.0}, self._columns, failed))

    def _unmatch(self, values: Floats) -> Floats:
        """The inverse of the matched rho, by bisection."""
        low = np.zeros_like(values)
        for bit in range(1, 54):
            middle = low + 0.5**bit
            low = np.where(
                density_evolution.edge_polynomial(self._matched, middle) <= values, middle, low
            )
        return low

    def _series(self, terms: int) -> Floats:
        """The first coefficients of lambda(y), which solves rho(1 - lambda(y)) = 1 - y."""
        rho = [self._matched.get(power + 1, 0.0) for power in range(max(self._matched))]
        slope = polynomial.polyval(1, polynomial.polyder(rho))
        complement = np.zeros(terms)
        complement[:2] = 1, -1 / slope
        for power in range(2, terms):
            composed = np.zeros(1)
            for coefficient in reversed(rho):
                composed = np.convolve(composed, complement)[: power + 1]
                composed[0] += coefficient
            complement[power] = -composed[power] / slope
        complement[0] = 0
        return -complement

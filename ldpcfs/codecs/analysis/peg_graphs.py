"""Short quasi-cyclic PEG codes with a block on each node, and how many losses they survive."""

from bisect import bisect_left
from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from math import comb, expm1, gcd

import numpy as np
from numpy.typing import NDArray

from ..catalog import ShapeError
from ..codes.constructions import degrees, edge_growth
from ..codes.constructions.stopping_sets import SearchTooLongError, StoppingSets
from .peeling import Peeler
from .tracking import tracked

_SEARCH_STEPS = 600_000
_MOST_BASE_COLUMNS = 64
_FAILURES_TO_TRUST = 20


def repair_bandwidth(checks: Sequence[Sequence[int]]) -> float:
    """Definition 1 of Park et al.: the reads to rebuild a cell, averaged over all edges."""
    return sum(len(check) * (len(check) - 1) for check in checks) / sum(map(len, checks))


class PegGraph:
    """Of several base sizes and attempts, the graph with the largest girth."""

    def __init__(self, length: int, data: int, cell_shares: degrees.Distribution) -> None:
        common = gcd(length, data)
        lifts = [
            lift
            for lift in range(common, 0, -1)
            if common % lift == 0 and (length - data) // lift >= max(cell_shares)
        ]
        if not lifts:
            raise ShapeError(f"{length - data} checks are too few for degree {max(cell_shares)}")
        small = [lift for lift in lifts[:4] if length // lift <= _MOST_BASE_COLUMNS] or lifts[:1]
        grown = []
        for lift in tracked(small, "graph size"):
            columns, checks = length // lift, (length - data) // lift
            edges = checks * round(degrees.mean(cell_shares) * columns / checks)
            dealt = degrees.deal(cell_shares, columns, edges)
            for seed in range(max(2 * _MOST_BASE_COLUMNS // columns, 1)):
                base = edge_growth.grow(dealt, checks, lift, seed)
                grown.append((edge_growth.girth(base, checks, lift), lift, base))
        self.girth, self.lift, base = max(grown, key=lambda attempt: attempt[0])
        self.checks_of = edge_growth.lifted(base, self.lift)
        self.checks = edge_growth.transpose(self.checks_of, range(length), length - data)

    @cached_property
    def smallest_stopping_sets(self) -> tuple[int, int]:
        """The stopping number, and how many stopping sets are that small."""
        search = StoppingSets(self.checks_of, _SEARCH_STEPS)
        size, found = 0, Fraction(0)
        while not found:
            size += 1
            try:
                # Search from one row of each base column; its shifts give all the other sets.
                for root in range(0, len(self.checks_of), self.lift):
                    for cells in search.holding(root, size):
                        found += Fraction(self.lift, sum(c < root + self.lift for c in cells))
            except SearchTooLongError:
                raise ShapeError(
                    f"the stopping number is {size} or more, too large to search for; "
                    "try a shorter code"
                ) from None
        return size, int(found)

    def fatal_shares(self, trials: int, seed: int) -> list[float]:
        """For 0, 1, 2, ... lost cells, the share of the patterns that peeling cannot clear.

        The first share above zero is exact. Later ones are simulated, or while failures are too
        rare for that, estimated as the chance to contain one of the smallest stopping sets.
        """
        length, most = len(self.checks_of), len(self.checks)
        size, count = self.smallest_stopping_sets
        failures = np.cumsum(np.bincount(self._first_failures(trials, seed), minlength=most + 2))
        shares = [0.0] * size + [count / comb(length, size)]
        for lost in range(size + 1, most + 1):
            estimate = -expm1(-shares[size] * comb(lost, size))
            trusted = failures[lost] >= _FAILURES_TO_TRUST
            shares.append(max(float(failures[lost] / trials) if trusted else estimate, shares[-1]))
        return shares[: most + 1]

    def _first_failures(self, trials: int, seed: int) -> list[int]:
        """Lose cells in random orders; how many are gone when peeling first fails."""
        length = len(self.checks_of)
        peeler, random = Peeler(self.checks, length), np.random.default_rng(seed)

        def first_failure(turns: NDArray[np.int64]) -> int:
            return bisect_left(range(length), True, key=lambda n: not peeler.clears(turns < n))

        return [
            first_failure(random.permutation(length)) for _ in tracked(range(trials), "pattern")
        ]

"""Mojette projections of a grid, after Arslan: their directions, lengths and Katz's criterion."""

from bisect import bisect_left
from collections.abc import Sequence
from math import gcd

from ...catalog import ShapeError, one_of

Direction = tuple[int, int]  # (p, q): cell (row, column) falls in bin row * q + column * p

CONSTRUCTIONS = ("3.3", "3.5")


def directions(count: int, construction: object = "3.3", even_step: int = 2) -> list[Direction]:
    """Construction 3.3 has q = 1 and the p nearest zero; 3.5 has an even q and odd p."""
    around_zero = range(-((count - 1) // 2), count // 2 + 1)
    if one_of("construction", construction, CONSTRUCTIONS) == "3.3":
        return [(p, 1) for p in around_zero]
    # Only a power of two is coprime to every odd p.
    if even_step < 2 or even_step & (even_step - 1):
        raise ShapeError(f"the q of construction 3.5 must be 2, 4, 8, ..., not {even_step}")
    return [(2 * p - 1, even_step) for p in around_zero]


def length(direction: Direction, rows: int, columns: int) -> int:
    p, q = direction
    return abs(p) * (columns - 1) + abs(q) * (rows - 1) + 1


def katz_criterion(projections: Sequence[Direction], rows: int, columns: int) -> bool:
    """Whether projections in these directions (p, q) determine a grid of this size."""
    if any(gcd(p, q) != 1 for p, q in projections):
        raise ShapeError("the p and q of a direction must be coprime")
    distinct = {max((p, q), (-p, -q)) for p, q in projections}
    return sum(abs(p) for p, _ in distinct) >= rows or sum(abs(q) for _, q in distinct) >= columns


def spare_projections(projections: Sequence[Direction], rows: int, columns: int) -> int:
    """How many of these projections, which share one q, can be lost; -1 if all are too few."""
    weakest_first = sorted(projections, key=lambda direction: abs(direction[0]))
    needed = bisect_left(
        range(len(projections) + 1),
        True,
        key=lambda count: katz_criterion(weakest_first[:count], rows, columns),
    )
    return len(projections) - needed

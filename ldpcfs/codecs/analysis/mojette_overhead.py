"""The overhead of Arslan's Mojette codes, and his bounds on the length of peelable array codes."""

from dataclasses import dataclass
from math import ceil, floor

from ..catalog import whole_number
from ..codes.constructions.projections import directions, length, spare_projections


@dataclass(frozen=True)
class MojetteFigures:
    """The bounds are on the number of projections.

    `length_bound` is Theorem 2.1, or None where that does not apply. `wide_length_bound` is its
    limit for wide grids, equation (4).
    """

    directions: list[tuple[int, int]]
    lengths: list[int]
    needed: int
    overhead: float
    estimated_overhead: float
    max_degree: int
    mds_length_bound: int
    length_bound: int | None
    wide_length_bound: int


def mojette_figures(
    projections: int, columns: int, rows: int, *, construction: str = "3.3", even_step: int = 2
) -> MojetteFigures:
    """The paper's n projections of a grid of k columns and b rows.

    The overhead is what the longest projections whose q add up to k hold beyond the grid itself.
    """
    n = whole_number("projections", projections, 2, 4000)
    chosen = directions(n, construction, even_step)
    q = chosen[0][1]
    k, b = whole_number("columns", columns, 1, n * q), whole_number("rows", rows, 1, 10**9)
    lengths = [length(direction, b, k) for direction in chosen]
    read = ceil(k / q)
    overhead = sum(sorted(lengths)[-read:]) / (k * b) - 1
    if q == 1:  # Theorem 3.4
        estimate = n * (2 - k / n) * (k - 1) / (4 * b)
    else:  # Theorem 3.6
        estimate = read * ((k - 1) * (n - read / 2) + (b - 1) * q + 1) / (k * b) - 1
    degree = max(min(ceil(b / abs(p)), read) if p else read for p, _ in chosen)  # Theorem 3.2
    return MojetteFigures(
        chosen,
        lengths,
        n - spare_projections(chosen, b, k),
        overhead,
        estimate,
        degree,
        _mds_length_bound(k, b, degree),
        _length_bound(k, b, degree, overhead),
        floor(k + degree * (1 + overhead) - 1),
    )


def _mds_length_bound(k: int, b: int, degree: int) -> int:
    """For a code with no overhead: equations (2) and (12)."""
    if k == degree:
        return k * b + 1 + max(k - 3, 0)
    whole, rest = divmod(degree * (degree - 1), k - degree)
    return k + degree - 1 + whole - (degree > 1 and rest == 0)


def _length_bound(k: int, b: int, degree: int, overhead: float) -> int | None:
    """Theorem 2.1."""
    stretched = degree * (1 + overhead)
    if degree <= 2 or degree * (b * (1 + overhead) - 1) >= b * k - 1:
        return None
    slack = b * (k * (stretched - degree) + (degree - 1) * stretched)
    slack -= (degree - 1) * (1.5 * degree - 1)
    return k + degree - 1 + floor(slack / (b * (k - degree) + degree - 1))

"""Finding which cells of a code can hold data."""

from collections.abc import Hashable, Sequence
from typing import TypeVar

Cell = TypeVar("Cell", bound=Hashable)


def parity_cells(checks: Sequence[Sequence[Cell]], preference: Sequence[Cell]) -> set[Cell]:
    """Cells that the checks determine from the others, taken as early in `preference` as can be.

    `preference` lists every cell. The result has as many cells as the checks have rank.
    """
    bit_of = {cell: bit for bit, cell in enumerate(reversed(preference))}
    pivots: dict[int, int] = {}
    for check in checks:
        row = sum(1 << bit_of[cell] for cell in check)
        while row and (pivot := pivots.get(row.bit_length())):
            row ^= pivot
        if row:
            pivots[row.bit_length()] = row
    return {preference[-length] for length in pivots}

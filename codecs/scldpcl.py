"""Spatially coupled LDPC codes with sub-block locality: Ram and Cassuto's Construction 1.

Protograph column j is disk j. Any l disks can be lost. Write the coupled matrix as a polynomial
B(D) in the delay between sub-blocks: on any l columns B(1) is the Blaum-Roth matrix, which is
invertible, so det B(D) is not zero and the terminated code has no word on those columns alone.
"""

from collections import defaultdict

from .circulants import choose_slopes
from .code import Code, number_cells
from .systematic import parity_cells

Cell = tuple[int, int, int]  # sub-block, column, row


def build(disks: int, parity: int, coupling: int = 1, sub_blocks: int = 8, prime: int = 67) -> Code:
    slopes = choose_slopes(disks, parity, prime)
    cells = [
        (block, column, row)
        for block in range(sub_blocks)
        for column in range(disks)
        for row in range(prime - 1)
    ]
    local_layers = parity - coupling
    cut = disks // (coupling + 1)
    checks: dict[tuple[int, int, int], list[Cell]] = defaultdict(list)
    for block, column, row in cells:
        for layer in range(parity):
            delay = layer >= local_layers and column >= cut * (layer - local_layers + 1)
            position = (row + layer * slopes[column]) % prime
            checks[layer, block + delay, position].append((block, column, row))
    ordered = [checks[key] for key in sorted(checks)]
    # Parity fills the first l columns. What termination adds comes out of the last sub-blocks.
    preference = sorted(cells, key=lambda cell: (cell[1] >= parity, -cell[0]))
    redundant = parity_cells(ordered, preference)
    return number_cells(
        "scldpcl",
        parity,
        [cell for cell in cells if cell not in redundant],
        [[cell for cell in cells if cell[1] == column] for column in range(disks)],
        ordered,
        sub_blocks={cell: cell[0] for cell in cells},
        ladders=[_ladder(block, sub_blocks) for block in range(sub_blocks)],
        parameters={"prime": prime, "slopes": list(slopes), "coupling": coupling},
    )


def _ladder(target: int, sub_blocks: int) -> list[list[int]]:
    """The target alone, then with 2, 4, ... helpers, short of the whole stripe."""
    windows = (
        range(max(target - reach, 0), min(target + reach + 1, sub_blocks))
        for reach in range(sub_blocks)
    )
    return [list(window) for window in windows if len(window) < sub_blocks]

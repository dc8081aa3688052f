"""Spatially coupled LDPC codes with sub-block locality: Ram and Cassuto's Constructions 1 and 2.

Protograph column j is disk j. Any l disks can be lost. Write the coupled matrix as a polynomial
B(D) in the delay between sub-blocks: on any l columns B(1) is the Blaum-Roth matrix, which is
invertible, so det B(D) is not zero and the terminated code has no word on those columns alone.
"""

from collections import defaultdict
from itertools import count
from typing import Any

from ..catalog import Settings, ShapeError, require_fit
from ..code import Code, number_cells
from .constructions.circulants import choose_slopes, is_prime
from .constructions.coupling import Coupling, couple
from .constructions.systematic import parity_cells

Cell = tuple[int, int, int]  # sub-block, column, row

_CHUNK_CELLS = 528


def build(disks: int, parity: int, *, prime: int = 0, **options: object) -> Code:
    """`options` are those of `couple`. Each sub-block has `prime` - 1 rows."""
    layout = couple(parity, disks, **options, extremes=False)
    blocks = range(layout.sub_blocks)
    prime = prime or _prime_for(disks, len(blocks))
    require_fit("scldpcl", len(blocks) * disks * (prime - 1), "use fewer sub-blocks or disks")
    slopes = choose_slopes(disks, parity, prime)
    cells = [
        (block, column, row)
        for block in blocks
        for column in range(disks)
        for row in range(prime - 1)
    ]
    checks: dict[tuple[int, int, int], list[Cell]] = defaultdict(list)
    for block, column, row in cells:
        for layer, delays in enumerate(layout.delays):
            position = (row + layer * slopes[column]) % prime
            checks[layer, block + delays[column], position].append((block, column, row))
    ordered = [checks[key] for key in sorted(checks)]
    # Parity fills the first l columns. What termination adds comes out of the last sub-blocks.
    preference = sorted(cells, key=lambda cell: (cell[1] >= parity, -cell[0]))
    redundant = parity_cells(ordered, preference)
    if len(redundant) == len(cells):
        raise ShapeError("this coupling leaves no room for data; use more sub-blocks or disks")
    return number_cells(
        "scldpcl",
        parity,
        [cell for cell in cells if cell not in redundant],
        [[cell for cell in cells if cell[1] == column] for column in range(disks)],
        ordered,
        sub_blocks={cell: cell[0] for cell in cells},
        ladders=[_ladder(layout, block) for block in blocks],
        parameters={"prime": prime, "slopes": list(slopes), **_parameters(layout)},
    )


def settings(code: Code) -> Settings:
    stored, parity, blocks = code.parameters, code.tolerates, len(code.ladders)
    if "grid" in stored:
        options = {"grid": stored["grid"], "schedule": stored["schedule"]}
    else:
        coupling, memory = stored["coupling"], stored.get("memory", 1)
        options = {"coupling": coupling, "sub_blocks": blocks, "memory": memory}
        # Under `pairs`, the first layer that couples reaches only the next sub-block.
        if memory > 1 and max(stored["delays"][parity - coupling]) == 1:
            options["partition"] = "pairs"
    usual = {"coupling": 1, "sub_blocks": 8, "memory": 1, "schedule": "diamond"}
    return parity, {key: value for key, value in options.items() if value != usual.get(key)}


def _prime_for(disks: int, sub_blocks: int) -> int:
    """The largest prime that keeps a chunk to its usual size, if it gives each disk a slope."""
    usual = next(filter(is_prime, count(_CHUNK_CELLS // sub_blocks + 1, -1)))
    return max(usual, next(filter(is_prime, count(disks))))


def _ladder(layout: Coupling, target: int) -> list[list[int]]:
    """The target alone, then with more and more helpers, short of the whole stripe."""
    return [sorted(window) for window in layout.windows(target) if len(window) < layout.sub_blocks]


def _parameters(layout: Coupling) -> dict[str, Any]:
    parameters: dict[str, Any] = {"coupling": layout.coupling}
    if layout.memory > 1:
        parameters |= {"memory": layout.memory, "delays": [list(row) for row in layout.delays]}
    if layout.grid:
        parameters |= {"grid": layout.grid, "schedule": layout.schedule}
    return parameters

"""Drawing codes from Cassuto and Shokrollahi's Constructions 1 and 2, and their 1D counterparts.

Cell (row, column) is number column * rows + row.
"""

import numpy as np
from numpy.random import Generator

from ..codes.constructions.degrees import Distribution, deal, mean


def draw_degrees(
    cell_shares: Distribution, check_shares: Distribution, rows: int, columns: int
) -> tuple[list[int], list[int]]:
    """The degrees of one column's cells, and of the checks; the last check takes what is left."""
    cells = deal(cell_shares, rows)
    left = sum(cells) * columns
    checks = []
    for degree in deal(check_shares, round(left / mean(check_shares)) + 1)[::-1]:
        checks.append(min(degree, left))
        left -= checks[-1]
    return cells, [degree for degree in checks if degree] + [1] * left


def draw_array(
    cells: list[int], checks: list[int], columns: int, random: Generator
) -> list[list[int]]:
    """No check has two cells of one column."""
    sockets = np.repeat(np.arange(len(cells)), cells)
    unused = [(random.permutation(sockets) + j * len(cells)).tolist() for j in range(columns)]
    left = np.full(columns, len(sockets))
    drawn = []
    for degree in checks:
        # Taking the fullest columns never strands a socket, and ties fall at random.
        chosen = np.argsort(random.random(columns) - left)[:degree]
        left[chosen] -= 1
        drawn.append([unused[column].pop() for column in chosen])
    return drawn


def draw_flat(
    cells: list[int], checks: list[int], columns: int, random: Generator
) -> list[list[int]]:
    """Columns are ignored. The rare double edge becomes a single one."""
    sockets = random.permutation(np.repeat(np.arange(len(cells) * columns), cells * columns))
    return [sorted(set(part.tolist())) for part in np.split(sockets, np.cumsum(checks)[:-1])]

"""Quasi-cyclic progressive edge growth: first a base graph, then a shift for each of its edges.

Row i of a base column with the edge (check, shift) is in row i + shift of that base check. A set
of rows is an integer with one bit for each.
"""

from collections.abc import Iterable, Iterator, Sequence
from random import Random

import numpy as np

Edge = tuple[int, int]  # base check, shift
Base = list[list[Edge]]

_UNREACHED = 1 << 20
_SHIFTS_TRIED = 12


def grow(degrees: Sequence[int], checks: int, lift: int, seed: int = 0) -> Base:
    """The edges of base columns of these degrees. Check degrees differ by one at most."""
    random = Random(seed)
    base: Base = []
    for neighbours in _base_graph(degrees, checks, random):
        base.append([(neighbours[0], 0)])
        for check in neighbours[1:]:
            base[-1].append((check, _best_shift(base, check, checks, lift, random)))
    return base


def lifted(base: Base, lift: int) -> list[list[int]]:
    """The checks of each cell. Row i of base column j is cell j * lift + i; checks likewise."""
    return [
        [check * lift + (row + shift) % lift for check, shift in edges]
        for edges in base
        for row in range(lift)
    ]


def transpose(
    checks_of: Sequence[Sequence[int]], cells: Iterable[int], checks: int
) -> list[list[int]]:
    """Which of `cells` each check holds."""
    members: list[list[int]] = [[] for _ in range(checks)]
    for cell in cells:
        for check in checks_of[cell]:
            members[check].append(cell)
    return members


def girth(base: Base, checks: int, lift: int) -> int:
    """The length of the shortest cycle of the lifted graph."""
    return min(
        _shortest_cycle(base, column, edge, checks, lift)
        for column, edges in enumerate(base)
        for edge in range(len(edges))
    )


def _base_graph(degrees: Sequence[int], checks: int, random: Random) -> list[list[int]]:
    """Join each column to the checks with room that close the fewest short cycles."""
    fair, extra = divmod(sum(degrees), checks)
    room = np.array([fair + (check < extra) for check in range(checks)])
    links = np.zeros((checks, checks))
    columns: list[list[int]] = [[] for _ in degrees]
    # Heavy columns go first, while every check still has room.
    order = sorted(range(len(degrees)), key=lambda column: -degrees[column])
    for done, column in enumerate(order):
        chosen = columns[column]
        for _ in range(degrees[column]):
            walks = [np.bincount(chosen, minlength=checks).astype(float)]
            for _ in range(4):
                walks.append(links @ walks[-1])
            # A check with a socket left for every remaining column cannot be passed over.
            urgent = (room >= len(order) - done) & (walks[0] == 0)
            noise = np.array([random.random() for _ in range(checks)])
            keys = (room == 0, ~urgent, *walks[:4], -room, walks[4], noise)
            check = int(np.lexsort(keys[::-1])[0])
            chosen.append(check)
            room[check] -= 1
        touched = np.bincount(chosen, minlength=checks)
        links += np.outer(touched, touched) - np.diag(touched * touched)
    return columns


def _best_shift(base: Base, check: int, checks: int, lift: int, random: Random) -> int:
    """The shift for a new edge of the last column that closes the longest shortest cycle."""
    column = len(base) - 1
    distance = [_UNREACHED] * lift
    for length, rows in _distances(base, column, None, check, checks, lift):
        for row in range(lift):
            if rows >> row & 1:
                distance[row] = length
    shifts = sorted(range(lift), key=lambda shift: (-distance[shift], random.random()))
    best, longest = shifts[0], 0
    # Distance misses the cycles that pass through several copies of the new edge.
    for shift in shifts[:_SHIFTS_TRIED]:
        if distance[shift] + 1 <= longest:
            break
        base[column].append((check, shift))
        cycle = _shortest_cycle(base, column, len(base[column]) - 1, checks, lift)
        base[column].pop()
        if cycle > longest:
            best, longest = shift, cycle
    return best


def _shortest_cycle(base: Base, column: int, edge: int, checks: int, lift: int) -> int:
    check, shift = base[column][edge]
    found = _distances(base, column, edge, check, checks, lift)
    return next((length + 1 for length, rows in found if rows >> shift & 1), _UNREACHED)


def _distances(
    base: Base, column: int, barred: int | None, goal: int, checks: int, lift: int
) -> Iterator[tuple[int, int]]:
    """Search outwards from row 0 of `column`, never leaving it by edge `barred`.

    Yields each distance with the rows of base check `goal` that are first reached there.
    """
    every = (1 << lift) - 1
    cells_seen, checks_seen = [0] * len(base), [0] * checks
    front = {column: 1}
    cells_seen[column] = 1
    length = 1
    while front:
        reached = [0] * checks
        for node, rows in front.items():
            for edge, (check, shift) in enumerate(base[node]):
                if length > 1 or edge != barred:
                    reached[check] |= rows << shift | rows >> (lift - shift)
        for check in range(checks):
            reached[check] &= every & ~checks_seen[check]
            checks_seen[check] |= reached[check]
        yield length, reached[goal]
        front = {}
        for node, edges in enumerate(base):
            rows = 0
            for check, shift in edges:
                rows |= reached[check] >> shift | reached[check] << (lift - shift)
            if rows := rows & every & ~cells_seen[node]:
                front[node] = rows
                cells_seen[node] |= rows
        length += 2

"""The compiled planner: peeling, then inactivation, then an XOR schedule.

A schedule is three arrays. Step s sets slot `targets[s]` to the XOR of the slots
`sources[starts[s]:starts[s + 1]]`. Slots below the code's cell count are cells; the rest are
temporaries, and there are no more of those than steps. A slot may be set more than once, and from
itself. Graphs come in compressed rows: `starts` and the concatenated `items`.

Loops stand where array expressions would be shorter, because each of those takes numba up to
several seconds to compile.
"""

import numpy as np

from .compiling import Array, compiled, inner

Graph = tuple[Array, Array]
_ONE = np.uint64(1)


@compiled
def peel(
    check_starts: Array,
    check_cells: Array,
    cell_starts: Array,
    cell_checks: Array,
    active: Array,
    erased: Array,
) -> tuple[Array, Array, Array]:
    """Order the erased cells so that each follows from one check and the cells before it.

    Returns the cells, the check that solves each (-1 where the cell was inactivated: assumed
    known so that peeling can go on), and the checks left over to solve for those.
    """
    checks = len(active)
    degree = np.zeros(checks, np.int32)
    queue = np.empty(checks, np.int32)
    spare = np.zeros(checks, np.bool_)
    head = tail = 0
    for check in range(checks):
        if active[check]:
            for edge in range(check_starts[check], check_starts[check + 1]):
                degree[check] += erased[check_cells[edge]]
            spare[check] = degree[check] > 0
            if degree[check] == 1:
                queue[tail] = check
                tail += 1
    pending = erased.copy()
    order = np.empty(len(erased), np.int32)
    solver = np.empty(len(erased), np.int32)
    count = 0
    while True:
        if head < tail:
            check = queue[head]
            head += 1
            if degree[check] == 0:
                continue
            spare[check] = False
        else:
            check = _lightest(degree)
            if check < 0:
                return order[:count], solver[:count], _where(spare)
        cell, best = -1, -1
        for edge in range(check_starts[check], check_starts[check + 1]):
            candidate = check_cells[edge]
            if pending[candidate]:
                releases = 0
                for link in range(cell_starts[candidate], cell_starts[candidate + 1]):
                    releases += degree[cell_checks[link]] == 2
                if releases > best:
                    cell, best = candidate, releases
        order[count] = cell
        solver[count] = -1 if spare[check] else check
        count += 1
        pending[cell] = False
        for link in range(cell_starts[cell], cell_starts[cell + 1]):
            other = cell_checks[link]
            if active[other]:
                degree[other] -= 1
                if degree[other] == 1:
                    queue[tail] = other
                    tail += 1


@inner
def _where(mask: Array) -> Array:
    found, count = np.empty(len(mask), np.int32), 0
    for index in range(len(mask)):
        found[count] = index
        count += mask[index]
    return found[:count]


@inner
def _lightest(degree: Array) -> int:
    lightest = -1
    for check in range(len(degree)):
        if degree[check] == 2:
            return check
        if degree[check] and (lightest < 0 or degree[check] < degree[lightest]):
            lightest = check
    return lightest


@inner
def _has(bits: Array, row: int, bit: int) -> bool:
    return bool((bits[row, bit >> 6] >> np.uint64(bit & 63)) & _ONE)


@inner
def _flip(bits: Array, row: int, bit: int) -> None:
    bits[row, bit >> 6] ^= _ONE << np.uint64(bit & 63)


@inner
def _add(bits: Array, row: int, other: Array, other_row: int) -> None:
    for word in range(bits.shape[1]):
        bits[row, word] ^= other[other_row, word]


@inner
def _first(bits: Array, row: int) -> int:
    for word in range(bits.shape[1]):
        if bits[row, word]:
            bit = word * 64
            while not _has(bits, row, bit):
                bit += 1
            return bit
    return -1


@inner
def _propagate(
    check_starts: Array, check_cells: Array, erased: Array, order: Array, solver: Array, bits: Array
) -> None:
    """Given the rows of `bits` for the inactivated cells, fill in those of the peeled ones."""
    for step in range(len(order)):
        check = solver[step]
        if check >= 0:
            for edge in range(check_starts[check], check_starts[check + 1]):
                if erased[check_cells[edge]] and check_cells[edge] != order[step]:
                    _add(bits, order[step], bits, check_cells[edge])


@compiled
def eliminate(
    check_starts: Array,
    check_cells: Array,
    erased: Array,
    order: Array,
    solver: Array,
    spare: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    """Solve for the inactivated cells over GF(2).

    Returns which cells are known or determined; which cells depend on an inactivated one; the
    independent spare checks; the inactivated cell that each of those pins down; and, as rows of
    bits, which of their residues XOR to that cell when the other inactivated cells are zero.
    """
    inactive, count = np.empty(len(order), np.int32), 0
    for index in range(len(order)):
        inactive[count] = order[index]
        count += solver[index] < 0
    inactive = inactive[:count]
    words = (len(inactive) + 63) // 64
    depends = np.zeros((len(erased), words), np.uint64)
    for bit in range(len(inactive)):
        _flip(depends, inactive[bit], bit)
    _propagate(check_starts, check_cells, erased, order, solver, depends)

    most = min(len(spare), len(inactive))
    rows = np.zeros((most, words), np.uint64)
    recipes = np.zeros((most, (most + 63) // 64), np.uint64)
    equations = np.empty(most, np.int32)
    pivots = np.empty(most, np.int32)
    rank = 0
    for check in spare:
        if rank == most:
            break
        _add(recipes, rank, recipes, rank)  # This clears it.
        _flip(recipes, rank, rank)
        for edge in range(check_starts[check], check_starts[check + 1]):
            _add(rows, rank, depends, check_cells[edge])
        for row in range(rank):
            if _has(rows, rank, pivots[row]):
                _add(rows, rank, rows, row)
                _add(recipes, rank, recipes, row)
        pivot = _first(rows, rank)
        if pivot >= 0:
            for row in range(rank):
                if _has(rows, row, pivot):
                    _add(rows, row, rows, rank)
                    _add(recipes, row, recipes, rank)
            equations[rank], pivots[rank] = check, pivot
            rank += 1

    determined = np.zeros(len(erased), np.bool_)
    for cell in range(len(erased)):
        determined[cell] = not erased[cell]
    tainted = np.zeros(len(erased), np.bool_)
    for cell in order:
        determined[cell] = True
        tainted[cell] = _first(depends, cell) >= 0
    if rank < len(inactive):
        # Express each cell in the inactivated cells that stay free: determined cells need none.
        depends = np.zeros((len(erased), words), np.uint64)
        for bit in range(len(inactive)):
            _flip(depends, inactive[bit], bit)
        for row in range(rank):
            _add(depends, inactive[pivots[row]], rows, row)
        _propagate(check_starts, check_cells, erased, order, solver, depends)
        for cell in order:
            determined[cell] = _first(depends, cell) < 0
    pinned = np.empty(rank, np.int32)
    for row in range(rank):
        pinned[row] = inactive[pivots[row]]
    return determined, tainted, equations[:rank], pinned, recipes[:rank]


@compiled
def schedule(
    check_starts: Array,
    check_cells: Array,
    zero: Array,
    order: Array,
    solver: Array,
    tainted: Array,
    equations: Array,
    pinned: Array,
    recipes: Array,
) -> tuple[Array, Array, Array]:
    """Turn the solution into steps. Cells marked `zero` are known to be zero and never read.

    The first sweep peels with the inactivated cells taken as zero. The residues of the spare
    checks then give those cells, and a second sweep corrects each tainted cell by the XOR of its
    neighbours' corrections. A correction equal to one neighbour's shares that neighbour's slot.
    """
    cells, rank = len(zero), len(equations)
    targets = np.empty(3 * len(order) + rank, np.int32)
    starts = np.zeros(len(targets) + 1, np.int32)
    sources = np.empty(2 * len(check_cells) + rank * rank + 2 * len(order), np.int32)
    skipped = zero.copy()
    for index in range(len(order)):
        skipped[order[index]] |= solver[index] < 0
    steps = used = 0
    for index in range(len(order) + rank):
        residue = index - len(order)
        check = solver[index] if residue < 0 else equations[residue]
        if check >= 0:
            target = order[index] if residue < 0 else cells + residue
            for edge in range(check_starts[check], check_starts[check + 1]):
                if check_cells[edge] != target and not skipped[check_cells[edge]]:
                    sources[used] = check_cells[edge]
                    used += 1
            targets[steps], starts[steps + 1] = target, used
            steps += 1

    correction = np.full(cells, -1, np.int32)
    for row in range(rank):
        for residue in range(rank):
            if _has(recipes, row, residue):
                sources[used] = cells + residue
                used += 1
        targets[steps], starts[steps + 1] = pinned[row], used
        steps += 1
        correction[pinned[row]] = pinned[row]

    slots = cells + rank
    for index in range(len(order)):
        cell, check = order[index], solver[index]
        if check < 0 or not tainted[cell]:
            continue
        first = used
        for edge in range(check_starts[check], check_starts[check + 1]):
            if correction[check_cells[edge]] >= 0:
                sources[used] = correction[check_cells[edge]]
                used += 1
        if used == first + 1:
            correction[cell], used = sources[first], first
        elif used > first:
            correction[cell] = targets[steps] = slots
            starts[steps + 1] = used
            steps += 1
            slots += 1
        if correction[cell] >= 0:
            sources[used], sources[used + 1] = cell, correction[cell]
            used += 2
            targets[steps], starts[steps + 1] = cell, used
            steps += 1
    return targets[:steps], starts[: steps + 1], sources[:used]


@compiled
def prune(
    targets: Array, starts: Array, sources: Array, wanted: Array
) -> tuple[Array, Array, Array, Array, int]:
    """Keep the steps that the wanted cells need, and let temporaries share slots.

    Returns the schedule, a mask of the cells that it needs as input, and its count of slots.
    """
    cells = len(wanted)
    live = np.zeros(cells + len(targets), np.bool_)
    slot_of = np.empty(len(live), np.int32)
    for cell in range(cells):
        live[cell], slot_of[cell] = wanted[cell], cell
    vacant = np.empty(len(targets), np.int32)
    kept_targets = np.empty(len(targets), np.int32)
    kept_starts = np.empty(len(starts), np.int32)
    kept_sources = np.empty(len(sources), np.int32)
    steps, used, vacancies, slots = len(targets), len(sources), 0, cells
    kept_starts[steps] = used
    for step in range(len(targets) - 1, -1, -1):
        target = targets[step]
        if not live[target]:
            continue
        steps -= 1
        live[target], kept_targets[steps] = False, slot_of[target]
        if target >= cells:
            vacant[vacancies] = slot_of[target]
            vacancies += 1
        for edge in range(starts[step], starts[step + 1]):
            source = sources[edge]
            if source >= cells and not live[source]:
                if vacancies:
                    vacancies -= 1
                    slot_of[source] = vacant[vacancies]
                else:
                    slot_of[source] = slots
                    slots += 1
            live[source] = True
            used -= 1
            kept_sources[used] = slot_of[source]
        kept_starts[steps] = used
    for step in range(steps, len(starts)):
        kept_starts[step] -= used
    return kept_targets[steps:], kept_starts[steps:], kept_sources[used:], live[:cells], slots

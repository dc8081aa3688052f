"""Choosing a check for each erased cell so that the checks share as many reads as they can."""

from math import exp

import numpy as np

from .compiling import Array, compiled, inner

# Temperatures are in cells read.
_HOT, _COLD = 0.8, 0.1
_DEPENDENCIES_FOLLOWED = 16


@compiled
def anneal(
    check_starts: Array,
    check_cells: Array,
    cell_starts: Array,
    cell_checks: Array,
    solver: Array,
    cost: Array,
    wanted: Array,
    movable: Array,
    moves: int,
) -> Array:
    """Improve `solver` in place by simulated annealing; returns a mask of the checks in use.

    `solver` is each erased cell's check, with no circular dependency, and -1 for other cells.
    `cost` is 1 for a cell to read, 0 for one that is free, and -1 for one that cannot be had.
    """
    users = np.zeros(len(solver), np.int32)
    stack = np.empty(len(solver) + len(check_cells), np.int32)
    for cell in range(len(wanted)):
        users[cell] += wanted[cell]
        if wanted[cell] and users[cell] == 1 and solver[cell] >= 0:
            _use(check_starts, check_cells, solver, cost, users, stack, cell, solver[cell], 1)
    state = 1
    for move in range(moves):
        state = state * 48271 % 2147483647
        cell = movable[move % len(movable)]
        links = cell_starts[cell + 1] - cell_starts[cell]
        old, new = solver[cell], cell_checks[cell_starts[cell] + state % links]
        if new == old or not _allowed(check_starts, check_cells, solver, cost, stack, cell, new):
            continue
        if users[cell]:
            change = _use(check_starts, check_cells, solver, cost, users, stack, cell, new, 1)
            change -= _use(check_starts, check_cells, solver, cost, users, stack, cell, old, -1)
            state = state * 48271 % 2147483647
            temperature = _HOT + (_COLD - _HOT) * move / moves
            if change > 0 and state / 2147483647 > exp(-change / temperature):
                _use(check_starts, check_cells, solver, cost, users, stack, cell, old, 1)
                _use(check_starts, check_cells, solver, cost, users, stack, cell, new, -1)
                continue
        solver[cell] = new
    in_use = np.zeros(len(check_starts) - 1, np.bool_)
    for cell in range(len(solver)):
        if users[cell] > 0 and solver[cell] >= 0:
            in_use[solver[cell]] = True
    return in_use


@inner
def _use(
    check_starts: Array,
    check_cells: Array,
    solver: Array,
    cost: Array,
    users: Array,
    stack: Array,
    cell: int,
    check: int,
    sign: int,
) -> int:
    """Take up (+1) or let go (-1) what `cell` needs through `check`; returns the reads moved."""
    reads = depth = 0
    while True:
        for edge in range(check_starts[check], check_starts[check + 1]):
            other = check_cells[edge]
            if other != cell:
                users[other] += sign
                if users[other] == (sign > 0):
                    reads += cost[other]
                    if solver[other] >= 0:
                        stack[depth] = other
                        depth += 1
        if not depth:
            return reads
        depth -= 1
        cell = stack[depth]
        check = solver[cell]


@inner
def _allowed(
    check_starts: Array,
    check_cells: Array,
    solver: Array,
    cost: Array,
    stack: Array,
    target: int,
    check: int,
) -> bool:
    """Whether a short search shows that the check's other cells do not depend on `target`."""
    cell, depth = target, 0
    for _ in range(_DEPENDENCIES_FOLLOWED):
        for edge in range(check_starts[check], check_starts[check + 1]):
            other = check_cells[edge]
            if other != cell:
                if other == target or cost[other] < 0 or depth == len(stack):
                    return False
                if solver[other] >= 0:
                    stack[depth] = other
                    depth += 1
        if not depth:
            return True
        depth -= 1
        cell = stack[depth]
        check = solver[cell]
    return False

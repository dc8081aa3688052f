"""The repair planner: spends computing to read fewer cells.

A lost cell is in several checks, and checks of different layers cross. Recovering some cells by
row and others by diagonal lets one read serve twice. Finding the best mix is a set-cover problem,
so this searches for a good one.
"""

from functools import lru_cache

import numpy as np

from ..code import Mask
from . import elimination
from .plan import Plan
from .planner import Planner
from .read_sharing import anneal

_CACHED_PLANS = 64
_SWEEPS = 200
_MOST_MOVES = 100_000


def fewest_reads(planner: Planner, erased: Mask, wanted: Mask, zero: Mask) -> Plan:
    """Like `planner.plan`, and never reading more. The same pattern gives the same plan."""
    masks = np.array([erased & ~zero, wanted, zero])
    return _cached(planner, np.packbits(masks).tobytes())


@lru_cache(_CACHED_PLANS)
def _cached(planner: Planner, packed: bytes) -> Plan:
    bits = np.unpackbits(np.frombuffer(packed, np.uint8), count=3 * planner.code.cells)
    erased, wanted, zero = bits.view(bool).reshape(3, -1)
    plain = planner.plan(erased, wanted, zero)
    others = (
        _mixing_checks(planner, erased, wanted & ~plain.lost, zero, wanted),
        _sparing_columns(planner, erased, wanted, zero, plain),
    )
    plans = [plain, *(plan for plan in others if plan and (plan.lost == plain.lost).all())]
    return min(plans, key=lambda plan: np.count_nonzero(plan.reads))


def _mixing_checks(
    planner: Planner, erased: Mask, recoverable: Mask, zero: Mask, wanted: Mask
) -> Plan | None:
    """The cheapest choice of one check for each cell, where peeling alone recovers them."""
    graph = planner.check_starts, planner.check_cells, planner.cell_starts, planner.cell_checks
    order, checks, _ = elimination.peel(*graph, np.ones(len(planner.code.checks), bool), erased)
    stalled = np.logical_or.accumulate(checks < 0)
    peeled = order[~stalled]
    solver = np.full(len(erased), -1, np.int32)
    solver[peeled] = checks[~stalled]
    beyond = erased & (solver < 0)
    if not len(peeled) or (beyond & recoverable).any():
        return None
    cost = (~erased & ~zero).astype(np.int32) - beyond
    moves = min(_SWEEPS * len(peeled), _MOST_MOVES)
    in_use = anneal(*graph, solver, cost, recoverable, peeled, moves)
    return planner.solve(erased, zero, in_use).plan(wanted)


def _sparing_columns(
    planner: Planner, erased: Mask, wanted: Mask, zero: Mask, plain: Plan
) -> Plan | None:
    """Leave the most-read columns unread, as many as the guarantee has to spare."""
    code = planner.code
    damaged = set(code.column_of[erased].tolist()) - {-1}
    reads = np.bincount(code.column_of[plain.reads & ~wanted], minlength=code.width)
    whole = [int(column) for column in np.argsort(-reads, kind="stable") if column not in damaged]
    spared = whole[: max(code.tolerates - len(damaged), 0)]
    if not spared:
        return None
    return planner.solve(erased | (code.erased_by(spared) & ~wanted), zero).plan(wanted)

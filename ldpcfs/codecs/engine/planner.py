"""From a code, its erased cells and the wanted cells to a plan that the kernel can run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache, partial
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from ..code import Cells, Code, Mask
from . import elimination, kernel
from .blaum_roth import BlaumRoth
from .schedules import Steps, staged, starts_of

_CACHED_SOLUTIONS = 128
_WORTH_ORDER = 1.05
"""A schedule that makes better use of the cache may cost this much more."""
_COSTLY = 10
"""Loads and stores for each cell of the code that take longer than finding an alternative."""
TILED_FROM = 5.0
"""A plan runs in tiles if it loads or stores the cells that it uses this often, on average."""
TILED_BYTES = 768 << 10
"""Tiles are as wide as keeps the temporaries within this, and so in the second-level cache."""


@dataclass(frozen=True, eq=False)
class Plan:
    """Steps that compute wanted cells from the cells in `reads`. `lost` cannot be computed."""

    reads: Mask
    lost: Mask
    targets: Cells
    starts: Cells
    sources: Cells
    slots: int
    is_staged: bool = False

    @property
    def cost(self) -> int:
        """How many cells are loaded and stored."""
        return len(self.sources) + len(self.targets)

    def run(self, cells: NDArray[np.uint8]) -> None:
        """Compute in place; `cells` has one row for each cell.

        Erased cells that were not wanted may be left holding intermediate values.
        """
        count, size = cells.shape
        assert count == len(self.reads) and size % kernel.BLOCK_BYTES == 0
        assert cells.dtype == np.uint8 and cells.flags.c_contiguous
        temporaries, width = self.slots - count, size
        if self.is_staged:
            width = size & -size
            while width > kernel.LEAST_TILE_BYTES and temporaries * width > TILED_BYTES:
                width //= 2
        spare = _aligned(temporaries, width)
        kernel.run(cells, spare, self.targets, self.starts, self.sources, self.is_staged)


@dataclass(frozen=True, eq=False)
class Solution:
    """All that the checks say about one erasure pattern.

    `alternatives` gives other schedules, for plans that need most of the steps. Those that make the
    best use of the cache come first.
    """

    determined: Mask
    zero: Mask
    steps: Steps
    alternatives: Callable[[], list[Steps]] = list
    _latest: dict[bytes, Plan] = field(default_factory=dict, init=False, repr=False)

    def plan(self, wanted: Mask) -> Plan:
        """Only the steps, and the reads, that the wanted cells need."""
        assert len(wanted) == len(self.determined)
        # The stripes of a segment lack the same cells, and ask for the same.
        if (plan := self._latest.get(key := wanted.tobytes())) is None:
            self._latest.clear()
            plan = self._latest[key] = self._plan(wanted)
        return plan

    def _plan(self, wanted: Mask) -> Plan:
        plan = self._pruned(self.steps, wanted)
        if 2 * len(plan.sources) > len(self.steps[2]) and self._in_bulk:
            steps, is_staged, work = self._in_bulk
            if work <= _WORTH_ORDER * plan.cost:
                return self._pruned(steps, wanted, is_staged)
        return plan

    @cached_property
    def _in_bulk(self) -> tuple[Steps, bool, int] | None:
        """A better schedule for all the cells, whether it is staged, and its cost before that."""
        if not (schedules := self.alternatives()):
            return None
        schedules.append(self.steps)
        plans = [self._pruned(steps, self.determined) for steps in schedules]
        least = min(plan.cost for plan in plans)
        best, plan = next(
            (steps, plan)
            for steps, plan in zip(schedules, plans, strict=True)
            if plan.cost <= _WORTH_ORDER * least
        )
        cells = len(self.determined)
        used = np.count_nonzero(np.bincount(np.append(plan.targets, plan.sources))[:cells])
        if plan.cost >= TILED_FROM * used:
            return staged(best, cells), True, plan.cost
        return None if best is self.steps else (best, False, plan.cost)

    def _pruned(self, steps: Steps, wanted: Mask, is_staged: bool = False) -> Plan:
        targets, starts, sources, needs, slots = elimination.prune(*steps, wanted & self.determined)
        reads, lost = needs & ~self.zero, wanted & ~self.determined
        return Plan(reads, lost, targets, starts, sources, slots, is_staged)


class Planner:
    """Plans for one code. Encoding, degraded reads and repair differ only in what is erased."""

    def __init__(self, code: Code) -> None:
        self.code = code
        degrees = np.array([len(check) for check in code.checks], np.int32)
        self.check_starts = starts_of(degrees)
        self.check_cells = np.fromiter(chain.from_iterable(code.checks), np.int32)
        owners = np.repeat(np.arange(len(degrees), dtype=np.int32), degrees)
        self.cell_starts = starts_of(np.bincount(self.check_cells, minlength=code.cells))
        self.cell_checks = owners[np.argsort(self.check_cells, kind="stable")]
        self.sub_blocks = np.array(code.sub_blocks, np.int32)
        self._cached = lru_cache(_CACHED_SOLUTIONS)(self._solve_packed)
        self.encoding = lru_cache(1)(self._encoding)

    def solve(self, erased: Mask, zero: Mask | None = None, active: Mask | None = None) -> Solution:
        """Solve for `erased` with the `active` checks. `zero` cells are known without reading."""
        code = self.code
        zero = np.zeros(code.cells, bool) if zero is None else zero
        active = np.ones(len(code.checks), bool) if active is None else active
        assert len(erased) == len(zero) == code.cells and len(active) == len(code.checks)
        erased = erased & ~zero
        graph = self.check_starts, self.check_cells
        peeled = elimination.peel(*graph, self.cell_starts, self.cell_checks, active, erased)
        determined, steps = self._eliminate(erased, zero, *peeled)
        effort = (len(steps[0]) + len(steps[2])) / code.cells
        if effort < 1 or not active.all():
            return Solution(determined, zero, steps)
        return Solution(determined, zero, steps, partial(self._by_structure, erased, zero, effort))

    def plan(self, erased: Mask, wanted: Mask, zero: Mask | None = None) -> Plan:
        """Climb from the wanted cells' sub-blocks to the whole stripe, and stop at success."""
        zero = np.zeros(self.code.cells, bool) if zero is None else zero
        pattern = np.packbits(erased).tobytes(), np.packbits(zero).tobytes()
        for scope in self._scopes(wanted & erased):
            plan = self._cached(*pattern, scope).plan(wanted)
            if not plan.lost.any():
                break
        return plan

    def survives(self, lost_columns: Sequence[int]) -> bool:
        """Whether all data is determined without these columns: a test by rank."""
        determined = self.solve(self.code.erased_by(lost_columns)).determined
        return bool(determined[: self.code.data_cells].all())

    def encode(self, cells: NDArray[np.uint8]) -> None:
        """Fill in every other cell from the data cells."""
        self.encoding().run(cells)

    def _encoding(self) -> Plan:
        redundant = np.arange(self.code.cells) >= self.code.data_cells
        plan = self.solve(redundant).plan(redundant)
        assert not plan.lost.any(), "the data cells do not determine the others"
        return plan

    def _eliminate(
        self, erased: Mask, zero: Mask, order: Cells, solver: Cells, spare: Cells
    ) -> tuple[Mask, Steps]:
        graph = self.check_starts, self.check_cells
        determined, *dense = elimination.eliminate(*graph, erased, order, solver, spare)
        return determined, elimination.schedule(*graph, zero, order, solver, *dense)

    @cached_property
    def _structure(self) -> BlaumRoth | None:
        return BlaumRoth.of(self.code)

    def _by_structure(self, erased: Mask, zero: Mask, effort: float) -> list[Steps]:
        structure = self._structure
        if (
            not structure
            or not 2 <= len(lost := structure.lost_columns(erased)) <= structure.layers
        ):
            return []
        # Only a pattern of whole columns is likely to come again, and so to repay the search.
        if effort < _COSTLY and not (erased | zero)[self.code.erased_by(lost)].all():
            return []
        schedules = [structure.vandermonde(erased, zero)]
        if zigzag := structure.zigzag(erased):
            schedules.insert(0, self._eliminate(erased, zero, *zigzag)[1])
        return schedules

    def _scopes(self, targets: Mask) -> list[frozenset[int] | None]:
        if not self.code.ladders:
            return [None]
        ladders = [self.code.ladders[block] for block in set(self.sub_blocks[targets].tolist())]
        rungs = zip(*ladders, strict=False)
        return [*(frozenset(chain.from_iterable(rung)) for rung in rungs), None]

    def _solve_packed(self, erased: bytes, zero: bytes, scope: frozenset[int] | None) -> Solution:
        erased_mask, zero_mask = (
            np.unpackbits(np.frombuffer(bits, np.uint8), count=self.code.cells).view(bool)
            for bits in (erased, zero)
        )
        if scope is None:
            return self.solve(erased_mask, zero_mask)
        usable = np.isin(self.sub_blocks, list(scope)) | zero_mask
        active = np.logical_and.reduceat(usable[self.check_cells], self.check_starts[:-1])
        return self.solve(erased_mask, zero_mask, active)


def _aligned(rows: int, size: int) -> NDArray[np.uint8]:
    """A vector that straddles two cache lines costs two loads."""
    memory = np.empty(rows * size + kernel.LINE_BYTES, np.uint8)
    start = -memory.ctypes.data % kernel.LINE_BYTES
    return memory[start : start + rows * size].reshape(rows, size)

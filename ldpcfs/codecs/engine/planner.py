"""From a code, its erased cells and the wanted cells to a plan that the kernel can run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, lru_cache, partial
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from ..code import Code, Mask
from . import elimination
from .blaum_roth import BlaumRoth
from .lost_columns import LostColumns
from .plan import Plan
from .schedules import Steps, cost_of, starts_of

_CACHED_SOLUTIONS = 128
_WORTH_ORDER = 1.5
"""A plan that makes better use of the cache may cost this much more."""
_COSTLY = 10
"""Loads and stores for each cell of the code that take longer than finding an alternative."""


@dataclass(frozen=True, eq=False)
class Solution:
    """All that the checks say about one erasure pattern.

    `in_bulk` may give a faster way to plan for most of the erased cells.
    """

    determined: Mask
    zero: Mask
    steps: Steps
    in_bulk: Callable[[], Callable[[Mask], Plan] | None] = lambda: None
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
        plan = Plan.of(self.steps, wanted, self.determined, self.zero)
        if 2 * plan.cost > cost_of(self.steps) and (planning := self.in_bulk()):
            faster = planning(wanted)
            if faster.cost <= _WORTH_ORDER * plan.cost:
                return faster
        return plan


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
        determined, *dense = elimination.eliminate(*graph, erased, *peeled)
        steps = elimination.schedule(*graph, zero, *peeled[:2], *dense)
        if (effort := cost_of(steps) / code.cells) < 1 or not active.all():
            return Solution(determined, zero, steps)
        in_bulk = cache(partial(self._by_structure, erased, zero, effort))
        return Solution(determined, zero, steps, in_bulk)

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

    @cached_property
    def _structure(self) -> BlaumRoth | None:
        return BlaumRoth.of(self.code)

    def _by_structure(
        self, erased: Mask, zero: Mask, effort: float
    ) -> Callable[[Mask], Plan] | None:
        structure = self._structure
        if (
            not structure
            or not 2 <= len(lost := structure.lost_columns(erased)) <= structure.layers
        ):
            return None
        # Only a pattern of whole columns is likely to come again, and so to repay the search.
        if effort < _COSTLY and not (erased | zero)[self.code.erased_by(lost)].all():
            return None
        graph = self.check_starts, self.check_cells
        return LostColumns(structure, graph, erased, zero).planning()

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

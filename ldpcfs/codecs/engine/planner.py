"""From a code, its erased cells and the wanted cells to a plan that the kernel can run."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from ..code import Cells, Code, Mask
from . import elimination, kernel

_CACHED_SOLUTIONS = 128


@dataclass(frozen=True, eq=False)
class Plan:
    """Steps that compute wanted cells from the cells in `reads`. `lost` cannot be computed."""

    reads: Mask
    lost: Mask
    targets: Cells
    starts: Cells
    sources: Cells
    slots: int

    def run(self, cells: NDArray[np.uint8]) -> None:
        """Compute in place; `cells` has one row for each cell.

        Erased cells that were not wanted may be left holding intermediate values.
        """
        count, size = cells.shape
        assert count == len(self.reads) and size % kernel.BLOCK_BYTES == 0
        assert cells.dtype == np.uint8 and cells.flags.c_contiguous
        spare = np.empty((self.slots - count, size), np.uint8)
        kernel.run(cells, spare, self.targets, self.starts, self.sources)


@dataclass(frozen=True, eq=False)
class Solution:
    """All that the checks say about one erasure pattern."""

    determined: Mask
    zero: Mask
    steps: tuple[Cells, Cells, Cells]

    def plan(self, wanted: Mask) -> Plan:
        """Only the steps, and the reads, that the wanted cells need."""
        assert len(wanted) == len(self.determined)
        targets, starts, sources, needs, slots = elimination.prune(
            *self.steps, wanted & self.determined
        )
        return Plan(needs & ~self.zero, wanted & ~self.determined, targets, starts, sources, slots)


class Planner:
    """Plans for one code. Encoding, degraded reads and repair differ only in what is erased."""

    def __init__(self, code: Code) -> None:
        self.code = code
        degrees = np.array([len(check) for check in code.checks], np.int32)
        self.check_starts = _starts(degrees)
        self.check_cells = np.fromiter(chain.from_iterable(code.checks), np.int32)
        owners = np.repeat(np.arange(len(degrees), dtype=np.int32), degrees)
        self.cell_starts = _starts(np.bincount(self.check_cells, minlength=code.cells))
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
        order, solver, spare = elimination.peel(
            *graph, self.cell_starts, self.cell_checks, active, erased
        )
        determined, *dense = elimination.eliminate(*graph, erased, order, solver, spare)
        return Solution(determined, zero, elimination.schedule(*graph, zero, order, solver, *dense))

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


def _starts(counts: NDArray[np.integer]) -> Cells:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)

"""A stripe being read into memory, with whatever cannot be read decoded from the rest."""

import threading
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..codecs.code import CELL_BYTES, Mask
from ..disks.base import pieces_of
from ..disks.deadlines import Calls
from .checksums import checksums
from .headers import load_band
from .layout import Layout, Runs
from .stripe import Chunks, Disks, Stripe

if TYPE_CHECKING:
    from ..codecs.engine.plan import Plan

Planning = Callable[[Mask, Mask, Mask], "Plan"]
"""Takes the erased, the wanted and the zero cells."""


class Image:
    """A cell is `known` only once it has matched its checksum, whether read or decoded.

    `erased` cells are those that cannot be read, as far as we have looked; `damaged` are the ones
    among them that a disk should have had. Callers that share an image hold `lock`.
    """

    def __init__(self, stripe: Stripe, disks: Disks, chunks: Chunks | None = None) -> None:
        self.stripe, self.disks, self.layout = stripe, disks, stripe.layout
        self.chunks = chunks or {}
        self.lock = threading.Lock()
        self.cells = self.layout.new_cells()
        self.padding = self.layout.padding(stripe.length)
        self.known = np.zeros(self.layout.code.cells, bool)
        self.damaged = self.known.copy()
        self.damaged_headers: set[int] = set()
        self.is_whole = False
        """Whether all of the payload is known."""
        self.served = 0
        """How many bytes have been copied out of it."""
        self.has_waited = False
        """For a device, because the page cache lacked something."""
        self._patient = self._direct = False
        self._doubtful = {
            column
            for column, disk in enumerate(disks)
            if disk and (disk.stalled or column in stripe.incomplete)
        }
        self._absent = tuple(c for c, disk in enumerate(disks) if not disk or c in self._doubtful)
        self.erased = self.layout.code.column_of < 0
        self._erase(self._absent)

    def bytes_at(self, position: int, length: int) -> memoryview:
        return self.cells.reshape(-1).data[position : position + length]

    def damaged_columns(self) -> set[int]:
        return self.damaged_headers | set(self.layout.code.column_of[self.damaged].tolist())

    def recover(self, wanted: Mask, planning: Planning | None = None) -> Mask:
        """Make the wanted cells known, reading no more than that takes. Returns those lost."""
        zeros = wanted & self.padding & ~self.known
        self.cells[zeros] = 0
        self.known |= zeros
        self._attempt(wanted, planning)
        if (wanted & ~self.known).any() and self._last_resort():
            self._attempt(wanted, planning)
        self._note_if_whole()
        return wanted & ~self.known

    def try_at_once(self) -> None:
        """Make all of the payload known, if nothing is amiss but the absence of some disks.

        This reads from the page cache, decodes, and only then verifies. Unless every cell is
        right, nothing has become known, and `recover` will find and name what is wrong.
        """
        self._load_checksums()
        if self.known.any() or self.damaged_headers:
            return
        stripe, memory = self.stripe, self.cells.reshape(-1)
        plan, reads, payload = _plan_without(self.layout, self._absent, stripe.length)
        for column, runs in reads:
            disk, runs = self.disks[column], runs.copy()
            runs[:, 0] += stripe.offset(column)
            if not (disk and disk.gather_cached(stripe.name, memory, runs)):
                return
        plan.run(self.cells)
        self._verify(payload)
        self._note_if_whole()
        self.known &= self.is_whole

    def read_everything(self, patient: bool = False) -> None:
        """Check every stored cell as its device holds it, on incomplete columns too."""
        self._patient, self._direct = patient, True
        self._trust(
            c for c in self._doubtful if (disk := self.disks[c]) and (patient or not disk.stalled)
        )
        self._load_checksums()
        self._load(self.stored() & ~self.erased)

    def stored(self, columns: Iterable[int] | None = None) -> Mask:
        stored = np.zeros_like(self.known)
        for column in range(self.layout.width) if columns is None else columns:
            stored[self.layout.stored(column, self.padding)] = True
        return stored

    def neighbourhood(self, cells: Mask) -> Mask:
        """All cells of the sub-blocks that these are in; without sub-blocks, the whole stripe."""
        if not self.layout.code.ladders:
            return np.ones_like(cells)
        blocks = self.layout.planner.sub_blocks
        return np.isin(blocks, blocks[cells])

    def verifiable(self) -> Mask:
        known = [band in self.stripe.bands_known for band in range(self.layout.bands)]
        return np.take(np.array(known, bool), self.layout.band_of)

    def _note_if_whole(self) -> None:
        self.is_whole = bool(self.known[: -(-self.stripe.length // CELL_BYTES)].all())

    def _attempt(self, wanted: Mask, planning: Planning | None) -> None:
        self._load_checksums()
        surprises = 0
        while (needed := wanted & ~self.known).any():
            plan = None
            if (needed & self.erased).any():
                # For all of `wanted`: a plan may use as scratch the erased cells that it is not
                # asked for, even if an earlier one decoded them.
                plan = self._plan(wanted, planning or self.layout.planner.plan)
                needed = plan.reads
            if surprises > 1:
                # The damage is scattered: finding it a few cells at a time would take many rounds.
                needed, planning = self.neighbourhood(needed) & ~self.padding, None
            if not self._load(needed & ~self.known & ~self.erased):
                surprises += 1
            elif plan:
                plan.run(self.cells)
                self._verify(np.flatnonzero(plan.writes))
                return

    def _plan(self, wanted: Mask, planning: Planning) -> "Plan":
        """From local disks alone, if they are enough."""
        far = self.stored(c for c, disk in enumerate(self.disks) if disk and disk.remote)
        far &= ~(self.known | self.erased | self.padding | wanted)
        if far.any():
            plan = self.layout.planner.plan(self.erased | far, wanted, self.padding)
            if not plan.lost.any():
                return plan
        return planning(self.erased, wanted, self.padding)

    def _load(self, cells: Mask) -> bool:
        """Read these cells. Returns False if any turned out to be erased."""
        name, memory = self.stripe.name, self.cells.reshape(-1)
        calls: Calls[int, list[int]] = Calls()
        asked = {}
        for column, disk in enumerate(self.disks):
            numbers = self.layout.columns[column]
            numbers = numbers[cells[numbers]]
            if disk is None or not len(numbers):
                continue
            runs = self.layout.runs(numbers)
            if column in self.chunks:
                self._copy_in(self.chunks[column], numbers, runs)
                continue
            runs[:, 0] += self.stripe.offset(column)
            if not self._direct and disk.gather_cached(name, memory, runs):
                self._verify(numbers)  # At once, while the processor's cache still has them.
                continue
            asked[column], self.has_waited = (numbers, runs), True
            if disk.stalled and not self._patient:
                calls.failures[column] = TimeoutError()
            else:
                calls.start(column, disk, disk.read, name, pieces_of(memory, runs), self._direct)
        calls.wait(needed=len(asked) if self._patient else 0)

        late = {c for c, error in calls.failures.items() if isinstance(error, TimeoutError)}
        if late:
            self.cells = self._copy()  # The late calls may yet write into the old buffer.
            self._doubtful |= late
        for column, (numbers, runs) in asked.items():
            if column in calls.failures:
                self._erase([column])
                self.known[numbers] = False
                self.damaged[self.layout.stored(column, self.padding)] |= column not in late
                continue
            self._verify(numbers)
            # What a reused buffer held before must not pass for the part of a file that is gone.
            for (offset, _, length), count in zip(
                runs.tolist(), calls.results[column], strict=True
            ):
                if count < length:
                    self._forget_beyond(numbers, offset + count - self.stripe.offset(column))
        bad = cells & ~self.known
        self.damaged |= bad & ~self.erased
        self.erased |= bad
        return not bad.any()

    def _copy_in(self, chunk: NDArray[np.uint8], numbers: NDArray[np.int64], runs: Runs) -> None:
        memory = self.cells.reshape(-1)
        for offset, position, length in runs.tolist():
            found = chunk[offset : offset + length]
            memory[position : position + len(found)] = found
        self._verify(numbers)
        self._forget_beyond(numbers, len(chunk))

    def _forget_beyond(self, numbers: NDArray[np.int64], chunk_bytes: int) -> None:
        self.known[numbers[self.layout.offset_of[numbers] + CELL_BYTES > chunk_bytes]] = False

    def _verify(self, numbers: NDArray[np.int64]) -> None:
        stripe = self.stripe
        self.known[numbers] = (
            checksums(self.cells, numbers, numbers + stripe.seed) == stripe.sums[numbers]
        )
        if len(stripe.bands_known) < self.layout.bands:
            self.known &= self.verifiable() | self.padding

    def _load_checksums(self) -> None:
        for band in set(range(self.layout.bands)) - self.stripe.bands_known:
            self.damaged_headers |= load_band(
                self.stripe, band, self.disks, self.chunks, self._patient
            )
            if band not in self.stripe.bands_known:
                self.erased[self.layout.band_cells[band]] = True

    def _last_resort(self) -> bool:
        """Before calling anything lost, try incomplete chunks, and wait for slow disks."""
        self._doubtful |= {c for c, disk in enumerate(self.disks) if disk and disk.stalled}
        if self._patient or not self._doubtful:
            return False
        self._patient = True
        self._trust(column for column, disk in enumerate(self.disks) if disk)
        return True

    def _trust(self, columns: Iterable[int]) -> None:
        for column in list(columns):
            cells = self.layout.columns[column]
            self.erased[cells] = self.damaged[cells]
            self._doubtful.discard(column)

    def _erase(self, columns: Iterable[int]) -> None:
        for column in columns:
            self.erased[self.layout.columns[column]] = True

    def _copy(self) -> NDArray[np.uint8]:
        copy = self.layout.new_cells()
        copy[:] = self.cells
        return copy


@lru_cache(32)
def _plan_without(
    layout: Layout, absent: tuple[int, ...], length: int
) -> tuple["Plan", list[tuple[int, Runs]], NDArray[np.int64]]:
    """The plan for a payload of this length, what it reads of each column, and the cells."""
    payload = layout.payload(length)
    plan = layout.planner.plan(layout.code.erased_by(absent), payload, layout.padding(length))
    read = (cells[plan.reads[cells]] for cells in layout.columns)
    reads = [(column, layout.runs(cells)) for column, cells in enumerate(read) if len(cells)]
    return plan, reads, np.flatnonzero(payload)

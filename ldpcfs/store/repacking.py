"""Writing live bytes anew: to be rid of the waste in packs, or to change their compression.

Extents are pointed to the copy, so what files and snapshots shared stays shared. No method is
called with the store's lock held.
"""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial

from ..format.packs import COMPRESSIONS
from ..support.progress import Progress
from .core import Core
from .data import Data
from .pack_usage import Run
from .reclaim import Reclaimer

_BATCH_BYTES = 1 << 20
_BATCH_RUNS = 128
_CANDIDATES = 256
_STRIPES_PER_COMMIT = 16


class Repacker:
    def __init__(self, core: Core, data: Data, reclaimer: Reclaimer) -> None:
        self._core, self._data, self._reclaimer = core, data, reclaimer
        self._packs, self._usage, self._rows = core.packs, core.pack_usage, core.database.packs

    @property
    def compression(self) -> str:
        return COMPRESSIONS[self._packs.compression]

    def rewrite_wasteful(self, wanted: int) -> bool:
        """Until this many stored bytes are saved, or room runs out. Returns whether any moved."""
        core, unmovable = self._core, self._reclaimer.unmovable
        with core.lock:
            victims = self._rows.most_wasteful(_CANDIDATES + len(unmovable))
        has_moved, has_room = False, partial(self._has_room_to_compact, min(core.log.budget, 0) - 1)
        with contextlib.suppress(_NoRoom):
            for number in (it for it in victims if it not in unmovable):
                with core.lock:
                    core.check_writable()
                    self._packs.close(number)
                    runs, saving = self._usage.wasteful_runs(number)
                for _, is_moved in self._move(number, runs, has_room, self._wait):
                    has_moved |= is_moved
                    if not is_moved:
                        unmovable.add(number)
                if (wanted := wanted - saving) <= 0:
                    break
        return has_moved

    def set_compression(self, name: str) -> None:
        """For what is written from now on. The labels must have the feature."""
        with self._core.lock:
            if name != self.compression:
                self._packs.set_compression(COMPRESSIONS.index(name))

    def unstored(self, between_packs: Callable[[], None]) -> Iterator[Run]:
        """The ranges of the inode `PACKED` that live blocks need, and that are holes."""
        with self._core.lock:
            numbers = self._rows.numbers()
        for number in numbers:
            between_packs()
            with self._core.lock:
                holes = self._usage.unstored(number)
            yield from holes

    def growth_without_compression(self) -> int:
        """How many more bytes the log would hold."""
        core, growth = self._core, 0
        with core.lock:
            self._packs.flush()
            numbers = self._rows.not_written_with(0)
        for number in numbers:
            with core.lock:
                if pack := self._packs.get(number):
                    live = sum(end - start for start, end in self._usage.live_runs(number))
                    growth += live - live * (pack.offsets[-1] - pack.offsets[0]) // pack.length
        return growth

    def convert(self, progress: Progress) -> bool:
        """Rewrite what has another compression. False if some of it is lost, and so stays."""
        core, phase = self._core, "Compressing" if self._packs.compression else "Decompressing"
        core.commit()  # Sealing changes the names by which extents know their bytes.
        places, before = self._outdated(), list[int]()
        total = sum(end - start for number in places for start, end in self._runs_in(number))
        done = committed = 0
        while places != before:  # Compaction may move some while we work.
            for number in places:
                runs = self._runs_in(number)
                for size, _ in self._move(number, runs, self._data.has_room, self._data.make_room):
                    done += size
                    if done - committed > _STRIPES_PER_COMMIT * core.catalog.current.capacity:
                        self._reclaimer.reap()
                        core.commit()
                        committed = done
                    progress(phase, done, total)
            self._reclaimer.reap()
            places, before = self._outdated(), places
        core.commit()
        return not places

    def _outdated(self) -> list[int]:
        with self._core.lock:
            plain = self._rows.stripes_of_plain_data() if self._packs.are_used else []
            return plain + self._rows.not_written_with(self._packs.compression)

    def _runs_in(self, number: int) -> list[Run]:
        with self._core.lock:
            return self._usage.live_runs(number)

    def _move(
        self,
        number: int,
        runs: list[Run],
        has_room: Callable[[int], bool],
        wait: Callable[[int], None],
    ) -> Iterator[tuple[int, bool]]:
        """Yields the size of each piece, and whether it could be read and so was moved."""
        core = self._core
        for batch in _batches(runs, min(core.catalog.current.capacity // 2, _BATCH_BYTES)):
            copies, lost = self._read(number, batch)
            if lost:
                yield lost, False
            size = sum(len(data) for _, data in copies)
            while copies:
                with core.lock:
                    core.check_writable()
                    if has_room(size):
                        self._append(number, copies)
                        break
                wait(size)
            if size:
                yield size, True

    def _read(self, number: int, runs: list[Run]) -> tuple[list[tuple[int, memoryview]], int]:
        """The position and bytes of what still lives in them, and how many bytes are lost."""
        copies, lost, waiting = [], 0, runs[::-1]
        while waiting:
            start, end = waiting.pop()
            try:
                copies.append((start, self._data.read_place(number, start, end - start)))
            except OSError:
                with self._core.lock:  # A part may only have died, and been freed, or moved.
                    live = self._usage.live_runs(number, start, end)
                if live == [(start, end)]:
                    lost += end - start
                else:
                    waiting += reversed(live)
        return copies, lost

    def _append(self, number: int, copies: list[tuple[int, memoryview]]) -> None:
        core, references = self._core, self._core.database.references
        core.catalog.touched.add(number)
        for position, data in copies:
            while data:
                count, stripe, at = core.appender.append(data)
                references.repoint(number, position, count, (stripe, at))
                references.join(stripe, at, segment=stripe, capacity=0)
                core.catalog.touched.add(stripe)  # Some may have died since they were read.
                position, data = position + count, data[count:]

    def _has_room_to_compact(self, least_budget: int, length: int) -> bool:
        """What it frees is of use only once segments are compacted, which needs room as well. So
        a round takes at most one stripe of the reserve, and never the last.
        """
        log, length = self._core.log, self._packs.room_for(length)
        if log.open and length <= len(log.open.payload) - log.open.fill:
            return log.has_room(length, reserved=True)
        spare = self._core.catalog.current.capacity
        return log.budget > least_budget and log.has_room(length + spare, reserved=True)

    def _wait(self, length: int) -> None:
        log = self._core.log
        with self._core.lock:
            closed = [] if log.failure else log.closed()
        if not closed:
            raise _NoRoom
        log.wait_for(closed[:1])


class _NoRoom(Exception):
    pass


def _batches(runs: list[Run], limit: int) -> Iterator[list[Run]]:
    batch: list[Run] = []
    room = limit
    for start, end in runs:
        while start < end:
            batch.append((start, start := min(end, start + room)))
            room -= start - batch[-1][0]
            if not room or len(batch) == _BATCH_RUNS:
                yield batch
                batch, room = [], limit
    if batch:
        yield batch

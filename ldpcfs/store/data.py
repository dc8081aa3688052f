"""The bytes of files, by inode number."""

import contextlib
import copy
import errno
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ..codecs.code import CELL_BYTES
from ..database.extents import Extent
from ..database.references import SHARED, Reference
from ..database.snapshots import Snapshot
from ..format.packs import PACKED
from ..stripes.reader import STREAMING_BYTES
from ..stripes.stripe import Stripe
from ..support.errors import os_error
from .core import Core
from .extents import END, Extents
from .packs import Packed
from .read_ahead import Streams
from .reclaim import URGENT, Reclaimer
from .unpacking import Unpacker

Source = Stripe | memoryview | Packed
Located = list[tuple[Extent, Source]]


class Data:
    """Call these inside a transaction, except `read`, `make_room` and `keep_pace`, which wait."""

    def __init__(self, core: Core, reclaimer: Reclaimer) -> None:
        self._core, self._reclaimer = core, reclaimer
        self._extents, self._log, self._reader = core.extents, core.log, core.reader
        self._streams = Streams()
        self._packs, self._unpacker = core.packs, Unpacker(self._read_stored)
        self._shown = self._extents
        """Those that reads see."""
        self._retain = core.database.retention.extents.retain
        self.requests = 0
        """Counts reads and writes, so that background work can tell when to yield."""

    def show(self, snapshot: Snapshot | None) -> None:
        """From now on, reads see a snapshot's files, or with None the current ones."""
        retention = self._core.database.retention
        self._shown = Extents(retention.extents_at(snapshot), set()) if snapshot else self._extents

    def at(self, snapshot: Snapshot) -> "Data":
        """For reading a snapshot."""
        view = copy.copy(self)
        view.show(snapshot)
        return view

    def has_room(self, length: int) -> bool:
        return self._log.has_room(self._packs.room_for(length))

    def make_room(self, length: int) -> None:
        """Wait until there may be room, or raise why there will not."""
        self._reclaimer.make_room(self._packs.room_for(length))

    def keep_pace(self) -> None:
        """Before a write: help compaction, if waste is growing faster than it can work."""
        if self._reclaimer.is_behind:
            self._reclaimer.help_out(URGENT)

    def write(self, inode: int, start: int, data: memoryview, holes: int | None = None) -> int:
        """Once `has_room` says so. Returns how many bytes were holes before.

        It is quicker if the caller knows that they were all `holes`, or none.
        """
        self.requests += 1
        self._retain(inode, start, start + len(data))
        return self._core.write(inode, start, data, holes)

    def punch(self, inode: int, start: int, end: int = END) -> int:
        """Make a range a hole. Returns how many bytes of it were not one."""
        self._retain(inode, start, end)
        return self._extents.punch(inode, start, end)

    def share(self, inode: int, start: int, end: int, extents: list[Extent]) -> int:
        """Give a range these extents, whose bytes are in use elsewhere, and no others.

        Returns by how much its bytes that are not holes have grown.
        """
        database, removed = self._core.database, self.punch(inode, start, end)
        if extents and not database.references.may_overlap:
            database.settings.set(SHARED, 1)
        for extent in extents:
            database.extents.put((inode, *extent))
        return sum(extent[1] for extent in extents) - removed

    def drop(self, inodes: list[int]) -> None:
        """All the bytes of some hundreds of files."""
        self._core.database.retention.extents.retain_all(inodes)
        self._extents.drop(inodes)

    def extents_from(self, inode: int, start: int, count: int) -> list[Extent]:
        """At least `count` of the extents that end after `start`, if there are so many."""
        return self._shown.following(inode, start, count)

    def put_extent(self, inode: int, extent: Extent) -> None:
        """With `remove_extent`, for repairing extents that break the rules. Nothing is checked."""
        self._core.database.extents.put((inode, *extent))

    def remove_extent(self, inode: int, start: int, stripe: int) -> None:
        self._core.database.extents.remove(inode, start, start + 1)
        self._core.catalog.touched.add(stripe)

    def unsealed(self) -> dict[int, int]:
        """The length so far of each stripe that is still in memory, and of the open pack."""
        fills = {number: stripe.fill for number, stripe in self._log.buffered.items()}
        return fills | self._packs.unsaved()

    def locate(self, inode: int, start: int, length: int) -> Located:
        """Where the bytes of a range are now. Each extent lies within the stripe that it names."""
        self.requests += 1
        extents = self._shown.covering(inode, start, start + length)
        if inode == PACKED and sum(it[1] for it in extents if it[2] >= 0) != length:
            raise os_error(errno.EIO, "a block of a pack is not stored")
        return [part for extent in extents for part in self._parts(extent)]

    def read(
        self, inode: int, start: int, into: memoryview, located: Located, is_stream: bool = False
    ) -> None:
        """Holes read as zeros. A large read is taken as part of a stream in any case."""
        misses = self._reader.misses
        if not start and len(into) >= STREAMING_BYTES and located:
            self._begin_stream(inode, located[0][0][3], located[0][1])
        while True:
            try:
                done = self._read_parts(start, into, located)
            except OSError:
                with self._core.lock:
                    before, located = located, self.locate(inode, start, len(into))
                if [extent for extent, _ in before] == [extent for extent, _ in located]:
                    raise
                continue  # The bytes were moved, and their stripe deleted, while we read.
            if done < len(into):
                into[done:] = bytes(len(into) - done)
            if (is_stream or done >= STREAMING_BYTES) and isinstance(located[-1][1], Stripe):
                self._read_ahead(inode, start, start + len(into), located[-1][1], misses)
            return

    @property
    def is_decoding(self) -> bool:
        """If not, `lend` is not worth a try."""
        return self._reader.is_decoding

    def lend(self, inode: int, start: int, length: int, located: Located) -> memoryview | None:
        """In place of `read`: the range itself, if it lies in one stripe that needs decoding."""
        if len(located) != 1 or located[0][0][1] != length:
            return None
        ((*_, position), source), misses = located[0], self._reader.misses
        if isinstance(source, Stripe) and (view := self._reader.lend(source, position, length)):
            self._read_ahead(inode, start, start + length, source, misses)
            return view
        return None

    def read_place(self, stripe: int, position: int, length: int) -> memoryview:
        """What an extent with these would hold. Not in a transaction."""
        with self._core.lock:
            located = list(self._parts((0, length, stripe, position)))
        self._read_parts(0, data := memoryview(bytearray(length)), located)
        return data

    def packed_in(self, offset: int, length: int) -> list[Reference]:
        """The parts of extents that cannot be read without this range of the inode `PACKED`."""
        return list(self._core.pack_usage.depending_on(offset, length))

    def _read_parts(self, start: int, into: memoryview, located: Located) -> int:
        """Returns where the last of them ends."""
        done = 0
        for (first, length, _, position), source in located:
            if first - start > done:
                into[done : first - start] = bytes(first - start - done)
            done = first - start + length
            if isinstance(source, Stripe):
                self._reader.read(source, position, into[done - length : done])
            elif isinstance(source, Packed):
                self._unpacker.read(source, position, into[done - length : done])
            else:
                into[done - length : done] = source[position : position + length]
        return done

    def _read_stored(
        self, offset: int, length: int, is_stream: bool, into: memoryview | None
    ) -> memoryview:
        """Blocks seldom end where cells do. With a buffer of our own, whole cells are read into
        it, which saves a copy.
        """
        with self._core.lock:
            located = self.locate(PACKED, offset, length)
        if into is None:
            cells, misses = list(map(_whole_cells, located)), self._reader.misses
            first, end = cells[0][0][0], sum(cells[-1][0][:2])
            into = np.empty(end - first, np.uint8).data
            if all(sum(one[:2]) == other[0] for (one, _), (other, _) in pairwise(cells)):
                with contextlib.suppress(OSError):  # `read` follows bytes that have moved.
                    self._read_parts(first, into, cells)
                    if is_stream and isinstance(last := located[-1][1], Stripe):
                        self._read_ahead(PACKED, offset, offset + length, last, misses)
                    return into[offset - first :][:length]
        self.read(PACKED, offset, into[:length], located, is_stream)
        return into[:length]

    def _parts(self, extent: Extent) -> Iterator[tuple[Extent, Source]]:
        start, length, named, position = extent
        if named < 0:
            yield extent, self._packs.locate(named, position, length)
            return
        if buffered := self._log.buffered.get(named):
            if 0 <= position <= buffered.fill - length:
                yield extent, buffered.payload
                return
        elif position >= 0 and (span := self._core.catalog.span(named)):
            (segment, capacity), catalog = span, self._core.catalog
            number, position = named + position // capacity, position % capacity
            while (stripe := catalog.get(number)) and stripe.segment == segment:
                count = min(length, capacity - position)
                if position + count > stripe.length:
                    break
                yield (start, count, number, position), stripe
                start, length, number, position = start + count, length - count, number + 1, 0
                if not length:
                    return
        raise os_error(errno.EIO, f"an extent points outside stripe {named}")

    def _begin_stream(self, inode: int, position: int, source: Source) -> None:
        """So that all the drives seek to the start of a file at once, and not one after another."""
        if isinstance(source, Stripe) and not source.bands_known:
            misses = self._reader.misses
            self._reader.probe(source, position)
            self._read_ahead(inode, 0, 0, source, misses)

    def _read_ahead(self, inode: int, start: int, end: int, stripe: Stripe, misses: int) -> None:
        reader, capacity = self._reader, stripe.layout.capacity
        if window := self._streams.note(inode, start, end, (misses, reader.misses), capacity):
            reader.read_ahead(self._coming(inode, *window))
        if depth := reader.depth(stripe):
            coming = dict.fromkeys(it for it, *_ in self._coming(inode, end, depth * capacity))
            for ahead in list(coming)[: depth + 1]:
                if ahead.number != stripe.number:  # Later reads may have finished with it.
                    reader.prefetch(ahead)

    def _coming(self, inode: int, start: int, length: int) -> list[tuple[Stripe, int, int]]:
        """The large pieces of a range that are on the disks: stripe, position and length."""
        pieces = []
        with self._core.lock, contextlib.suppress(OSError):
            for extent in self._shown.covering(inode, start, start + length):
                parts = self._parts(extent) if extent[1] >= STREAMING_BYTES else ()
                for (_, count, _, position), source in parts:
                    if isinstance(source, Stripe):
                        pieces.append((source, position, count))
        return pieces


def _whole_cells(part: tuple[Extent, Source]) -> tuple[Extent, Source]:
    (start, length, number, position), source = part
    if not isinstance(source, Stripe):
        return part
    before, end = position % CELL_BYTES, position + length
    end = min(end + -end % CELL_BYTES, source.length)
    return (start - before, end - position + before, number, position - before), source

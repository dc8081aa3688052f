"""The store: byte sequences by number, and the order of writes that makes them durable."""

import errno
import threading
import time
from collections.abc import Callable

from ..errors import os_error
from ..format.tables import DAMAGE, STRIPES, TAILS
from ..members.member import Members
from ..meta.checkpoint import write_checkpoint
from ..meta.database import Database, encode_changes
from ..meta.journal import Journal
from ..stripes.reader import STREAMING_BYTES, Reader
from ..stripes.stripe import Stripe
from ..support.guard import guard
from .catalog import Catalog
from .extents import Extent, Extents
from .log import SMALL_TAIL_BYTES, Log
from .space import Space

Located = list[tuple[Extent, Stripe | memoryview]]


class Store:
    """Locks are taken in this order: `checkpoint_lock`, `commit_lock`, `lock`.

    `lock` guards all metadata, and is never held during I/O on the disks. Whatever is done under
    one holding of it survives a crash whole or not at all. An unexpected exception under any of
    the three stops the pool, so that what it cut short is never committed.
    """

    def __init__(
        self,
        members: Members,
        database: Database,
        journal: Journal,
        checkpoint_bytes: int,
        threaded: bool,
    ) -> None:
        self.members, self.database, self.journal = members, database, journal
        self.lock = guard(database.distrust)
        self.commit_lock = guard(database.distrust)
        self.checkpoint_lock = guard(database.distrust)
        changed = threading.Condition(self.lock)
        self.catalog = Catalog(database, members.seed)
        self.extents = Extents(database, self.catalog.touched)
        self.space = Space(members, journal, checkpoint_bytes)
        self.log = Log(changed, database, self.catalog, members, self.space, threaded)
        self.reader = Reader(members, self._suspect)
        self.suspects: dict[int, set[int]] = {}
        """Stripes in which damage was seen and is not yet mended, with the slots of its disks."""
        self.read_only: str | None = "the pool was opened read-only"
        """Why nothing can be changed."""
        self.may_grow = True
        self.journal_ceiling = 0
        """A journal this long cannot wait for a checkpoint in the background."""
        self.requests = 0
        """Counts users' reads and writes, so that background work can tell when to yield."""
        self._counted_journal_bytes = 0
        self._checkpointed_tails = self._large_tails()
        self.committed_at = time.monotonic()
        self.before_commit: Callable[[], None] = lambda: None
        """Run under the lock, to put into the database what a layer above has kept back."""

    def check_writable(self, grows: bool = False) -> None:
        if self.read_only:
            raise os_error(errno.EROFS, self.read_only)
        if self.database.broken:
            raise os_error(errno.EIO, self.database.broken)
        if grows and not self.may_grow:
            raise os_error(errno.ENOSPC)

    def write(self, inode: int, start: int, data: memoryview, holes: int | None = None) -> int:
        """Under the lock, once the log has room. Returns how many bytes were holes before.

        It is quicker if the caller knows that they were all `holes`, or none.
        """
        filled = size = len(data)
        self.requests += 1
        while data:
            length, stripe, position = self.log.append(data)
            extent = start, length, stripe, position
            if holes == 0:
                self.database.defer(self.extents.assign, inode, extent)
            else:
                filled -= self.extents.assign(inode, extent, holes == size)
            start, data = start + length, data[length:]
        return filled if holes is None else holes

    def locate(self, inode: int, start: int, length: int) -> Located:
        """Under the lock: where the bytes of a range are now."""
        self.requests += 1
        extents = self.extents.covering(inode, start, start + length)
        return [(extent, self._source(extent)) for extent in extents]

    def read(self, inode: int, start: int, into: memoryview, located: Located) -> None:
        """Without the lock. Holes read as zeros."""
        while True:
            done = 0
            try:
                for (first, length, _, position), source in located:
                    if first - start > done:
                        into[done : first - start] = bytes(first - start - done)
                    done = first - start + length
                    if isinstance(source, Stripe):
                        self.reader.read(source, position, into[done - length : done])
                    else:
                        into[done - length : done] = source[position : position + length]
            except OSError:
                with self.lock:
                    before, located = located, self.locate(inode, start, len(into))
                if [extent for extent, _ in before] == [extent for extent, _ in located]:
                    raise
                continue  # The bytes were moved, and their stripe deleted, while we read.
            if done < len(into):
                into[done:] = bytes(len(into) - done)
            if done >= STREAMING_BYTES and isinstance(source, Stripe):
                self._read_ahead(inode, start + len(into), source)
            return

    def commit(self, even_if_empty: bool = False) -> None:
        """Make durable all that was done before this call."""
        with self.commit_lock:
            with self.lock:
                self.before_commit()
                self.committed_at = time.monotonic()
                if self.log.open:
                    self.log.secure_open_stripe()
                closed = self.log.closed()
                changes = self.database.take_changes()
            batches = encode_changes(changes)
            if closed:
                # Extents that we took point into these, so their rows go in this frame as well.
                # Those of later stripes must not: they depend on changes that we did not take.
                self.log.wait_for(closed)
                with self.lock:
                    for stripe in closed:
                        self.log.journal(stripe)
                    numbers = {stripe.number for stripe in closed}
                    late = self.database.take_changes_to((STRIPES, DAMAGE, TAILS), numbers)
                batches += encode_changes(late)
            if batches or even_if_empty:
                self.journal.append(batches)
            else:
                self.journal.flush()
            if self.journal.bytes - self._counted_journal_bytes > SMALL_TAIL_BYTES:
                self.update_space()

    def checkpoint(self) -> None:
        """Replace the journal so far with a checkpoint."""
        journal = self.journal
        with self.checkpoint_lock:
            with self.commit_lock:
                self.commit()
                start, replaced = journal.next_sequence, journal.bytes
                with self.lock:
                    tails = self._large_tails()
                journal.segments = {}
            try:
                checkpoint, size = write_checkpoint(self.members, self.database, self.lock, start)
                with self.lock:
                    tails |= self._large_tails()
                with self.commit_lock:
                    journal.checkpoint, self.space.checkpoint_bytes = checkpoint, size
                    journal.bytes -= replaced
                    self._checkpointed_tails = tails
                    self.commit(even_if_empty=True)
            finally:
                journal.trim(self.members.writable())

    def checkpoint_frees(self, journal_bytes: int) -> bool:
        """Whether a new one fits, and the journal is this long or the old holds a sealed tail."""
        with self.lock:
            stale = self._checkpointed_tails - self.log.buffered.keys()
        return (self.journal.bytes > journal_bytes or bool(stale)) and self.space.checkpoint_fits()

    def drain(self) -> None:
        """Wait for the stripes that are being sealed."""
        with self.lock:
            closed = self.log.closed()
        self.log.wait_for(closed)

    def update_space(self) -> None:
        with self.lock:
            self.log.update_budget()
            self.may_grow = self.space.metadata_may_grow()
            self.journal_ceiling = self.space.journal_limit + max(self.log.least_spare, 0) // 2
            self._counted_journal_bytes = self.journal.bytes

    def _large_tails(self) -> set[int]:
        return {it.number for it in self.log.buffered.values() if it.journalled > SMALL_TAIL_BYTES}

    def _source(self, extent: Extent) -> Stripe | memoryview:
        _, length, number, position = extent
        if buffered := self.log.buffered.get(number):
            if 0 <= position <= buffered.fill - length:
                return buffered.payload
        elif (stripe := self.catalog.get(number)) and 0 <= position <= stripe.length - length:
            return stripe
        raise os_error(errno.EIO, f"an extent points outside stripe {number}")

    def _read_ahead(self, inode: int, start: int, stripe: Stripe) -> None:
        if self.reader.is_costly(stripe):
            depth = self.reader.depth(stripe)
            with self.lock:
                extents = self.extents.covering(
                    inode, start, start + depth * stripe.layout.capacity
                )
                numbers = dict.fromkeys(it[2] for it in extents if it[1] >= STREAMING_BYTES)
                coming = [self.catalog.get(number) for number in list(numbers)[: depth + 1]]
            for ahead in filter(None, coming):
                if ahead.number != stripe.number:  # Later reads may have finished with it.
                    self.reader.prefetch(ahead)

    def _suspect(self, stripe: Stripe, columns: set[int]) -> None:
        with self.lock:
            if self.catalog.get(stripe.number):
                slots = {stripe.slots[column] for column in columns - stripe.incomplete}
                if slots:
                    self.suspects.setdefault(stripe.number, set()).update(slots)

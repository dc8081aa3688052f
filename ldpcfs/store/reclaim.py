"""Giving space back: deleting dead stripes, and moving what lives in a stripe to the log."""

import contextlib
import errno
import threading
from collections import defaultdict
from collections.abc import Callable

from ..errors import os_error
from ..members.member import Member, ask, write_to
from ..members.states import State
from ..stripes.image import Image
from ..stripes.reader import cells_under
from .space import RESERVED_STRIPES
from .store import Store

RELAXED, URGENT = 1.2, 1.35
"""Above these ratios of space taken to space needed, compaction starts, and writers help."""

_SLACK_STRIPES = 2
_ROUND_STRIPES = 3
"""A round's commit may seal a part-filled stripe, so it must win more than one."""
_WORTH_MOVING = 0.9
_AT_ONCE = 256


class Reclaimer:
    """No method is called with the store's lock held."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._compacting = threading.RLock()
        self.unmovable: set[int] = set()
        """Stripes with bytes that cannot be read today. They stay as they are."""
        self.is_behind = False
        """Waste grows faster than the background compacts it."""

    def make_room(self, length: int, reserved: bool = False) -> None:
        """Wait until the log may have room for `length` bytes, or raise why it will not."""
        store, log = self._store, self._store.log
        with store.lock:
            if log.failure:
                raise os_error(log.failure.errno or errno.EIO, log.failure.strerror)
            closed = log.closed()
        if closed:
            log.wait_for(closed[:1])
            return
        if reserved:
            if not self.reap() and not self._finds_room(length, reserved):
                raise os_error(errno.ENOSPC)
            return
        with self._compacting:
            self.reap()
            # Bounded, because with disks of different sizes a freed stripe may free no full disk.
            for _ in range(2 * RESERVED_STRIPES):
                if self._finds_room(length) or log.failure:
                    return
                catalog = store.catalog
                could_free_a_stripe = catalog.footprint - catalog.live >= catalog.current.capacity
                if not could_free_a_stripe or not self._compact_some(below=0.98):
                    break
            if not self._finds_room(length):
                raise os_error(errno.ENOSPC)

    def reap(self) -> int:
        """Delete the stripes that nothing points to. Returns how many there were."""
        # A writer must not conclude that the pool is full while their chunks are being deleted.
        with self._compacting:
            return self._reap()

    def _reap(self) -> int:
        store, count = self._store, 0
        self.count_usage()
        while True:
            # No commit may be under way: it would take these rows without the extents before them.
            with store.commit_lock:
                with store.lock:
                    dead = store.catalog.remove_dead(4 * _AT_ONCE)
                if not dead:
                    return count
                store.commit()
            chunks: dict[Member, list[str]] = defaultdict(list)
            for stripe in dead:
                store.reader.forget(stripe.number)
                with store.lock:
                    store.suspects.pop(stripe.number, None)
                for member in map(store.members.by_slot.get, stripe.slots):
                    if member and member.state in (State.CURRENT, State.FULL):
                        chunks[member].append(stripe.name)
            delete_files(chunks)
            store.update_space()
            count += len(dead)

    def count_usage(self) -> None:
        more = True
        while more:
            with self._store.lock:
                self._store.database.apply()
                more = self._store.catalog.count_touched(8)
        self.is_behind = self.is_wasteful(URGENT)

    def help_out(self, ratio: float) -> None:
        """Make a writer wait for one round of compaction."""
        rounds = iter([False])
        with contextlib.suppress(OSError):  # If it concerns the writer, its own write will fail.
            self.compact(ratio, stop=lambda: next(rounds, True))
        self.is_behind = False

    def is_wasteful(self, ratio: float) -> bool:
        catalog = self._store.catalog
        waste = catalog.footprint - catalog.live
        return waste > max((ratio - 1) * catalog.live, _SLACK_STRIPES * catalog.current.capacity)

    def compact(self, ratio: float, stop: Callable[[], bool] = lambda: False) -> None:
        """Until the waste is below `ratio`. A stripe written now would lack the absent disks, so
        a degraded pool is compacted only when it runs out of space.
        """
        store = self._store
        while not stop() and len(store.members.writable()) >= store.catalog.current.width:
            with self._compacting:
                self.reap()
                if not self.is_wasteful(ratio):
                    return
                if not self._compact_some(_WORTH_MOVING):
                    return

    def relocate(self, number: int) -> bool:
        """Append a stripe's live bytes to the log, which leaves it dead. False if any are lost.

        The log has the current code and the current disks, so this is also how a pool changes its
        code or empties a disk.
        """
        store = self._store
        with self._compacting:
            with store.lock:
                stripe = store.catalog.get(number)
                extents = store.extents.in_stripe(number)
            if stripe is None or not extents:
                return True
            image = Image(stripe, store.reader.drives(stripe))
            live = cells_under(stripe, [(position, length) for *_, length, position in extents])
            if store.reader.recover(image, live).any():
                with store.lock:
                    if store.catalog.get(number) is None:
                        return True
                self.unmovable.add(number)
                return False
            while blocked := self._move_some(image):
                if blocked > 0:
                    self.make_room(blocked, reserved=True)
            return True

    def _move_some(self, image: Image) -> int:
        """Returns 0 when done, -1 when there is more, or the length that found no room."""
        store = self._store
        with store.lock:
            store.check_writable()
            # Extents can only have shrunk since the image was read.
            extents = store.extents.in_stripe(image.stripe.number, _AT_ONCE)
            for inode, start, length, position in extents:
                if not store.log.has_room(length, reserved=True):
                    return length
                store.write(inode, start, image.bytes_at(position, length))
        return -1 if extents else 0

    def _compact_some(self, below: float) -> bool:
        """Empty the emptiest stripes until a few stripes' worth is won. Returns whether any was."""
        store, won = self._store, 0
        with store.lock:
            victims = store.catalog.emptiest(_AT_ONCE + len(self.unmovable), below)
        for number, live, footprint in victims:
            if number not in self.unmovable and self.relocate(number):
                won += footprint - live
                if won >= _ROUND_STRIPES * store.catalog.current.capacity:
                    break
        if won:
            self.reap()
        return won > 0

    def _finds_room(self, length: int, reserved: bool = False) -> bool:
        """Copies of tails in the metadata can take the room of several stripes."""
        store = self._store
        with store.checkpoint_lock:
            if self._has_room(length, reserved):
                return True
            if not store.checkpoint_frees(store.space.journal_limit):
                return False
            store.checkpoint()
            return self._has_room(length, reserved)

    def _has_room(self, length: int, reserved: bool) -> bool:
        store = self._store
        store.drain()
        # A disk that has gone must not count with the free space that it last had.
        write_to(store.members.writable(), lambda member: member.drive.measure())
        with store.lock:
            store.update_space()
            return store.log.has_room(length, reserved)


def delete_files(files: dict[Member, list[str]]) -> None:
    """A file that cannot be deleted now is swept up later."""

    def delete(member: Member) -> None:
        member.drive.delete(files[member])
        member.drive.measure()

    ask(files, delete)

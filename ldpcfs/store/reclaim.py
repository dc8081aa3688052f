"""Giving space back: deleting dead stripes, and moving what lives in a stripe to the log."""

import contextlib
import errno
import threading
from collections import defaultdict
from collections.abc import Callable

from ..members.member import Member, ask, write_to
from ..members.states import State
from ..stripes.decoding import Image
from ..stripes.reader import cells_under
from ..support.errors import os_error
from .core import Core
from .space import RESERVED_STRIPES

RELAXED, URGENT = 1.2, 1.35
"""Above these ratios of space taken to space needed, compaction starts, and writers help."""

_SLACK_STRIPES = 2
_ROUND_STRIPES = 3
"""A round's commit may seal a part-filled stripe, so it must win more than one."""
_WORTH_MOVING = 0.9
_AT_ONCE = 256


class Reclaimer:
    """No method is called with the store's lock held."""

    def __init__(self, core: Core) -> None:
        self._core = core
        self._compacting = threading.RLock()
        self.unmovable: set[int] = set()
        """Stripes with bytes that cannot be read today. They stay as they are."""
        self.is_behind = False
        """Waste grows faster than the background compacts it."""

    def make_room(self, length: int, reserved: bool = False) -> None:
        """Wait until the log may have room for `length` bytes, or raise why it will not."""
        core, log = self._core, self._core.log
        with core.lock:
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
                catalog = core.catalog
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
        core, count = self._core, 0
        self.count_usage()
        while True:
            # No commit may be under way: it would take these rows without the extents before them.
            with core.commit_lock:
                with core.lock:
                    dead = core.catalog.remove_dead(4 * _AT_ONCE)
                if not dead:
                    return count
                core.commit()
            chunks: dict[Member, list[str]] = defaultdict(list)
            for stripe in dead:
                core.reader.forget(stripe.number)
                with core.lock:
                    core.suspects.pop(stripe.number, None)
                for member in map(core.members.by_slot.get, stripe.slots):
                    if member and member.state in (State.CURRENT, State.FULL):
                        chunks[member].append(stripe.name)
            delete_files(chunks)
            core.update_space()
            count += len(dead)

    def count_usage(self) -> None:
        more = True
        while more:
            with self._core.lock:
                self._core.database.extents.settle()
                more = self._core.catalog.count_touched(8)
        self.is_behind = self.is_wasteful(URGENT)

    def help_out(self, ratio: float) -> None:
        """Make a writer wait for one round of compaction."""
        rounds = iter([False])
        with contextlib.suppress(OSError):  # If it concerns the writer, its own write will fail.
            self.compact(ratio, stop=lambda: next(rounds, True))
        self.is_behind = False

    def is_wasteful(self, ratio: float) -> bool:
        catalog = self._core.catalog
        waste = catalog.footprint - catalog.live
        return waste > max((ratio - 1) * catalog.live, _SLACK_STRIPES * catalog.current.capacity)

    def compact(self, ratio: float, stop: Callable[[], bool] = lambda: False) -> None:
        """Until the waste is below `ratio`. A stripe written now would lack the absent disks, so
        a degraded pool is compacted only when it runs out of space.
        """
        core = self._core
        while not stop() and len(core.members.writable()) >= core.catalog.current.width:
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
        core = self._core
        with self._compacting:
            with core.lock:
                stripe = core.catalog.get(number)
                extents = core.database.extents.in_stripe(number, -1)
            if stripe is None or not extents:
                return True
            if not _lie_apart(extents, stripe.length):  # A copy would pass for sound.
                self.unmovable.add(number)
                return False
            image = Image(stripe, core.reader.disks(stripe))
            live = cells_under(stripe, [(position, length) for *_, length, position in extents])
            if core.reader.recover(image, live).any():
                with core.lock:
                    if core.catalog.get(number) is None:
                        return True
                self.unmovable.add(number)
                return False
            while blocked := self._move_some(image):
                if blocked > 0:
                    self.make_room(blocked, reserved=True)
            return True

    def _move_some(self, image: Image) -> int:
        """Returns 0 when done, -1 when there is more, or the length that found no room."""
        core = self._core
        with core.lock:
            core.check_writable()
            # Extents can only have shrunk since the image was read.
            extents = core.database.extents.in_stripe(image.stripe.number, _AT_ONCE)
            for inode, start, length, position in extents:
                if not core.log.has_room(length, reserved=True):
                    return length
                core.write(inode, start, image.bytes_at(position, length))
        return -1 if extents else 0

    def _compact_some(self, below: float) -> bool:
        """Empty the emptiest stripes until a few stripes' worth is won. Returns whether any was."""
        core, won = self._core, 0
        with core.lock:
            victims = core.database.stripes.emptiest(_AT_ONCE + len(self.unmovable), below)
        for number, live, footprint in victims:
            if number not in self.unmovable and self.relocate(number):
                won += footprint - live
                if won >= _ROUND_STRIPES * core.catalog.current.capacity:
                    break
        if won:
            self.reap()
        return won > 0

    def _finds_room(self, length: int, reserved: bool = False) -> bool:
        """Copies of tails in the metadata can take the room of several stripes."""
        core = self._core
        with core.checkpoint_lock:
            if self._has_room(length, reserved):
                return True
            if not core.checkpoint_frees(core.space.journal_limit):
                return False
            core.checkpoint()
            return self._has_room(length, reserved)

    def _has_room(self, length: int, reserved: bool) -> bool:
        core = self._core
        core.drain()
        # A disk that has gone must not count with the free space that it last had.
        write_to(core.members.writable(), lambda member: member.disk.measure())
        with core.lock:
            core.update_space()
            return core.log.has_room(length, reserved)


def delete_files(files: dict[Member, list[str]]) -> None:
    """A file that cannot be deleted now is swept up later."""

    def delete(member: Member) -> None:
        member.disk.delete(files[member])
        member.disk.measure()

    ask(files, delete)


def _lie_apart(extents: list[tuple[int, int, int, int]], stripe_length: int) -> bool:
    """Whether each of a stripe's extents, in the order of their positions, has bytes of its own."""
    end = 0
    for *_, length, position in extents:
        if position < end or length <= 0:
            return False
        end = position + length
    return end <= stripe_length

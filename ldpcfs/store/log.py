"""The data log: all writes are appended to the open stripe, which is sealed when it is full."""

import errno
import logging
import secrets
import threading
from enum import Enum, auto
from functools import partial

from ..database.database import Database
from ..disks.deadlines import waiter
from ..members.member import NO_SPACE, Members, ask
from ..members.states import State
from ..stripes.layout import Layout
from ..stripes.sealing import write_stripe
from ..stripes.stripe import Stripe
from ..support.errors import PoolError, cause, os_error
from ..support.workers import Workers
from .catalog import Catalog
from .space import RESERVED_STRIPES, Space

log = logging.getLogger(__name__)
_BUFFERED_BYTES = 96 << 20
_MOST_BUFFERED = 12
_TAIL_ROW_BYTES = 64 << 10
_SHORT_SHARE = 40
"""Stripes that are sealed short for speed waste at most one part in this many."""
SMALL_TAIL_BYTES = 256 << 10


class Phase(Enum):
    OPEN = auto()
    CLOSED = auto()
    SEALING = auto()
    FAILED = auto()
    SEALED = auto()


class Buffered:
    """A stripe in memory. Bytes below `fill` never change; below `journalled` they are tails."""

    def __init__(self, number: int, layout: Layout) -> None:
        self.number, self.layout = number, layout
        self.cells = layout.new_cells()
        self.payload = self.cells.reshape(-1).data[: layout.capacity]
        self.fill = self.journalled = 0
        self.phase = Phase.OPEN


class Log:
    """A stripe stays in memory until its chunks are durable, so no failed write can lose it.

    Callers hold the lock of `changed`, except for the methods that say they take it.
    """

    def __init__(
        self,
        changed: threading.Condition,
        database: Database,
        catalog: Catalog,
        members: Members,
        space: Space,
        threaded: bool,
    ) -> None:
        self._changed, self._database, self._catalog = changed, database, catalog
        self._members, self._space = members, space
        self._sealers = Workers("seal", _MOST_BUFFERED) if threaded else None
        self.buffered: dict[int, Buffered] = {}
        self.open: Buffered | None = None
        self.failure: OSError | None = None
        """Why stripes cannot be sealed. No more data is accepted while there is one."""
        self.budget = 0
        """How many more stripes users may open. Below zero, compaction is using the reserve."""
        self._allowance = 0
        """The space that may be given up in short stripes, to spare the journals."""
        self.least_spare = 0
        """The bytes that the fullest disk has to spare, once the buffered stripes are written."""
        self.next_number = catalog.first_unused
        self._load_tails()

    def has_room(self, length: int, reserved: bool = False) -> bool:
        """Whether `length` bytes can be appended at once, without waiting."""
        budget = self.budget + RESERVED_STRIPES if reserved else self.budget
        if self.failure or budget < 0:
            return False
        if self.open and length <= len(self.open.payload) - self.open.fill:
            return True
        return self._stripes_for(length) <= budget and not self.is_backed_up()

    def is_backed_up(self) -> bool:
        limit = _BUFFERED_BYTES // self._catalog.current.memory_bytes
        return len(self.buffered) >= min(max(limit, 2), _MOST_BUFFERED)

    def append(self, data: memoryview) -> tuple[int, int, int]:
        """Take what fits in one stripe, given room. Returns its length, stripe and position."""
        stripe = self.open or self._start()
        payload, position = stripe.payload, stripe.fill
        data = data[: len(payload) - position]
        stripe.fill = end = position + len(data)
        payload[position:end] = data
        if end == len(payload):
            self._allowance = min(self._allowance + end // _SHORT_SHARE, end)
            self.close_stripe()
        return end - position, stripe.number, position

    def close_stripe(self) -> None:
        """Have the open stripe sealed, however little it holds."""
        if self.open:
            stripe, self.open = self.open, None
            self._queue(stripe)
            self._changed.notify_all()

    def secure_open_stripe(self) -> None:
        """Put its bytes into the metadata, or else have it sealed short."""
        stripe = self.open
        assert stripe is not None
        # Every disk takes a copy of a tail in its journal, and may take two more in checkpoints.
        fits = 3 * stripe.fill <= self.least_spare
        if stripe.fill <= SMALL_TAIL_BYTES or (fits and not self._is_quicker_sealed(stripe)):
            self.journal(stripe)
        else:
            self._allowance -= min(_waste(stripe), self._allowance)
            self.close_stripe()

    def wait_for_small_tail(self, seconds: float) -> None:
        """A commit is cheapest just after a stripe has been filled."""
        stripe = self.open
        if stripe and stripe.fill - stripe.journalled > SMALL_TAIL_BYTES:
            self._changed.wait_for(lambda: self.open is not stripe, seconds)

    def retry(self) -> None:
        """Seal the stripes that failed, or that a crash left in the journal."""
        self.failure = None
        for stripe in list(self.buffered.values()):
            if stripe.phase is Phase.FAILED:
                self._queue(stripe)

    def closed(self) -> list[Buffered]:
        return [stripe for stripe in self.buffered.values() if stripe is not self.open]

    def wait_for(self, stripes: list[Buffered]) -> None:
        """Until each is sealed or has failed. Takes the lock."""
        for stripe in stripes:
            if self._sealers is None:
                self._seal(stripe)
            with self._changed:
                while stripe.phase in (Phase.CLOSED, Phase.SEALING):
                    if self._database.broken:  # The fault may have kept it from a sealer.
                        raise os_error(errno.EIO, self._database.broken)
                    waiter.warn()
                    self._changed.wait(1)

    def journal(self, stripe: Buffered) -> None:
        """Put into the metadata whatever of this stripe is neither there nor in chunks."""
        if stripe.phase is not Phase.SEALED:
            for start in range(stripe.journalled, stripe.fill, _TAIL_ROW_BYTES):
                data = bytes(stripe.payload[start : min(start + _TAIL_ROW_BYTES, stripe.fill)])
                self._database.stripes.put_tail(stripe.number, start, stripe.layout.number, data)
            stripe.journalled = stripe.fill

    def update_budget(self) -> None:
        layout = self._catalog.current
        left = self._space.stripes_left(layout)
        self.budget = left - RESERVED_STRIPES - len(self.buffered)
        owed = len(self.buffered) * layout.chunk_bytes
        self.least_spare = min(self._space.spare().values(), default=0) - owed
        absent = layout.width - len(self._members.writable())
        if absent > layout.code.tolerates and not self.failure:
            self.failure = self._too_few_disks()

    def _is_quicker_sealed(self, stripe: Buffered) -> bool:
        layout = stripe.layout
        copies = (stripe.fill - stripe.journalled) * len(self._members.all)
        chunks = layout.footprint(stripe.fill) / layout.code.rate
        return copies > 2 * chunks and _waste(stripe) <= self._allowance

    def _stripes_for(self, length: int) -> int:
        room = len(self.open.payload) - self.open.fill if self.open else 0
        return -(-(length - room) // self._catalog.current.capacity)

    def _start(self) -> Buffered:
        number = self.next_number
        self.open = self.buffered[number] = Buffered(number, self._catalog.current)
        self.next_number += 1
        self.budget -= 1
        self.least_spare -= self.open.layout.chunk_bytes
        self._database.settings.set("next_stripe", self.next_number)
        return self.open

    def _queue(self, stripe: Buffered) -> None:
        stripe.phase = Phase.CLOSED
        if self._sealers:
            self._sealers.submit(partial(self._seal, stripe))

    def _seal(self, buffered: Buffered) -> None:
        with self._changed:
            if buffered.phase is not Phase.CLOSED or self._database.broken:
                return
            buffered.phase = Phase.SEALING
        try:
            stripe = self._write(buffered)
            with self._changed:
                self._catalog.add(stripe)
                buffered.phase = Phase.SEALED
                del self.buffered[buffered.number]
                self.update_budget()
        except Exception as error:
            expected = isinstance(error, OSError)
            log.error("cannot write a stripe: %s", cause(error), exc_info=not expected)
            self.failure = (
                error.with_traceback(None) if isinstance(error, OSError) else os_error(errno.EIO)
            )
        finally:
            with self._changed:
                if buffered.phase is Phase.SEALING:
                    buffered.phase = Phase.FAILED
                self._changed.notify_all()

    def _write(self, buffered: Buffered) -> Stripe:
        layout, number = buffered.layout, buffered.number
        with self._changed:
            members = self._space.place(layout, number, buffered.fill)
        slots, salt = bytes(member.slot for member in members), secrets.randbits(63)
        stripe = Stripe(number, layout, buffered.fill, salt, frozenset(), slots, self._members.seed)
        disks = [member.disk if member.writable else None for member in members]
        missed = {column for column, disk in enumerate(disks) if disk is None}
        if len(missed) > layout.code.tolerates:
            raise self._too_few_disks()
        failures = write_stripe(stripe, buffered.cells, disks)
        stripe.incomplete = frozenset(missed | failures.keys())
        written = len(stripe.incomplete) <= layout.code.tolerates
        no_space = {c for c, error in failures.items() if error.errno in NO_SPACE}
        for column, error in failures.items():
            if written or column not in no_space:
                members[column].fail(error)
        if not written:
            ask(filter(lambda it: it.readable, members), lambda it: it.disk.delete([stripe.name]))
            raise os_error(errno.ENOSPC) if no_space else self._too_few_disks()
        return stripe

    def _too_few_disks(self) -> OSError:
        if any(member.state is State.FULL for member in self._members):
            return os_error(errno.ENOSPC)
        return os_error(errno.EIO, "more disks are out of use than the code can stand")

    def _load_tails(self) -> None:
        for number, code in self._database.stripes.with_tails():
            stripe = self.buffered[number] = Buffered(number, self._catalog.layout(code))
            for position, data in self._database.stripes.tails(number):
                if position != stripe.fill or position + len(data) > len(stripe.payload):
                    raise PoolError(f"the pool's metadata is malformed: stripe {number} has a gap")
                stripe.fill = stripe.journalled = position + len(data)
                stripe.payload[position : stripe.fill] = data
            stripe.phase = Phase.FAILED


def _waste(stripe: Buffered) -> int:
    return stripe.layout.footprint(stripe.fill) - stripe.fill

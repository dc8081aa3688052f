"""Putting encoded stripes into segments, and onto the disks."""

import errno
import threading
from dataclasses import dataclass, field

from ..disks.managed import ManagedDisk
from ..members.member import NO_SPACE, Member, Members, ask
from ..members.states import State
from ..stripes.sealing import Encoded, start_writing
from ..stripes.segment import Segment
from ..stripes.stripe import Stripe
from ..support.errors import os_error
from .space import Space

_LONG_STRIPES = 8


@dataclass
class Run:
    """Stripes on their way to the end of one segment. The catalog has its length."""

    segment: Segment
    members: list[Member]
    disks: list[ManagedDisk | None]
    last: int
    """The number of the last stripe that the segment may take."""
    encoded: list[Encoded] = field(default_factory=list)
    stripes: list[Stripe] = field(default_factory=list)
    """Once their chunks are durable."""
    error: OSError | None = None


class Sealer:
    """A segment grows only while nothing goes wrong with it, and only in the session that began
    it. So nothing is ever appended behind a write that failed, or that a crash cut short.

    One thread at a time calls `arrange` under the store's lock, and then `write` without it.
    """

    def __init__(self, changed: threading.Condition, members: Members, space: Space) -> None:
        self._changed, self._members, self._space = changed, members, space
        self._open: Run | None = None
        self.growing: set[int] = set()
        """The segments that are being written."""

    def end_segment(self, number: int | None = None) -> None:
        """Under the lock: nothing more is appended to this one, or to any if None."""
        if self._open and number in (None, self._open.segment.number):
            self._open = None

    def arrange(self, batch: list[Encoded]) -> list[Run]:
        """Some of the batch may be left for the next time."""
        runs: list[Run] = []
        for stripe in batch:
            run = self._open
            if run is None or not self._follows(run, stripe, is_checked=bool(runs)):
                if runs and runs[-1].last - runs[-1].segment.number >= _LONG_STRIPES:
                    break  # A drive would jump between the two files.
                runs.append(self._begin(stripe))
            elif not runs:
                runs.append(Run(run.segment, run.members, run.disks, run.last))
            runs[-1].encoded.append(stripe)
            self._open = runs[-1]
        self.growing = {run.segment.number for run in runs}
        return runs

    def write(self, runs: list[Run], cached: bool) -> None:
        """Gives each run its `stripes`, or else its `error`."""
        started = []
        for run in runs:
            if len(run.segment.incomplete) > run.segment.layout.code.tolerates:
                run.error = self.too_few_disks()
            else:
                started.append((run, start_writing(run.segment, run.encoded, run.disks, cached)))
        for run, calls in started:
            layout = run.segment.layout
            calls.wait(needed=layout.width - layout.code.tolerates)
            self._judge(run, calls.failures)
        with self._changed:
            last = runs[-1]
            has_failed = last.error or any(last.disks[it] for it in last.stripes[0].incomplete)
            if has_failed or not all(disk.appends for disk in last.disks if disk):
                self.end_segment()
            elif self._open:  # It must not keep the stripes in memory.
                self._open = Run(last.segment, last.members, last.disks, last.last)
                self._open.stripes = last.stripes[-1:]

    def too_few_disks(self) -> OSError:
        if any(member.state is State.FULL for member in self._members):
            return os_error(errno.ENOSPC)
        return os_error(errno.EIO, "more disks are out of use than the code can stand")

    def _follows(self, run: Run, stripe: Encoded, is_checked: bool) -> bool:
        segment, before = run.segment, (run.encoded or run.stripes)[-1]
        return (
            before.number + 1 == stripe.number <= run.last
            and before.length == segment.layout.capacity
            and (stripe.layout, stripe.salt) == (segment.layout, segment.salt)
            and (is_checked or self._is_still_fit(run))
        )

    def _is_still_fit(self, run: Run) -> bool:
        room = self._space.room(run.segment.layout)
        return run.disks == _disks_of(run.members) and all(
            not member.leaving and (room.get(member) or not disk)
            for member, disk in zip(run.members, run.disks, strict=True)
        )

    def _begin(self, stripe: Encoded) -> Run:
        layout, number = stripe.layout, stripe.number
        members = self._space.place(layout, number, stripe.length)
        disks, slots = _disks_of(members), bytes(member.slot for member in members)
        missed = frozenset(column for column, disk in enumerate(disks) if disk is None)
        segment = Segment(number, layout, 0, stripe.salt, missed, slots, self._members.seed)
        last = number + self._space.segment_length(layout, number, members) - 1
        return Run(segment, members, disks, last)

    def _judge(self, run: Run, failures: dict[int, OSError]) -> None:
        segment, layout = run.segment, run.segment.layout
        incomplete = segment.incomplete | frozenset(failures)
        written = len(incomplete) <= layout.code.tolerates
        no_space = {column for column, error in failures.items() if error.errno in NO_SPACE}
        for column, error in failures.items():
            if written or column not in no_space:
                run.members[column].fail(error)
        if not written:
            ask(filter(lambda it: it.readable, run.members), lambda it: _undo(run, it))
            run.error = os_error(errno.ENOSPC) if no_space else self.too_few_disks()
            return
        if run.encoded[0].number == segment.number:
            segment.incomplete = incomplete
        for it in run.encoded:
            stripe = Stripe(
                *(it.number, layout, it.length, it.salt, incomplete),
                *(segment.slots, segment.pool_seed, segment.number),
            )
            stripe.sums, stripe.bands_known = it.sums, set(range(layout.bands))
            run.stripes.append(stripe)


def _disks_of(members: list[Member]) -> list[ManagedDisk | None]:
    return [member.disk if member.writable else None for member in members]


def _undo(run: Run, member: Member) -> None:
    segment = run.segment
    if index := run.encoded[0].number - segment.number:
        size = segment.layout.column_bytes[run.members.index(member)]
        member.disk.punch(segment.name, [(index * size, len(run.encoded) * size)])
    else:
        member.disk.delete([segment.name])

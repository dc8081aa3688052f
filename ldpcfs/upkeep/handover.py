"""`disk replace`: filling a new disk from the old one, which stays in use until that is done."""

from ..disks.locations import real_location
from ..disks.managed import ManagedDisk
from ..members.member import Member
from ..members.states import OURS
from ..pool.pool import Pool
from ..stripes.copying import copy_column, holds_column
from ..stripes.segment import Segment
from ..support.errors import PoolError
from ..support.progress import Progress, quietly
from ..support.text import shell_words, size_text
from .health import Health
from .hotplug import notice_departures
from .repair import repair
from .replace import check_place, leave_forwarding_labels, ready_place, replaced_member, retire
from .stripe_repair import StripeRepairer

_LAST_ROUND_BYTES = 1 << 30
"""Writers wait while the chunks of at most so much data are copied."""


def replace_disk(pool: Pool, old: str, new: str, progress: Progress) -> Health:
    """A disk that cannot be read is rebuilt from the others, as by `repair --replace`."""
    member = replaced_member(pool, old, new)
    is_in_place = member.real_location == real_location(new)
    if is_in_place or member.state not in OURS or pool.store.read_only:
        return repair(pool, progress, missing_only=True, replacements=[(old, new)])
    former, target = member.location, pool.environment.disk(new)
    try:
        check_place(pool, member, target)
        ready_place(pool, target)
        copy = _Copy(pool, member, target)
        copy.check_fit()
        copy.run(progress)
        while sum(copy.remaining().values()) > _LAST_ROUND_BYTES:
            copy.run(progress)
        _switch(pool, member, copy, target)
    finally:
        if member.disk is not target:
            target.close()
    repairer = StripeRepairer(pool, progress)
    repairer.rebuild(missing_only=True)
    health = Health(pool).assess()
    health.repaired = repairer.repaired
    clear = shell_words(["ldpcfs", "disk", "clear", member.location, former])
    health.notes.append(f"{former} is retired, but still holds its data; to delete that: {clear}")
    return health


def _switch(pool: Pool, member: Member, copy: "_Copy", target: ManagedDisk) -> None:
    """Writes and commits wait meanwhile, since the pool may have no disk to spare."""
    store = pool.store
    with store.membership.pausing_writes():
        store.sync()
        copy.run(quietly)
        with pool.membership_lock, store.membership.withdrawn(member):
            try:
                copy.run(quietly)
                for number in copy.imperfect:
                    store.stripes.record_absent(number, [member.slot])
                retired = retire(pool, member, target)
            finally:
                pool.activate([member])
    pool.require_writable()
    if not member.writable:
        raise PoolError(f"cannot write to {member.location}: {member.problem}")
    leave_forwarding_labels(pool, retired)


class _Copy:
    """Nothing is recorded: a second attempt verifies the files that it finds, and keeps them."""

    def __init__(self, pool: Pool, member: Member, target: ManagedDisk) -> None:
        self._pool, self._member, self._target = pool, member, target
        self._stripes = pool.store.stripes
        self._copied: set[int] = set()
        self.imperfect: set[int] = set()
        """The segments of which the new disk has only a part."""

    def remaining(self) -> dict[int, int]:
        """The length of each segment that is still to be copied."""
        rows = (row for row in self._stripes.rows() if self._member.slot in row.slots)
        return {row.number: row.length for row in rows if row.number not in self._copied}

    def check_fit(self) -> None:
        """Against the new disk's whole size, because an earlier attempt may have used some."""
        needed, size = self._stripes.bytes_by_slot()[self._member.slot], self._target.space.total
        if needed > size:
            raise PoolError(
                f"{self._target.location} is too small: it has {size_text(size)}, and "
                f"{self._member.location} holds {size_text(needed)}"
            )

    def run(self, progress: Progress) -> None:
        self._stripes.drain()
        remaining, done = self.remaining(), 0
        total = sum(remaining.values())

        def step(length: int) -> None:
            nonlocal done
            done += length
            progress("Copying", done, total)

        for number in remaining:
            self._stripes.end_segment(number)
            if segment := self._stripes.segment(number):
                disks = self._stripes.disks_of(segment)
                column = segment.slots.index(self._member.slot)
                if holds_column(segment, disks, column, self._target):
                    step(segment.length)
                elif not copy_column(segment, disks, column, self._target, step):
                    self._note_loss(segment)
            self._copied.add(number)

    def _note_loss(self, segment: Segment) -> None:
        """What a disk that has dropped out holds is not lost until it is retired."""
        member = self._member
        if self._stripes.segment(segment.number):
            notice_departures(self._pool)
            if not member.readable:
                raise PoolError(
                    f"{member.location} has stopped answering, and the other disks cannot supply "
                    "all that it holds. Nothing was replaced; bring it back, and run this again"
                )
            self.imperfect.add(segment.number)

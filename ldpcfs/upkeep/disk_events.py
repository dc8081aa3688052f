"""Deciding when a disk has failed, is back or shows damage, without crying wolf."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from ..disks.managed import SPIN_UP_DEADLINES
from ..members.member import Member
from ..members.states import State
from ..pool.pool import Pool
from ..support.text import counted

_MOST_GROWTH = 360
"""A gap of a minute grows to six hours."""
_LONGEST_PROBATION_SECONDS = 6 * 3600
_CERTAIN_SECONDS = 0.2
"""A disk that is being replaced is missing for a moment."""


class Holdoff:
    """Spaces out what keeps happening. The gap doubles each time, and is forgotten after a lull."""

    def __init__(self, seconds: float, clock: Callable[[], float]) -> None:
        self._shortest, self._clock = seconds, clock
        self._gap, self._last = 0.0, -float("inf")

    def allows(self) -> bool:
        """If so, the next gap begins."""
        waited = self._clock() - self._last
        if waited < self._gap:
            return False
        is_repeat = waited < max(2 * self._gap, 60)
        longest = _MOST_GROWTH * self._shortest
        self._gap = min(2 * self._gap, longest) if is_repeat else self._shortest
        self._last = self._clock()
        return True


@dataclass
class _Told:
    """What the user knows of the disk in one slot."""

    id: str
    errors: int
    damage_holdoff: Holdoff
    suspects: int = 0
    has_failed: bool = False
    changed_at: float | None = None
    """Since when it has been other than `has_failed` says."""
    back_at: float = -float("inf")
    probation: float = 0
    """How long it must work before it is called back. That grows while it keeps failing."""


class DiskEvents:
    def __init__(self, pool: Pool, tell: Callable[..., None], clock: Callable[[], float]) -> None:
        self._pool, self._tell, self._clock = pool, tell, clock
        self._told: dict[Member, _Told] = {}
        for member in pool.members:
            self._told[member] = self._meet(member)

    def look(self) -> bool:
        """Returns whether a disk has newly failed."""
        store, has_failed = self._pool.store, False
        # Where damage is repaired, it soon counts among the disk's errors.
        suspects = store.stripes.suspects().values() if store.read_only else ()
        by_slot = Counter(slot for slots in suspects for slot in slots)
        self._told = {it: self._told.get(it) or self._meet(it) for it in self._pool.members}
        for member, told in self._told.items():
            if member.id != told.id:
                self._told[member] = self._meet(member)
                self._told[member].has_failed = told.has_failed
            elif member.offline:
                told.changed_at = None
            else:
                has_failed |= self._look_at_state(member, told)
                self._look_for_damage(member, told, by_slot[member.slot])
        return has_failed

    def _meet(self, member: Member) -> _Told:
        return _Told(member.id, member.disk.errors, Holdoff(60, self._clock))

    def _look_at_state(self, member: Member, told: _Told) -> bool:
        now = self._clock()
        if member.is_up_to_date != told.has_failed:
            told.changed_at = None
            return False
        told.changed_at = now if told.changed_at is None else told.changed_at
        problem, patience = self._diagnose(member)
        if now < told.changed_at + (told.probation if told.has_failed else patience):
            return False
        told.has_failed, told.changed_at = not told.has_failed, None
        where = {"disk": member.location}
        if told.has_failed:
            is_repeat = now < told.back_at + max(4 * told.probation, 600)
            longer = min(max(4 * told.probation, 15), _LONGEST_PROBATION_SECONDS)
            told.probation = longer if is_repeat else 0
            message = f"{member.location} is out of use: {problem}"
            self._tell("disk_failed", message, problem=problem, **where)
        else:
            told.back_at = now
            self._tell("disk_back", f"{member.location} is in use again", **where)
        return told.has_failed

    def _diagnose(self, member: Member) -> tuple[str, float]:
        """What is wrong, and how long that may last before it is a failure."""
        spin_up = SPIN_UP_DEADLINES * self._pool.environment.deadline
        if member.state is State.STALLED:
            return "it does not answer in time", spin_up
        if member.state is State.STALE and not member.problem:
            return "it has missed changes", spin_up
        return member.problem or "it was not found", _CERTAIN_SECONDS

    def _look_for_damage(self, member: Member, told: _Told, suspects: int) -> None:
        errors = member.disk.errors
        new = max(errors - told.errors, suspects - told.suspects)
        if not told.has_failed:
            if new <= 0 or not member.is_up_to_date or not told.damage_holdoff.allows():
                return
            message = f"{member.location} has {counted(new, 'new error')}, such as bad blocks"
            self._tell("damage_found", message, disk=member.location, errors=new)
        told.errors, told.suspects = errors, suspects

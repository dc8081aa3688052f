"""The state of a member of an open pool, and every way in which it can change."""

from enum import Enum, auto


class State(Enum):
    MISSING = auto()
    """Not there, or not locked by us."""
    STALE = auto()
    """It can be read, and must be caught up before it is written."""
    FULL = auto()
    """As STALE, because it had no room."""
    IN_SYNC = auto()
    """It has the newest frame of a pool that is not being written."""
    CURRENT = auto()
    """It has the whole journal, and takes every write."""
    STALLED = auto()
    """It missed a deadline, and is read only when no other disk will do."""
    DIVERGED = auto()
    """Its history is not ours. It can be read, and is never written."""
    OFFLINE = auto()
    """The user has had us let go of it."""
    STANDBY = auto()
    """Offline, but held for reading, because the other disks may not be enough."""


class Event(Enum):
    ATTACHED = auto()
    DETACHED = auto()
    FOUND_IN_SYNC = auto()
    FOUND_DIVERGED = auto()
    CAUGHT_UP = auto()
    MISSED_WRITE = auto()
    FAILED_WRITE = auto()
    RAN_OUT_OF_SPACE = auto()
    MISSED_DEADLINE = auto()
    ANSWERED = auto()
    TAKEN_OFFLINE = auto()
    BROUGHT_ONLINE = auto()


_OURS = State.STALE, State.FULL, State.IN_SYNC, State.CURRENT
READABLE = frozenset({*_OURS, State.DIVERGED, State.STANDBY})
PRESENT = READABLE | {State.STALLED}
OURS = frozenset(_OURS)
"""These answer, and count towards a majority."""

TRANSITIONS: dict[Event, dict[State, State]] = {
    Event.ATTACHED: {State.MISSING: State.STALE, State.OFFLINE: State.STANDBY},
    Event.DETACHED: dict.fromkeys(PRESENT, State.MISSING) | {State.STANDBY: State.OFFLINE},
    Event.FOUND_IN_SYNC: {State.STALE: State.IN_SYNC},
    Event.FOUND_DIVERGED: dict.fromkeys(_OURS, State.DIVERGED),
    Event.CAUGHT_UP: dict.fromkeys(_OURS, State.CURRENT),
    Event.MISSED_WRITE: {State.IN_SYNC: State.STALE, State.CURRENT: State.STALE},
    Event.FAILED_WRITE: dict.fromkeys(_OURS, State.STALE),
    Event.RAN_OUT_OF_SPACE: dict.fromkeys(_OURS, State.FULL),
    Event.MISSED_DEADLINE: dict.fromkeys(_OURS, State.STALLED),
    Event.ANSWERED: {State.STALLED: State.STALE},
    Event.TAKEN_OFFLINE: dict.fromkeys(PRESENT, State.STANDBY) | {State.MISSING: State.OFFLINE},
    Event.BROUGHT_ONLINE: {State.STANDBY: State.STALE, State.OFFLINE: State.MISSING},
}
"""In a state that is not listed for it, an event is news that came too late and changes nothing."""

"""The size of a pool, as `df` shows it.

Stripes can be written without a disk that is out, so the room that is left may grow when a small
disk dies. It is not room that a repair could use, so the pool remembers the size that it had whole.
"""

from ..members.states import State
from .core import Core

_MARGIN = 512
"""The recorded size is short by one part in this many, so that it seldom has to be rewritten."""


class Size:
    """The caller holds the store's lock."""

    def __init__(self, core: Core) -> None:
        self._core, self._settings = core, core.database.settings
        self._recorded = self._settings.get("size_shape"), self._settings.get("size_bytes")
        self._last_whole = self._recorded

    def get(self) -> int:
        """The payload that the pool can hold, once waste is compacted away."""
        core, catalog = self._core, self._core.catalog
        buffered = sum(stripe.layout.capacity for stripe in core.log.buffered.values())
        size = catalog.footprint + buffered + core.log.budget * catalog.current.capacity
        if self._is_whole():
            self._last_whole = self._shape(), size
        shape, whole = self._last_whole
        return min(size, whole) if shape == self._shape() else size

    def record(self) -> None:
        """Only with a commit that is coming anyway: others may keep changing the free space."""
        if self._core.read_only or not self._is_whole():
            return
        now = max(self.get(), 0)
        shape, size = self._recorded
        margin = now // _MARGIN + self._core.catalog.current.capacity
        if shape != self._shape() or not size <= now <= size + 2 * margin:
            self._recorded = self._shape(), max(now - margin, 0)
            self._settings.set("size_shape", self._recorded[0])
            self._settings.set("size_bytes", self._recorded[1])

    def _shape(self) -> int:
        """A size says nothing about a pool with another code, or another number of disks."""
        return self._core.catalog.current.number << 8 | len(self._core.members.all)

    def _is_whole(self) -> bool:
        members = self._core.members
        if self._core.journal.epoch:
            return all(member.state in (State.CURRENT, State.FULL) for member in members)
        return all(member.readable for member in members)

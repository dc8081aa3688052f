"""The table of snapshots."""

import errno
from bisect import bisect_left
from functools import cached_property
from typing import NamedTuple

from ..format.tables import SNAPSHOTS
from ..support.errors import os_error
from .connection import Connection
from .settings import Settings

_NEXT, _ROLLBACK = "snapshot_next", "snapshot_rollback"


class Snapshot(NamedTuple):
    """`created` is in nanoseconds. It sees no inode from `next_inode` on.

    `period` is the seconds of the schedule that took it, or 0. One without a name has been deleted,
    and stays until its retained rows have been passed on.
    """

    number: int
    created: int
    next_inode: int
    period: int
    name: bytes


NO_SNAPSHOT = Snapshot(0, 0, 0, 0, b"")


class SnapshotRows:
    """Every change to a file asks for `newest`, so the table is also kept in memory."""

    def __init__(self, connection: Connection, settings: Settings) -> None:
        self._connection, self._settings = connection, settings

    @cached_property
    def all(self) -> list[Snapshot]:
        """Oldest first, the deleted ones too."""
        rows = self._connection.peek("SELECT * FROM snapshots ORDER BY snapshot", ())
        return list(map(Snapshot._make, rows))

    @cached_property
    def by_name(self) -> dict[bytes, Snapshot]:
        return {it.name: it for it in self.all if it.name}

    @cached_property
    def newest(self) -> Snapshot:
        return next((it for it in reversed(self.all) if it.name), NO_SNAPSHOT)

    def find(self, number: int) -> Snapshot | None:
        found = self.all[(at := self._count_below(number)) : at + 1]
        return next((it for it in found if it.number == number and it.name), None)

    def require(self, snapshot: Snapshot) -> None:
        """Before it is read: once it is deleted, its rows no longer add up to what it saw."""
        if self.by_name.get(snapshot.name) != snapshot:
            raise os_error(errno.ESTALE, "the snapshot has been deleted")

    def before(self, number: int) -> list[Snapshot]:
        """Oldest first, the deleted ones too."""
        return self.all[: self._count_below(number)]

    def next_number(self) -> int:
        return max(self._settings.get(_NEXT, 1), self.all[-1].number + 1 if self.all else 1)

    def put(self, snapshot: Snapshot) -> None:
        self._settings.set(_NEXT, max(self.next_number(), snapshot.number + 1))
        self._connection.put(SNAPSHOTS, snapshot)
        self._reload()

    def remove(self, number: int) -> None:
        self._connection.delete(SNAPSHOTS, (number,))
        self._reload()

    def rollback_target(self) -> Snapshot | None:
        return self.find(self._settings.get(_ROLLBACK))

    def set_rollback_target(self, snapshot: Snapshot | None) -> None:
        self._settings.set(_ROLLBACK, snapshot.number if snapshot else 0)

    def _count_below(self, number: int) -> int:
        return bisect_left(self.all, (number,))

    def _reload(self) -> None:
        """Also applies the changes that are waiting, which `Retention` relies on."""
        self._connection.apply()
        for name in "all", "by_name", "newest":
            vars(self).pop(name, None)

"""Inodes, cached and written back at each commit. The caller holds the store's lock."""

import errno
from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter

from ..errors import os_error
from ..format.tables import ATTRIBUTES, INODES
from ..meta.audit import last_inode
from ..store.store import Store
from ..support.cache import Cache

ROOT = 1
_CACHED = 8192


@dataclass(eq=False, slots=True)
class Inode:
    """Times are in nanoseconds. `allocated` counts the bytes that are not holes.

    `device` is a special file's device number, or a directory's parent.
    """

    number: int
    mode: int
    uid: int
    gid: int
    links: int
    size: int
    allocated: int
    device: int
    attribute_bytes: int
    atime: int
    mtime: int
    ctime: int


_row = attrgetter(*Inode.__dataclass_fields__)


class Inodes:
    """No change to the inodes table is ever left waiting: it is either in `dirty`, or applied."""

    def __init__(self, store: Store) -> None:
        self._store, self._database = store, store.database
        self._cache: Cache[int, Inode] = Cache(_CACHED, self._load)
        self.get: Callable[[int], Inode] = self._cache.__getitem__
        self.dirty: dict[int, Inode] = {}
        """Whoever changes an inode puts it here."""
        self.open_counts: dict[int, int] = {}
        self._next = self._saved_next = self._database.setting("next_inode") or ROOT
        self._next = max(self._next, last_inode(self._database) + 1)
        self.count: int = self._database.query("SELECT count(*) FROM inodes")[0][0]
        store.before_commit = self.flush

    def create(self, mode: int, uid: int, gid: int, device: int, now: int) -> Inode:
        number = self._next
        self._next += 1
        self.count += 1
        inode = self.dirty[number] = Inode(
            number, mode, uid, gid, 1, 0, 0, device, 0, now, now, now
        )
        self._cache.put(number, inode)
        return inode

    def free_if_unused(self, inode: Inode) -> None:
        if not inode.links and inode.number not in self.open_counts:
            self._database.defer(self._free, inode)

    def _load(self, number: int) -> Inode:
        if number in self.dirty:
            return self.dirty[number]
        rows = self._database.peek("SELECT * FROM inodes WHERE inode = ?", (number,))
        if not rows:
            raise os_error(errno.ENOENT)
        return Inode(*rows[0])

    def _free(self, inode: Inode) -> None:
        number = inode.number
        if inode.allocated:
            self._store.extents.punch(number, 0)
        if inode.attribute_bytes:
            for key in self._database.query(
                "SELECT inode, name FROM attributes WHERE inode = ?", number
            ):
                self._database.delete(ATTRIBUTES, key)
        self._database.delete(INODES, (number,))
        self.dirty.pop(number, None)
        self._cache.drop(number)
        self.count -= 1

    def free_orphans(self) -> None:
        """Files that were unlinked while open, and never closed."""
        self.flush()
        for (number,) in self._database.query("SELECT inode FROM inodes WHERE links = 0"):
            self.free_if_unused(self.get(number))

    def flush(self) -> None:
        if self.dirty:
            self._database.put_now(INODES, list(map(_row, self.dirty.values())))
            self.dirty.clear()
        if self._saved_next != self._next:
            self._database.set("next_inode", self._next)
            self._saved_next = self._next

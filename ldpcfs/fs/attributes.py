"""Modes, owners, times, extended attributes and the targets of symbolic links."""

import errno
import os
import stat
from time import time_ns

from ..errors import os_error
from ..format.tables import ATTRIBUTES
from ..store.store import Store
from . import limits
from .inodes import Inode, Inodes
from .tree import SYMLINK_ATTRIBUTE

CAPABILITY = b"security.capability"
# `system.` holds access control lists. Storing one that is not enforced would mislead.
_NAMESPACES = (b"user.", b"trusted.", b"security.")


class Attributes:
    """Every method takes the store's lock."""

    def __init__(self, store: Store, inodes: Inodes) -> None:
        self._store, self._database, self._inodes = store, store.database, inodes
        self._lock = store.lock
        sql = "SELECT 1 FROM attributes WHERE name = ? LIMIT 1"
        self.any_capability = bool(self._database.query(sql, CAPABILITY))
        """The kernel asks for that attribute before every write, and most pools have none."""

    def chmod(self, number: int, mode: int) -> None:
        with self._lock:
            inode = self._changed(number)
            inode.mode = stat.S_IFMT(inode.mode) | stat.S_IMODE(mode)

    def chown(self, number: int, uid: int | None, gid: int | None) -> None:
        with self._lock:
            inode = self._changed(number)
            inode.uid = inode.uid if uid is None else uid
            inode.gid = inode.gid if gid is None else gid

    def drop_privileges(self, number: int, setid_too: bool) -> bool:
        """What a write does to capabilities and set-ID bits. Returns whether there were any."""
        with self._lock:
            inode = self._inodes.get(number)
            bits = stat.S_ISUID | (stat.S_ISGID if inode.mode & stat.S_IXGRP else 0)
            setid = setid_too and bool(inode.mode & bits)
            if setid:
                self._changed(number).mode &= ~bits
            if capable := self._value(number, CAPABILITY) is not None:
                self.remove(number, CAPABILITY)
            return setid or capable

    def set_times(self, number: int, atime: int | None, mtime: int | None) -> None:
        """A time out of range is clamped, as on other Linux filesystems."""
        with self._lock:
            inode = self._changed(number)
            inode.atime = inode.atime if atime is None else _clamp(atime)
            inode.mtime = inode.mtime if mtime is None else _clamp(mtime)

    def target(self, number: int) -> bytes:
        if (target := self._value(number, SYMLINK_ATTRIBUTE)) is None:
            raise os_error(errno.EINVAL)
        return target

    def get(self, number: int, name: bytes) -> bytes | None:
        _check_name(name)
        return self._value(number, name)

    def names(self, number: int) -> list[bytes]:
        with self._lock:
            if not self._inodes.get(number).attribute_bytes:
                return []
            sql = "SELECT name FROM attributes WHERE inode = ? AND name != x'' ORDER BY name"
            return [name for (name,) in self._database.query(sql, number)]

    def set(self, number: int, name: bytes, value: bytes, flags: int = 0) -> None:
        if len(value) > limits.ATTRIBUTE_VALUE_BYTES:
            raise os_error(errno.E2BIG)
        with self._lock:
            old = self.get(number, name)
            if flags & (os.XATTR_REPLACE if old is None else os.XATTR_CREATE):
                raise os_error(errno.ENODATA if old is None else errno.EEXIST)
            self._store.check_writable(grows=True)
            growth = len(value) + (len(name) if old is None else -len(old))
            listed = sum(len(other) + 1 for other in {name, *self.names(number)})
            total = self._inodes.get(number).attribute_bytes + growth
            if listed > limits.ATTRIBUTE_LIST_BYTES or total > limits.ATTRIBUTE_BYTES_PER_FILE:
                raise os_error(errno.ENOSPC)
            self._changed(number).attribute_bytes = total
            self._database.put(ATTRIBUTES, (number, name, value))
            self.any_capability |= name == CAPABILITY

    def remove(self, number: int, name: bytes) -> None:
        with self._lock:
            if (old := self.get(number, name)) is None:
                raise os_error(errno.ENODATA)
            self._changed(number).attribute_bytes -= len(name) + len(old)
            self._database.delete(ATTRIBUTES, (number, name))

    def _value(self, number: int, name: bytes) -> bytes | None:
        with self._lock:
            if not self._inodes.get(number).attribute_bytes:
                return None
            sql = "SELECT value FROM attributes WHERE inode = ? AND name = ?"
            rows = self._database.query(sql, number, name)
            return rows[0][0] if rows else None

    def _changed(self, number: int) -> Inode:
        self._store.check_writable()
        inode = self._inodes.dirty[number] = self._inodes.get(number)
        inode.ctime = time_ns()
        return inode


def _check_name(name: bytes) -> None:
    if not 0 < len(name) <= limits.ATTRIBUTE_NAME_BYTES:
        raise os_error(errno.ERANGE)
    if not name.startswith(_NAMESPACES):
        raise os_error(errno.EOPNOTSUPP)
    if name in _NAMESPACES:
        raise os_error(errno.EINVAL)


def _clamp(time: int) -> int:
    return max(-limits.TIME_NS, min(time, limits.TIME_NS))

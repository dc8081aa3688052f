"""The filesystem as a kernel uses it: by inode number, with a count of what it has been told of."""

import errno
import stat
from collections.abc import Iterable

from ..store.store import Store
from ..support.errors import os_error
from .attributes import Attributes
from .cached_holes import CachedHoles
from .files import Files
from .inodes import Inode, Inodes
from .listing import DOTS, Listing
from .outdated import Outdated
from .tree import Tree

_DOT_NAMES = (b".", b"..")


class Nodes:
    """Each method is one change, or none. An inode that is returned with a name stays, even
    without links, until it has been forgotten as many times.

    The inodes that are returned are copies, so no other thread can be halfway through changing one.
    """

    def __init__(
        self, store: Store, inodes: Inodes, tree: Tree, files: Files, attributes: Attributes
    ) -> None:
        self._store, self._transaction, self._inodes = store, store.transaction, inodes
        self._tree, self._files, self._attributes = tree, files, attributes
        self._listing = Listing(store.namespace)
        self._count = inodes.open_counts.add
        self.generation = inodes.generations.of
        self.holes = CachedHoles(store, inodes, files)
        self.outdated = Outdated(inodes)

    @property
    def is_read_only(self) -> bool:
        return bool(self._store.read_only)

    def get(self, number: int) -> Inode:
        with self._transaction():
            return self._inodes.get(number).copy()

    def status(self, number: int) -> Inode:
        """As `get`, for the kernel. It asks before it follows any path from a directory."""
        with self._transaction():
            self.outdated.check_place(number)
            self.outdated.told(number)
            return self._inodes.get(number).copy()

    def lookup(self, parent: int, name: bytes) -> Inode | None:
        """`.` and `..` are asked for by a holder of a file handle, whose file may be long gone."""
        with self._transaction():
            if name in _DOT_NAMES:
                number = self._by_handle(parent, name)
            elif number := self._tree.find(parent, name):
                self.outdated.found(number)
            else:
                return None
            return self._held(number)

    def forget(self, counts: Iterable[tuple[int, int]]) -> None:
        with self._transaction():
            for number, count in counts:
                self._inodes.release(number, count)
                is_noted = number in self.holes.ranges or number in self.outdated
                if is_noted and number not in self._inodes.open_counts:
                    self.holes.forget(number)
                    self.outdated.forget(number)

    def check_write(self, number: int, start: int, has_append_flag: bool) -> None:
        """Raise ESTALE if the kernel may have put an append where a rollback has left no end."""
        if number in self.outdated.sizes:
            with self._transaction():
                self.outdated.check_write(number, start, has_append_flag)

    def extended(self, number: int, end: int) -> None:
        """Record that a write, or the like, has reached so far."""
        if number in self.outdated.sizes:
            with self._transaction():
                self.outdated.extended(number, end)

    def told(self, number: int) -> None:
        """Record that the kernel is being sent an inode's status after a change."""
        with self._transaction():
            self.outdated.told(number)

    def make(
        self, parent: int, name: bytes | None, mode: int, uid: int, gid: int, device: int, mask: int
    ) -> Inode:
        """Without a name, the file is gone once it is forgotten, unless it is linked first."""
        with self._transaction():
            inode = self._tree.create(parent, name, mode, uid, gid, device, mask)
            self._count(inode.number, 1)
            if name is None:
                self._inodes.free_if_unused(inode)
            return inode.copy()

    def symlink(self, parent: int, name: bytes, target: bytes, uid: int, gid: int) -> Inode:
        with self._transaction():
            return self._held(self._tree.symlink(parent, name, target, uid, gid))

    def link(self, number: int, parent: int, name: bytes) -> Inode:
        with self._transaction():
            self._tree.link(number, parent, name)
            self.outdated.told(number)
            return self._held(number)

    def rename(
        self, old: tuple[int, bytes], new: tuple[int, bytes], flags: int, owner: tuple[int, int]
    ) -> list[int]:
        """Returns the inodes that have the two names afterwards."""
        with self._transaction():
            self._tree.rename(old, new, flags, owner)
            return list(filter(None, (self._tree.find(*old), self._tree.find(*new))))

    def change(
        self,
        number: int,
        size: int | None,
        mode: int | None,
        owner: tuple[int | None, int | None],
        times: tuple[int | None, int | None],
    ) -> Inode:
        """What is None stays as it is."""
        with self._transaction():
            if size is not None:
                self._files.truncate(number, size)
            return self._attributes.change(number, mode, owner, times).copy()

    def entries(
        self, number: int, cookie: int, room: int, entry_bytes: int
    ) -> list[tuple[int, bytes, int, Inode | None]]:
        """The cookie, name, number and inode of entries that follow a cookie, and fit in `room`
        if each takes `entry_bytes` beside its name. The dots come without their inodes.

        An inode that the kernel already has comes with 0 as its number, so that it is not taken
        again. During an unlink, the kernel would take the new count of links, and then reduce it.
        """
        with self._transaction():
            inodes, entries = self._inodes, []
            directory = inodes.get(number)
            rows = self._listing.after(number, cookie, room // entry_bytes, self._tree.version)
            if cookie < DOTS:
                self._files.accessed(directory)
                rows[:0] = [(1, b".", number), (DOTS, b"..", directory.device)][cookie:]
            for cookie, name, number in rows:
                room -= entry_bytes + len(name)
                if room < 0:
                    break
                found = inodes.find(number) if cookie > DOTS else None
                inode = found.copy() if found else None
                if inode and number in inodes.open_counts:
                    inode.number = 0
                elif inode:
                    self._count(number, 1)
                    self.outdated.found(number)
                entries.append((cookie, name, number, inode))
            return entries

    def _held(self, number: int) -> Inode:
        inode = self._inodes.get(number)
        self._count(number, 1)
        return inode.copy()

    def _by_handle(self, number: int, name: bytes) -> int:
        inode = self._inodes.find(number) if number < 1 << 63 else None
        if not inode or not inode.links:
            raise os_error(errno.ESTALE)
        if name == b".":
            return number
        if not stat.S_ISDIR(inode.mode):
            raise os_error(errno.ENOTDIR)
        return inode.device

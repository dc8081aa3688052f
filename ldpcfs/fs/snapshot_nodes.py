"""The directory of snapshots, and all that is in it, as a kernel uses them: by node id.

The methods are those of `Nodes`, `Files` and `Attributes` that only read.
"""

import errno
import stat
from collections.abc import Iterable
from dataclasses import replace

from ..database.snapshots import Snapshot
from ..support.errors import os_error
from .filesystem import Filesystem
from .inodes import IN_SNAPSHOT, ROOT, Inode
from .listing import DOTS
from .snapshots import DIRECTORY, DIRECTORY_NODE, Snapshots, node_of, numbers_in

Entry = tuple[int, bytes, int, Inode | None]


class SnapshotNodes:
    """A node id holds the numbers of a snapshot and of an inode, so all that is remembered is which
    of them the kernel knows. It must be told to drop those when their snapshot is deleted.
    """

    def __init__(self, current: Filesystem, snapshots: Snapshots) -> None:
        self._current, self._snapshots = current, snapshots
        self._transaction, self._count = current.store.transaction, snapshots.known_nodes.add

    def in_root(self, name: bytes) -> Inode | None:
        """Look up a name that the root does not have."""
        is_ours = name == DIRECTORY and self._snapshots.have_directory
        return self.lookup(DIRECTORY_NODE, b".") if is_ours else None

    def locate(self, node: int) -> tuple[Filesystem, int]:
        """The files that any node is among, and its inode there."""
        if node < IN_SNAPSHOT:
            return self._current, node
        return self._snapshots.view(self._snapshot_of(node)), numbers_in(node)[1]

    def generation(self, node: int) -> int:
        """A crash can undo a snapshot, and free its number."""
        with self._transaction():
            snapshot = self._current.store.snapshots.find(numbers_in(node)[0])
        return snapshot.created % (1 << 32) if snapshot else 0

    def get(self, node: int) -> Inode:
        if node != DIRECTORY_NODE:
            files, number = self.locate(node)
            return _as_node(node, files.nodes.get(number))
        root, snapshots = self._current.nodes.get(ROOT), self._snapshots.all()
        time, mode = snapshots[-1].created if snapshots else 0, stat.S_IFDIR | 0o555
        links = 2 + len(snapshots)
        return Inode(node, mode, root.uid, root.gid, links, 0, 0, ROOT, 0, time, time, time)

    def lookup(self, parent: int, name: bytes) -> Inode | None:
        with self._transaction():
            inode = self._find(parent, name)
            if inode and inode.number >= IN_SNAPSHOT:
                self._count(inode.number - IN_SNAPSHOT, 1)
            return inode

    def forget(self, counts: Iterable[tuple[int, int]]) -> None:
        """Take any nodes, and pass the current ones on."""
        with self._transaction():
            current = []
            for node, count in counts:
                if node < IN_SNAPSHOT:
                    current.append((node, count))
                else:
                    self._count(node - IN_SNAPSHOT, -count)
            self._current.nodes.forget(current)

    def entries(self, node: int, cookie: int, room: int, entry_bytes: int) -> list[Entry]:
        with self._transaction():
            if node == DIRECTORY_NODE:
                entries = self._list_snapshots(cookie, room, entry_bytes)
            else:
                entries = self._list_directory(node, cookie, room, entry_bytes)
            for _, _, found, inode in entries:
                if inode:
                    self._count(found - IN_SNAPSHOT, 1)
            return entries

    def read(self, node: int, start: int, into: memoryview) -> int:
        files, number = self.locate(node)
        return files.files.read(number, start, into)

    def target(self, node: int) -> bytes:
        files, number = self.locate(node)
        return files.attributes.target(number)

    def attribute(self, node: int, name: bytes) -> bytes | None:
        if node == DIRECTORY_NODE:
            return None
        files, number = self.locate(node)
        return files.attributes.get(number, name)

    def names(self, node: int) -> list[bytes]:
        if node == DIRECTORY_NODE:
            return []
        files, number = self.locate(node)
        return files.attributes.names(number)

    def _snapshot_of(self, node: int) -> Snapshot:
        with self._transaction():
            if snapshot := self._current.store.snapshots.find(numbers_in(node)[0]):
                return snapshot
        raise os_error(errno.ESTALE)

    def _find(self, parent: int, name: bytes) -> Inode | None:
        if parent == DIRECTORY_NODE:
            if name in (b".", b".."):
                return self.get(parent) if name == b"." else self._current.nodes.lookup(ROOT, b".")
            snapshot = self._snapshots.find(name)
            return self.get(node_of(snapshot.number, ROOT)) if snapshot else None
        files, number = self.locate(parent)
        if (number, name) == (ROOT, b".."):
            return self.get(DIRECTORY_NODE)
        inode = files.nodes.lookup(number, name)
        return _as_node(parent, inode) if inode else None

    def _list_directory(self, node: int, cookie: int, room: int, entry_bytes: int) -> list[Entry]:
        files, directory = self.locate(node)
        entries: list[Entry] = []
        for at, name, number, inode in files.nodes.entries(directory, cookie, room, entry_bytes):
            found = DIRECTORY_NODE if (directory, at) == (ROOT, DOTS) else node - directory + number
            entries.append((at, name, found, replace(inode, number=found) if inode else None))
        return entries

    def _list_snapshots(self, cookie: int, room: int, entry_bytes: int) -> list[Entry]:
        entries: list[Entry] = []
        rows = [(1, b".", DIRECTORY_NODE), (DOTS, b"..", ROOT)]
        rows += [
            (snapshot.number + DOTS, snapshot.name, node_of(snapshot.number, ROOT))
            for snapshot in self._snapshots.all()
        ]
        for at, name, node in rows:
            if at > cookie:
                if (room := room - entry_bytes - len(name)) < 0:
                    break
                entries.append((at, name, node, self.get(node) if at > DOTS else None))
        return entries


def _as_node(neighbour: int, inode: Inode) -> Inode:
    """`neighbour` is any node of the same snapshot."""
    return replace(inode, number=node_of(numbers_in(neighbour)[0], inode.number))

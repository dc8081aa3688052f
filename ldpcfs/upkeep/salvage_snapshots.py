"""Copying a pool's snapshots out, after its current files."""

import contextlib
import os
import stat

from ..database.snapshots import Snapshot
from ..fs.filesystem import Filesystem
from ..fs.inodes import ROOT, Inode
from ..fs.snapshots import DIRECTORY, Snapshots
from ..support.errors import PoolError
from .consistency_repair import numbered
from .inconsistency import TYPES
from .salvage_copy import Copier, Visit, stand_in
from .salvage_record import source_digest


class SnapshotCopier(Copier):
    """A file that two snapshots have unchanged is copied once and linked. None is linked to the
    copy of a current file, which its owner may go on to change.
    """

    _top = b""
    """The path of the snapshot that is being copied."""
    _previous: tuple[Filesystem, bytes] | None = None
    """The one before, and its path."""

    def copy_snapshots(self, snapshots: Snapshots) -> None:
        """After `copy_all`. The newest come first, in case the destination fills up."""
        if not (listed := snapshots.all()):
            return
        with self._store.transaction():
            folder = next(it for it in numbered(DIRECTORY) if not self._pool.tree.find(ROOT, it))
        if folder != DIRECTORY:
            self.notes.append(f"the snapshots are in /{folder.decode()}")
        self._root = os.open(self._destination, os.O_RDONLY | os.O_DIRECTORY)
        with contextlib.ExitStack() as stack:
            stack.callback(os.close, self._root)
            with self._writing(b"/" + folder):
                holder = self._enter(stand_in(0), b"/" + folder, self._root, folder)
            stack.callback(os.close, holder.descriptor)
            for snapshot in reversed(listed):
                try:
                    self._copy_snapshot(snapshots.view(snapshot), snapshot, holder)
                except (OSError, PoolError):
                    if snapshots.find(snapshot.name) == snapshot:
                        raise
                    self.notes.append(f"{os.fsdecode(self._top)} was deleted while it was copied")
            with contextlib.suppress(OSError):  # The snapshots' own roots say who may enter.
                os.chmod(holder.descriptor, 0o755)

    def _copy_snapshot(self, files: Filesystem, snapshot: Snapshot, holder: Visit) -> None:
        self._top = holder.path + b"/" + snapshot.name
        self._begin(files, snapshot.number)
        self._visited = set()
        self._walk(
            Visit(
                holder.inode, holder.path, os.dup(holder.descriptor), iter([(snapshot.name, ROOT)])
            )
        )
        self._previous = files, self._top

    def _copy_entry(self, visit: Visit, name: bytes, number: int) -> Visit | None:
        """A snapshot keeps what was wrong with the names when it was taken."""
        if self._top and not self._is_sound(number):
            self.gaps[visit.path + b"/" + name] = []
            return None
        return super()._copy_entry(visit, name, number)

    def _is_sound(self, number: int) -> bool:
        inodes = self._pool.inodes
        with self._store.transaction():
            if not (inode := inodes.find(number)) or inode.mode >> 12 not in TYPES:
                return False
            return not stat.S_ISLNK(inode.mode) or inodes.attribute(inode, b"") is not None

    def _first_copy(self, inode: Inode, path: bytes) -> bytes:
        first = super()._first_copy(inode, path)
        if first == path and self._previous and stat.S_ISREG(inode.mode):
            (files, top), inner = self._previous, path.removeprefix(self._top)
            with contextlib.suppress(OSError):
                if source_digest(files.nodes.get(files.tree.resolve(inner))) == source_digest(
                    inode
                ):
                    return top + inner
        return first

"""A disk that is a directory on this machine."""

import contextlib
import errno
import fcntl
import gc
import os
import posixpath
import resource
import threading
import weakref
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from ..format import names
from ..support.errors import os_error
from ..support.mounts import mount_holding
from .base import Buffer, Disk, Space, is_directory
from .files import READING, SAFELY, Descriptor, LocalLeases, make_directory_durably
from .lease import Lease, is_lease
from .linux import open_if_cached, punch_hole

if TYPE_CHECKING:
    from numpy.typing import NDArray

_LOCAL_KINDS = ("ext4", "xfs", "btrfs", "f2fs", "tmpfs", "ramfs")
"""Opening a file on these waits for nothing once its name is cached."""
_SHARED_KINDS = (
    *("nfs", "nfs4", "cifs", "smb3", "9p", "virtiofs", "vboxsf", "ceph", "afs", "lustre"),
    *("gfs2", "ocfs2", "gpfs", "beegfs", "fuse"),
)
"""Other machines, or other mounts, may see the same files and not our lock."""
_opened: "weakref.WeakSet[LocalDisk]" = weakref.WeakSet()


class LocalDisk(Disk):
    """All names resolve from the open directory, so a drive that is unmounted takes no write.

    Its methods beyond those of `Disk` deal with the page cache. Only `ManagedDisk` calls them.
    """

    def __init__(self, location: str) -> None:
        self.location = location
        self.caches = False
        """`read` may give what this machine has cached, and the device lacks."""
        self.shared = False
        """Other machines may have it mounted too, or may be serving it."""
        self.user: tuple[int, int] | None = None
        """The user and group that own its files. What root creates there is given to them."""
        self._root: Descriptor | None = None
        self._storage = ""
        self._lease: Lease | None = None
        self._recent: dict[str, Descriptor] = {}
        self._recent_lock = threading.Lock()
        self._opens_at_once, self._no_wait = False, os.RWF_NOWAIT
        self._descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]

    def open(self) -> None:
        if self._root is None:
            self._root = Descriptor(os.open(self.location, os.O_RDONLY | os.O_DIRECTORY))
            mount = mount_holding(self.location)
            kind, self._storage = mount.kind, mount.storage
            self.instant, self._opens_at_once = mount.is_in_memory, kind in _LOCAL_KINDS
            self.caches, self.shared = not self.instant, kind.partition(".")[0] in _SHARED_KINDS
            self._no_wait = 0 if self.instant else os.RWF_NOWAIT
            _opened.add(self)
            with contextlib.suppress(OSError):
                status = os.stat(names.META, dir_fd=self._root.number, follow_symlinks=False)
                self.user = status.st_uid, status.st_gid

    def prepare(self, directories: Sequence[str]) -> None:
        real = os.path.realpath(self.location)
        if not os.path.isdir(real):
            self.close()
            make_directory_durably(real, 0o700)
            self.open()
            self._hand_over(self._top())
        self.open()
        for directory in directories:
            self._make_directory(directory)

    def lock(self, exclusive: bool) -> bool:
        root = self._top()
        try:
            fcntl.flock(
                root.number, (fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH) | fcntl.LOCK_NB
            )
        except BlockingIOError:
            return False
        except OSError:
            if not self.shared:
                raise
        if self._lease:
            self._lease.verify()
            return True
        # A filesystem of this machine may be exported, and then its clients' leases show here.
        leases = LocalLeases(root)
        if self.shared or leases.times():
            lease = Lease(leases, self.location, exclusive)
            if not lease.acquire():
                return False
            self._lease = lease
        return True

    def check(self, names: Sequence[str]) -> None:
        root = self._top()
        if not os.path.samestat(os.fstat(root.number), os.stat(self.location)):
            raise os_error(errno.ENOENT, "another directory has taken its place")
        if not any(os.access(name, os.F_OK, dir_fd=root.number) for name in names):
            raise os_error(errno.ENOENT, "its label is gone")
        if lease := self._lease:
            lease.verify()

    def close(self) -> None:
        with self._recent_lock:
            root, self._root, self._recent = self._root, None, {}
        lease, self._lease = self._lease, None
        _opened.discard(self)
        if lease:
            lease.release()
        if root:
            with contextlib.suppress(OSError):
                fcntl.flock(root.number, fcntl.LOCK_UN)
            remaining = weakref.ref(root)
            del root, lease
            if remaining():  # A cycle, as through an exception, would keep the drive busy.
                gc.collect()

    def put(self, name: str, parts: Sequence[Buffer]) -> None:
        flags = os.O_RDWR | os.O_CREAT | os.O_TRUNC
        try:
            file = self._open(name, flags)
        except FileNotFoundError:
            if name.count("/") < 2:
                raise
            self._make_directory(posixpath.dirname(name))
            file = self._open(name, flags)
        self._hand_over(file)
        file.write(parts, 0)

    def link(self, name: str, other: str) -> None:
        root = self._top()
        self._require_lease()
        os.link(name, other, src_dir_fd=root.number, dst_dir_fd=root.number, follow_symlinks=False)

    def rename(self, name: str, new: str) -> None:
        root = self._top()
        self._require_lease()
        os.rename(name, new, src_dir_fd=root.number, dst_dir_fd=root.number)
        with self._recent_lock:  # A file that is being opened now goes into the old dictionary.
            self._recent = {it: file for it, file in self._recent.items() if it not in (name, new)}

    def length(self, name: str) -> int:
        return os.stat(name, dir_fd=self._top().number, follow_symlinks=False).st_size

    def write_through(self, name: str, offset: int, data: Buffer) -> None:
        """Write whole blocks, and sync them. What fails is not left in the page cache."""
        try:
            self.write_runs(name, [(offset, [data])], cached=False)
            self.sync(name)
        finally:
            self.evict(name)

    def allocate(self, name: str, size: int) -> None:
        file = self._open(name, os.O_RDWR | os.O_CREAT)
        self._forget(name)
        self._hand_over(file)
        os.posix_fallocate(file.number, 0, size)

    def write(self, name: str, pieces: Sequence[tuple[int, Buffer]]) -> None:
        file = self._open(name, os.O_RDWR)
        for offset, data in pieces:
            file.write([data], offset)

    def write_runs(
        self, name: str, runs: Iterable[tuple[int, Sequence[Buffer]]], cached: bool
    ) -> None:
        """Each is an offset and whole blocks. Unless `cached`, they skip the page cache if they
        can, which saves a copy and leaves it to what is read.
        """
        file, direct = self._open(name, os.O_RDWR), None
        if not cached and self.caches and self._opens_at_once:
            with _unless_invalid():
                direct = self._top().open(name, os.O_RDWR | os.O_DIRECT)
        for offset, parts in runs:
            if direct:
                with _unless_invalid():
                    direct.write_direct(parts, offset)
                    continue
            file.write(parts, offset)

    def read_ahead(self, name: str, start: int, end: int) -> None:
        self._top().open(name, READING).bring_in(start, end)

    def punch(self, name: str, offset: int, length: int) -> bool:
        file = self._open(name, os.O_RDWR)
        return punch_hole(file.number, offset, length)

    def append(self, name: str, offset: int, data: Buffer) -> Descriptor:
        """As `write`, through a descriptor that is kept. It is returned, for an `fdatasync`."""
        file = self._reuse(name)
        file.write([data], offset)
        return file

    def read(self, name: str, pieces: Sequence[tuple[int, memoryview]]) -> list[int]:
        file = self._open(name, READING)
        return [file.read(*piece) for piece in pieces]

    def read_device(self, name: str, pieces: Sequence[tuple[int, memoryview]]) -> list[int]:
        """As `read`, from the device and not from the page cache.

        Some filesystems accept O_DIRECT and still answer from the cache, so that is dropped first.
        """
        if not self.caches:
            return self.read(name, pieces)
        with _unless_invalid():
            file = self._top().open(name, READING | os.O_DIRECT)
            file.evict()
            file.expect_no_more()
            return [file.read_direct(*piece) for piece in pieces]
        self.evict(name)
        return self.read(name, pieces)

    def read_cached(self, name: str, offset: int, into: memoryview) -> bool:
        """Fill the whole buffer if that needs no waiting. Never raises."""
        file = self._recent.get(name) or self._open_if_cached(name)
        try:
            return bool(file and os.preadv(file.number, [into], offset, self._no_wait) == len(into))
        except OSError:
            return False

    def gather_cached(self, name: str, memory: "NDArray[Any]", runs: "NDArray[Any]") -> bool:
        from .scattered_reads import gather

        file = self._recent.get(name) or self._open_if_cached(name)
        return bool(file and gather(file.number, memory, runs, self._no_wait))

    def evict(self, name: str) -> None:
        """Drop what is cached of a file, as far as that is not still to be written."""
        if self.caches:
            with contextlib.suppress(OSError):
                (self._recent.get(name) or self._top().open(name, os.O_RDONLY)).evict()
            self._forget(name)

    def sync(self, name: str) -> None:
        if self.instant:
            return
        if is_directory(name):
            directory = self._open_directory(name)
            os.fsync(directory.number)
        else:
            file = self._recent.get(name) or self._open(name, os.O_RDONLY)
            os.fdatasync(file.number)

    def delete(self, name: str) -> None:
        root = self._top()
        self._require_lease()
        self._forget(name)
        with contextlib.suppress(FileNotFoundError):
            (os.rmdir if is_directory(name) else os.unlink)(name.rstrip("/"), dir_fd=root.number)

    def listing(self, directory: str) -> Sequence[str]:
        opened = self._open_directory(directory)
        with os.scandir(opened.number) as entries:
            return [
                directory + entry.name + "/" * entry.is_dir(follow_symlinks=False)
                for entry in entries
                if directory or not is_lease(entry.name)
            ]

    def lengths(self, directory: str) -> Iterator[tuple[str, int]]:
        opened = self._open_directory(directory)
        with os.scandir(opened.number) as entries:
            # In the order of the inodes, which is their order on the drive.
            for entry in sorted(entries, key=os.DirEntry.inode):
                with contextlib.suppress(FileNotFoundError):
                    name = directory + entry.name + "/" * entry.is_dir(follow_symlinks=False)
                    yield name, entry.stat(follow_symlinks=False).st_size

    def space(self) -> Space:
        root = self._top()
        usage, device = os.statvfs(root.number), os.fstat(root.number).st_dev
        total, free = usage.f_blocks * usage.f_frsize, usage.f_bavail * usage.f_frsize
        # Network filesystems make these figures up.
        files = (0, 0) if self.shared else (usage.f_files, usage.f_favail)
        return Space(total, free, self._storage or str(device), *files)

    def check_writable(self) -> None:
        """Raise if it is plain, without trying, that a write would be refused."""
        root = self._top()
        stopped = mount_holding(self.location).is_stopped
        if stopped or os.statvfs(root.number).f_flag & os.ST_RDONLY:
            raise os_error(errno.EROFS)
        for name in ".", names.META, names.CHUNKS:
            with contextlib.suppress(PermissionError):
                try:
                    os.stat(name, dir_fd=root.number)
                except FileNotFoundError:
                    raise os_error(errno.ENOENT, f"its directory {name} is absent") from None
            if not os.access(name, os.W_OK | os.X_OK, dir_fd=root.number, effective_ids=True):
                which = "its directory" if name == "." else f"its directory {name}"
                raise os_error(errno.EACCES, f"{which} cannot be written")

    def mount_point(self) -> str:
        return mount_holding(self.location).point

    def _make_directory(self, name: str) -> None:
        root = self._top()
        with contextlib.suppress(FileExistsError):
            os.mkdir(name, 0o700, dir_fd=root.number)
            self._hand_over(self._open_directory(name))

    def _hand_over(self, file: Descriptor) -> None:
        if self.user and self.user[0] and os.geteuid() == 0:
            with contextlib.suppress(PermissionError):
                os.fchown(file.number, *self.user)

    def _top(self) -> Descriptor:
        if (root := self._root) is None:
            raise os_error(errno.ENODEV, "the disk is closed")
        return root

    def _open_directory(self, name: str) -> Descriptor:
        return self._top().open(name.rstrip("/") or ".", os.O_RDONLY | os.O_DIRECTORY)

    def _forget(self, name: str) -> None:
        with self._recent_lock:
            self._recent.pop(name, None)

    def _require_lease(self) -> None:
        if lease := self._lease:
            lease.require()

    def _reuse(self, name: str) -> Descriptor:
        self._require_lease()
        file = self._recent.get(name)
        if file and file.writable and os.fstat(file.number).st_nlink:
            return file
        return self._open(name, os.O_RDWR)

    def _open(self, name: str, flags: int) -> Descriptor:
        """Always by name: a descriptor that was kept would not show that its file is gone."""
        root, recent = self._top(), self._recent
        if flags & os.O_RDWR:
            self._require_lease()
        try:
            file = root.open(name, flags)
        except FileNotFoundError:
            if not flags & os.O_CREAT:
                raise
            # The kernel may remember a name that another machine deleted. This makes it ask again.
            file = root.open(name, flags | os.O_EXCL)
        self._keep(recent, name, file)
        return file

    def _open_if_cached(self, name: str) -> Descriptor | None:
        root, recent = self._root, self._recent
        if not root or not self._opens_at_once:
            return None
        if (number := open_if_cached(root.number, name, READING | SAFELY)) is None:
            return None
        file = Descriptor(number, parent=root)
        self._keep(recent, name, file)
        return file

    def _keep(self, recent: dict[str, Descriptor], name: str, file: Descriptor) -> None:
        # All open disks together keep at most half of the descriptors that we may have.
        limit = min(self._descriptors // 2 // max(len(_opened), 1), 2048)
        with self._recent_lock:
            recent[name] = file
            while len(recent) > limit:
                del recent[next(iter(recent))]


@contextlib.contextmanager
def _unless_invalid() -> Iterator[None]:
    """Some filesystems have no direct I/O, and some devices want larger blocks."""
    try:
        yield
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise

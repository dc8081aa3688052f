"""A disk that is a directory on this machine."""

import contextlib
import errno
import fcntl
import os
import posixpath
import resource
import sys
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from ..errors import os_error
from ..format.names import META
from ..support.mounts import mount_holding
from .base import Buffer, Disk, OpenFile, Space
from .linux import open_if_cached, start_writeback

if TYPE_CHECKING:
    from numpy.typing import NDArray

# A link or a pipe put in the place of a backing file must neither redirect nor block us.
_SAFELY = os.O_NOFOLLOW | os.O_NONBLOCK | os.O_CLOEXEC
_MAX_PARTS = os.sysconf("SC_IOV_MAX")
_LOCAL_KINDS = ("ext4", "xfs", "btrfs", "f2fs", "tmpfs", "ramfs")
"""Opening a file on these waits for nothing once its name is cached."""
_MANY_RUNS = 32
_opened: "weakref.WeakSet[LocalDisk]" = weakref.WeakSet()


class _Descriptor:
    """Closes when the last thread that uses it lets go, so its number is never reused under one."""

    __slots__ = ("number", "writable")

    def __init__(self, number: int, writable: bool = False) -> None:
        self.number, self.writable = number, writable

    def fileno(self) -> int:
        return self.number

    def __del__(self, close: Callable[[int], None] = os.close) -> None:
        try:  # noqa: SIM105 (at interpreter exit contextlib may be gone)
            close(self.number)
        except OSError:
            pass


class LocalDisk(Disk):
    """All names resolve from the open directory, so a drive that is unmounted takes no write."""

    def __init__(self, location: str) -> None:
        self.location = location
        self._root: _Descriptor | None = None
        self._recent: dict[str, _Descriptor] = {}
        self._recent_lock = threading.Lock()
        self._opens_at_once, self._no_wait = False, os.RWF_NOWAIT
        self._descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]

    def open(self) -> None:
        if self._root is None:
            self._root = _Descriptor(os.open(self.location, os.O_RDONLY | os.O_DIRECTORY))
            kind = mount_holding(self.location).kind
            self.instant, self._opens_at_once = kind in ("tmpfs", "ramfs"), kind in _LOCAL_KINDS
            self._no_wait = 0 if self.instant else os.RWF_NOWAIT
            _opened.add(self)
            with contextlib.suppress(OSError):
                status = os.stat(META, dir_fd=self._root.number, follow_symlinks=False)
                self.user = status.st_uid, status.st_gid

    def prepare(self, directories: Sequence[str]) -> None:
        real = os.path.realpath(self.location)
        if not os.path.isdir(real):
            self.close()
            _make_durably(real, 0o700)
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
        return True

    def check(self, names: Sequence[str]) -> None:
        root = self._top()
        if not os.path.samestat(os.fstat(root.number), os.stat(self.location)):
            raise os_error(errno.ENOENT, "another directory has taken its place")
        if not any(os.access(name, os.F_OK, dir_fd=root.number) for name in names):
            raise os_error(errno.ENOENT, "its label is gone")

    def close(self) -> None:
        root, self._root, self._recent = self._root, None, {}
        _opened.discard(self)
        if root:
            with contextlib.suppress(OSError):
                fcntl.flock(root.number, fcntl.LOCK_UN)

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
        offset = 0
        for first in range(0, len(parts), _MAX_PARTS):
            offset += _write_all(file, parts[first : first + _MAX_PARTS], offset)

    def write(self, name: str, pieces: Sequence[tuple[int, Buffer]]) -> None:
        file = self._open(name, os.O_RDWR)
        for offset, data in pieces:
            _write_all(file, [data], offset)

    def write_soon(self, name: str, offset: int, data: Buffer) -> OpenFile:
        file = self._reuse(name)
        _write_all(file, [data], offset)
        start_writeback(file.number, offset, len(data))
        return file

    def write_durably(self, name: str, offset: int, data: Buffer) -> None:
        file = self._reuse(name)
        if os.pwritev(file.number, [data], offset, os.RWF_DSYNC) < len(data):
            super().write_durably(name, offset, data)

    def pad(self, name: str, size: int, length: int) -> None:
        if self.instant:  # On a device, the first write to such space would cost more to sync.
            file = self._reuse(name)
            os.posix_fallocate(file.number, size, length)
        else:
            self.write_soon(name, size, bytes(length))

    def read(self, name: str, pieces: Sequence[tuple[int, memoryview]]) -> list[int]:
        file = self._open(name, os.O_RDONLY)
        counts = []
        for offset, into in pieces:
            done = 0
            while done < len(into) and (
                got := os.preadv(file.number, [into[done:]], offset + done)
            ):
                done += got
            counts.append(done)
        return counts

    def read_cached(self, name: str, offset: int, into: memoryview) -> bool:
        file = self._recent.get(name) or self._open_if_cached(name)
        try:
            return bool(file and os.preadv(file.number, [into], offset, self._no_wait) == len(into))
        except OSError:
            return False

    def gather_cached(self, name: str, memory: "NDArray[Any]", runs: "NDArray[Any]") -> bool:
        if len(runs) < _MANY_RUNS or "numba" not in sys.modules:
            return super().gather_cached(name, memory, runs)
        from .gather import gather

        file = self._recent.get(name) or self._open_if_cached(name)
        return bool(file and gather(file.number, memory, runs, self._no_wait))

    def forget(self, name: str) -> None:
        with self._recent_lock:
            self._recent.pop(name, None)

    def evict(self, name: str) -> None:
        if not self.instant and (file := self._recent.get(name)):
            self.forget(name)
            with contextlib.suppress(OSError):
                os.posix_fadvise(file.number, 0, 0, os.POSIX_FADV_DONTNEED)

    def sync(self, name: str) -> None:
        if not self.instant:
            file = self._recent.get(name) or self._open(name, os.O_RDONLY)
            os.fdatasync(file.number)

    def sync_directory(self, name: str) -> None:
        if not self.instant:
            directory = self._open_directory(name or ".")
            os.fsync(directory.number)

    def delete(self, name: str) -> None:
        root = self._top()
        self.forget(name)
        with contextlib.suppress(FileNotFoundError):
            os.unlink(name, dir_fd=root.number)

    def prune(self, directories: Sequence[str]) -> None:
        root = self._top()
        for directory in directories:
            with contextlib.suppress(OSError):
                opened = self._open_directory(directory)
                for name in os.listdir(opened.number):
                    os.rmdir(name, dir_fd=opened.number)
                os.rmdir(directory, dir_fd=root.number)

    def entries(self) -> Sequence[str]:
        directory = self._open_directory(".")
        return os.listdir(directory.number)

    def files(self, directory: str) -> Iterator[str]:
        try:
            opened = self._open_directory(directory)
        except (FileNotFoundError, NotADirectoryError):
            return
        with os.scandir(opened.number) as listing:
            found = [(entry.name, entry.is_dir(follow_symlinks=False)) for entry in listing]
        for name, is_directory in found:
            if not is_directory:
                yield f"{directory}/{name}"
            elif "/" not in directory:
                yield from self.files(f"{directory}/{name}")

    def space(self) -> Space:
        root = self._top()
        usage, device = os.statvfs(root.number), os.fstat(root.number).st_dev
        return Space(usage.f_blocks * usage.f_frsize, usage.f_bavail * usage.f_frsize, str(device))

    def mount_point(self) -> str:
        return mount_holding(self.location).point

    def _make_directory(self, name: str) -> None:
        root = self._top()
        with contextlib.suppress(FileExistsError):
            os.mkdir(name, 0o700, dir_fd=root.number)
            self._hand_over(self._open_directory(name))

    def _hand_over(self, file: _Descriptor) -> None:
        if self.user and self.user[0] and os.geteuid() == 0:
            with contextlib.suppress(PermissionError):
                os.fchown(file.number, *self.user)

    def _top(self) -> _Descriptor:
        if (root := self._root) is None:
            raise os_error(errno.ENODEV, "the disk is closed")
        return root

    def _open_directory(self, name: str) -> _Descriptor:
        root = self._top()
        return _Descriptor(
            os.open(name, os.O_RDONLY | os.O_DIRECTORY | _SAFELY, dir_fd=root.number)
        )

    def _reuse(self, name: str) -> _Descriptor:
        file = self._recent.get(name)
        if file and file.writable and os.fstat(file.number).st_nlink:
            return file
        return self._open(name, os.O_RDWR)

    def _open(self, name: str, flags: int) -> _Descriptor:
        """Always by name: a descriptor that was kept would not show that its file is gone."""
        root, recent = self._top(), self._recent
        number = os.open(name, flags | _SAFELY, 0o600, dir_fd=root.number)
        file = _Descriptor(number, bool(flags & os.O_RDWR))
        self._keep(recent, name, file)
        return file

    def _open_if_cached(self, name: str) -> _Descriptor | None:
        root, recent = self._root, self._recent
        if not root or not self._opens_at_once:
            return None
        if (number := open_if_cached(root.number, name, os.O_RDONLY | _SAFELY)) is None:
            return None
        file = _Descriptor(number)
        self._keep(recent, name, file)
        return file

    def _keep(self, recent: dict[str, _Descriptor], name: str, file: _Descriptor) -> None:
        # All open disks together keep at most half of the descriptors that we may have.
        limit = min(self._descriptors // 2 // max(len(_opened), 1), 2048)
        with self._recent_lock:
            recent[name] = file
            while len(recent) > limit:
                del recent[next(iter(recent))]


def _write_all(file: _Descriptor, parts: Sequence[Buffer], offset: int) -> int:
    total, done = sum(map(len, parts)), os.pwritev(file.number, parts, offset)
    while done < total:
        done += os.pwrite(file.number, b"".join(parts)[done:], offset + done)
    return total


def _make_durably(path: str, mode: int) -> None:
    parent = os.path.dirname(path)
    if not os.path.isdir(parent):
        _make_durably(parent, 0o777)
    os.mkdir(path, mode)
    directory = _Descriptor(os.open(parent, os.O_RDONLY | os.O_DIRECTORY))
    os.fsync(directory.number)

"""Reading and writing a pool's files from Python, without FUSE."""

import errno
import io
import os
import posixpath
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import TracebackType
from typing import TYPE_CHECKING, Any, BinaryIO, cast

from .errors import os_error
from .pool import Pool
from .requests import Request
from .turns import quietly
from .upkeep.jobs import run_job
from .upkeep.keeper import Keeper

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, WriteableBuffer

AnyPath = str | bytes | os.PathLike[str] | os.PathLike[bytes]

_BUFFER_BYTES = 128 << 10


def open_pool(pool: AnyPath | Sequence[AnyPath], *, write: bool = False) -> "Volume":
    """Open a pool that is not mounted: its directory, any one of its disks, or a list of them.

    Raises PoolError if it cannot be opened. Close it, or use it in a `with` statement.
    """
    paths = [pool] if isinstance(pool, str | bytes | os.PathLike) else pool
    return Volume(Pool.open([os.fsdecode(path) for path in paths], write))


class Volume:
    """An open pool. Get one from `open_pool`; several threads may share it.

    Paths start at the pool's root. Symbolic links are not followed, and permissions are not
    checked. Failures are the usual OSErrors, with EIO for bytes that are lost.
    """

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._keeper = Keeper(pool)

    def open(self, path: AnyPath, mode: str = "rb") -> BinaryIO:
        """As the built-in `open`, for the binary modes. A new file gets the permissions 0644."""
        if sorted(mode.replace("+", "", 1)) not in (sorted(f"{kind}b") for kind in "rwax"):
            raise ValueError(f"the mode must be rb, wb, ab or xb, with or without +, not {mode!r}")
        pool, reads, writes = self._pool, bool({*mode} & {*"r+"}), "r" not in mode or "+" in mode
        with self._at(path) as entry:
            if writes:
                pool.store.check_writable()
            number = pool.tree.find(*entry) if entry[1] else entry[0]
            if "x" in mode or not (number or "r" in mode):
                number = pool.tree.make(*entry, stat.S_IFREG | 0o644, os.getuid(), os.getgid())
            kind = stat.S_IFMT(pool.inodes.get(number).mode)
            if kind != stat.S_IFREG:
                reasons = {stat.S_IFDIR: errno.EISDIR, stat.S_IFLNK: errno.ELOOP}
                raise os_error(reasons.get(kind, errno.ENXIO))
            if "w" in mode:
                pool.files.truncate(number, 0)
            raw = _File(pool, number, reads, writes, "a" in mode)
        if reads and writes:
            return cast(BinaryIO, io.BufferedRandom(raw, _BUFFER_BYTES))
        return cast(
            BinaryIO, (io.BufferedReader if reads else io.BufferedWriter)(raw, _BUFFER_BYTES)
        )

    def listdir(self, path: AnyPath = "/") -> list[str]:
        """The names in a directory, sorted by their bytes and decoded as `os.fsdecode` does."""
        with self._at(path):
            number = self._pool.tree.resolve(_normalise(path))
            if not stat.S_ISDIR(self._pool.inodes.get(number).mode):
                raise os_error(errno.ENOTDIR)
            return [os.fsdecode(row[0]) for row in self._pool.tree.list(number, b"", -1)]

    def stat(self, path: AnyPath) -> os.stat_result:
        with self._at(path):
            it = self._pool.inodes.get(self._pool.tree.resolve(_normalise(path)))
            times = {"st_atime": it.atime, "st_mtime": it.mtime, "st_ctime": it.ctime}
            fields = it.mode, it.number, 0, it.links, it.uid, it.gid, it.size
            more = {name: time / 1e9 for name, time in times.items()}
            more |= {f"{name}_ns": time for name, time in times.items()}
            return os.stat_result((*fields, *(time // 10**9 for time in times.values())), more)

    def readlink(self, path: AnyPath) -> str:
        with self._at(path):
            return os.fsdecode(
                self._pool.attributes.target(self._pool.tree.resolve(_normalise(path)))
            )

    def mkdir(self, path: AnyPath) -> None:
        """A new directory gets the permissions 0755."""
        with self._at(path) as entry:
            self._pool.tree.make(*entry, stat.S_IFDIR | 0o755, os.getuid(), os.getgid())

    def remove(self, path: AnyPath) -> None:
        with self._at(path) as entry:
            self._pool.tree.remove(*entry)

    def rmdir(self, path: AnyPath) -> None:
        with self._at(path) as entry:
            self._pool.tree.remove(*entry, directory=True)

    def rename(self, old: AnyPath, new: AnyPath) -> None:
        """Atomically, replacing `new` if it exists."""
        with self._at(old) as entry:
            self._pool.tree.rename(entry, self._pool.tree.split(_normalise(new)))

    def sync(self) -> None:
        """Make durable all that was written. Flush or close open files first."""
        _check_open(self._pool)
        self._pool.sync()

    def status(self) -> dict[str, Any]:
        """What `ldpcfs status --json` prints."""
        _check_open(self._pool)
        return run_job(self._pool, Request("status"), quietly)

    def close(self) -> None:
        """Make everything durable and unlock the disks. Close open files first."""
        self._keeper.stop()
        self._pool.close()

    def __enter__(self) -> "Volume":
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: object, trace: TracebackType | None
    ) -> None:
        self.close()

    @contextmanager
    def _at(self, path: AnyPath) -> Iterator[tuple[int, bytes]]:
        _check_open(self._pool)
        try:
            with self._pool.store.lock:
                yield self._pool.tree.split(_normalise(path))
        except OSError as error:
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None


class _File(io.RawIOBase):
    def __init__(self, pool: Pool, number: int, reads: bool, writes: bool, appends: bool) -> None:
        self._pool, self._number = pool, number
        self._reads, self._writes, self._appends = reads, writes, appends
        size = pool.files.open(number).size
        self._position = size if appends else 0

    def readable(self) -> bool:
        return self._reads

    def writable(self) -> bool:
        return self._writes

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        _check_open(self._pool)
        count = self._pool.files.read(self._number, self._position, memoryview(buffer).cast("B"))
        self._position += count
        return count

    def readall(self) -> bytes:
        return b"".join(iter(lambda: self.read(1 << 20), b""))

    def write(self, data: "ReadableBuffer") -> int:
        _check_open(self._pool)
        start = None if self._appends else self._position
        count = self._pool.files.write(self._number, start, memoryview(data).cast("B"))
        self._position = self._size() if self._appends else self._position + count
        return count

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence in (os.SEEK_DATA, os.SEEK_HOLE):
            offset = self._pool.files.seek(self._number, offset, whence == os.SEEK_DATA)
        elif whence != os.SEEK_SET:
            offset += self._position if whence == os.SEEK_CUR else self._size()
        if offset < 0:
            raise os_error(errno.EINVAL)
        self._position = offset
        return offset

    def truncate(self, size: int | None = None) -> int:
        size = self._position if size is None else size
        self._pool.files.truncate(self._number, size)
        return size

    def close(self) -> None:
        if not self.closed and not self._pool.turns.closing.is_set():
            self._pool.files.release(self._number)
        super().close()

    def _size(self) -> int:
        with self._pool.store.lock:
            return self._pool.inodes.get(self._number).size


def _normalise(path: AnyPath) -> bytes:
    return b"/" + posixpath.normpath(b"/" + os.fsencode(path)).lstrip(b"/")


def _check_open(pool: Pool) -> None:
    if pool.turns.closing.is_set():
        raise ValueError("the pool is closed")

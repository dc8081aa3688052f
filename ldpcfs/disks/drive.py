"""A disk in use: its threads, its counters, and the routines that make files durable."""

import errno
import mmap
import os
import posixpath
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from ..format.records import BLOCK_BYTES
from ..support.workers import Workers, in_parallel
from . import meter
from .base import Buffer, Disk, OpenFile, Space

if TYPE_CHECKING:
    from numpy.typing import NDArray

DEADLINE_SECONDS = 5.0
_WINDOW_BYTES = 1 << 20


class Heartbeat(threading.local):
    """When the call that this thread is running last made progress."""

    def __init__(self) -> None:
        self.time = [0.0]


heartbeat = Heartbeat()


class Drive:
    """These methods block for as long as the disk does; `Calls` runs them under a deadline."""

    def __init__(self, disk: Disk, deadline: float = DEADLINE_SECONDS) -> None:
        self.disk, self.deadline = disk, deadline
        self.workers = Workers("disk", 32)
        self.under_way: set[int] = set()
        self.space = Space(0, 0, "")
        self.unmeasured = 0
        """Bytes written since `space` was measured."""
        self.stalled = False
        self.errors = 0
        self._durable_directories = {""}

    @property
    def location(self) -> str:
        return self.disk.location

    @property
    def is_idle(self) -> bool:
        """No call is running, not even one that was given up."""
        return not self.under_way and not self.workers.unfinished

    def close(self) -> None:
        self._durable_directories = {""}
        self.disk.close()

    def measure(self) -> None:
        written = self.unmeasured
        self.space = self.disk.space()
        self.unmeasured = max(self.unmeasured - written, 0)

    def read(self, name: str, pieces: Sequence[tuple[int, memoryview]]) -> list[int]:
        """As `Disk.read`, but a sector that cannot be read comes back as noise."""
        try:
            counts = self.disk.read(name, pieces)
        except OSError as error:
            if error.errno not in (errno.EIO, errno.EBADMSG, errno.EUCLEAN):
                raise
            counts = [self._read_sectors(name, offset, into) for offset, into in pieces]
        self._account(read=sum(counts))
        return counts

    def read_cached(self, name: str, offset: int, into: memoryview) -> bool:
        if self.disk.read_cached(name, offset, into):
            meter.current.get().read += len(into)
            return True
        return False

    def gather_cached(self, name: str, memory: "NDArray[Any]", runs: "NDArray[Any]") -> bool:
        if self.disk.gather_cached(name, memory, runs):
            meter.current.get().read += int(runs[:, 2].sum())
            return True
        return False

    def windows(self, name: str, limit: int) -> Iterator[tuple[int, bytes]]:
        """A file in pieces, with their offsets, up to `limit`. A file that is absent is empty."""
        for offset in range(0, limit, _WINDOW_BYTES):
            # Most files are small, and a mapping costs only the pages that are used.
            size = min(_WINDOW_BYTES, limit - offset)
            window = memoryview(mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE))
            try:
                (count,) = self.read(name, [(offset, window)])
            except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
                return
            yield offset, bytes(window[:count])
            if count < len(window):
                return

    def read_file(self, name: str, limit: int) -> bytes:
        return b"".join(window for _, window in self.windows(name, limit))

    def files(self, directory: str) -> Iterator[str]:
        for name in self.disk.files(directory):
            self._account()
            yield name

    def store(self, name: str, parts: Sequence[Buffer]) -> None:
        """Create or replace a file, durably."""
        self.disk.put(name, parts)
        self._account(written=sum(map(len, parts)))
        self._sync_content(name)
        self._sync_entry(name)

    def begin_extending(self, name: str, offset: int, data: Buffer) -> OpenFile | None:
        file = self.disk.write_soon(name, offset, data)
        self._account(written=len(data))
        return file

    def extend(self, name: str, offset: int, data: Buffer | None) -> None:
        """Write into a file that `store` made, durably. With no `data`, finish what was begun."""
        if data is None:
            self._sync_content(name)
        else:
            self.disk.write_durably(name, offset, data)
            self._account(written=len(data))

    def pad(self, name: str, size: int, length: int) -> None:
        self.disk.pad(name, size, length)
        self._account(written=length)

    def patch(self, name: str, pieces: Sequence[tuple[int, Buffer]]) -> None:
        """Write into a file that may be absent, durably, and leave the rest of it untouched."""
        try:
            self.disk.write(name, pieces)
        except FileNotFoundError:
            self.disk.put(name, [])
            self.disk.write(name, pieces)
        self._account(written=sum(len(data) for _, data in pieces))
        self.settle(name)

    def settle(self, name: str) -> None:
        """Make durable a file that a process since killed may have left in the page cache."""
        self._sync_content(name)
        self._sync_entry(name)

    def delete(self, names: Iterable[str]) -> None:
        """Not durable: a file that comes back after a crash is only a leftover."""
        for _ in in_parallel(self.disk.delete, names, 16 if self.disk.remote else 1):
            self._account()

    def _sync_content(self, name: str) -> None:
        self.disk.sync(name)
        self._account()

    def _sync_entry(self, name: str) -> None:
        directory = posixpath.dirname(name)
        self.disk.sync_directory(directory)
        if directory not in self._durable_directories:
            self._sync_entry(directory)
            self._durable_directories.add(directory)

    def _read_sectors(self, name: str, offset: int, into: memoryview) -> int:
        for start in range(0, len(into), BLOCK_BYTES):
            sector = into[start : start + BLOCK_BYTES]
            try:
                (count,) = self.disk.read(name, [(offset + start, sector)])
            except OSError:
                self.errors += 1
                sector[:] = os.urandom(len(sector))
            else:
                self._account()
                if count < len(sector):
                    return start + count
        return len(into)

    def _account(self, read: int = 0, written: int = 0) -> None:
        heartbeat.time[0] = time.monotonic()
        counter = meter.current.get()
        counter.read += read
        counter.written += written
        self.unmeasured += written

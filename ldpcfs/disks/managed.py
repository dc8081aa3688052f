"""A disk in use: its threads, its counters, and the routines that make files durable."""

import errno
import logging
import mmap
import os
import posixpath
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from ..format.records import BLOCK_BYTES
from ..support.errors import os_error
from ..support.workers import Workers, in_parallel
from . import meter
from .base import Buffer, Disk, OpenFile, Space

if TYPE_CHECKING:
    from numpy.typing import NDArray

log = logging.getLogger(__name__)
DEADLINE_SECONDS = 5.0
SPIN_UP_DEADLINES = 6
"""How many deadlines a drive may need if it has gone to sleep."""
_AWAKE_SECONDS = 30
_WINDOW_BYTES = 1 << 20
_LONGEST_FILE_BYTES = 128 << 20


class Heartbeat(threading.local):
    """When the call that this thread is running last made progress."""

    def __init__(self) -> None:
        self.time = [0.0]


heartbeat = Heartbeat()


class ManagedDisk:
    """These methods block for as long as the disk does; `Calls` runs them under a deadline."""

    def __init__(self, disk: Disk, deadline: float = DEADLINE_SECONDS) -> None:
        self.backend, self.deadline = disk, deadline
        self.workers = Workers("disk", 32)
        self.under_way: set[int] = set()
        self.space = Space(0, 0, "")
        self.unmeasured = 0
        """Bytes written since `space` was measured."""
        self.stalled = False
        self.on_stall: Callable[[], None] = lambda: None
        self.errors = 0
        self._awake_until = 0.0
        self._hung_at: float | None = None
        self._durable_directories = {""}

    @property
    def location(self) -> str:
        return self.backend.location

    @property
    def is_idle(self) -> bool:
        """No call is running, not even one that was given up."""
        return not self.under_way and not self.workers.unfinished

    @property
    def may_be_asleep(self) -> bool:
        return time.monotonic() > self._awake_until

    def expect_sleep(self) -> None:
        self._awake_until = 0.0

    def stall(self, since: float) -> None:
        """A call that has made no progress since then was given up."""
        if not self.stalled:
            self.stalled, self._hung_at = True, since + SPIN_UP_DEADLINES * self.deadline
            log.warning("%s does not answer in time; going on without it", self.location)
            self.on_stall()
            self.count_hang()

    def count_hang(self) -> None:
        """A stall is an error only once it has lasted longer than spinning up would."""
        if self._hung_at and time.monotonic() >= self._hung_at and not self.is_idle:
            self.errors, self._hung_at = self.errors + 1, None

    def resume(self) -> None:
        self.stalled, self._hung_at = False, None

    def close(self) -> None:
        self._durable_directories = {""}
        self.backend.close()

    def measure(self) -> None:
        written = self.unmeasured
        self.space = self.backend.space()
        self.unmeasured = max(self.unmeasured - written, 0)

    def read(
        self, name: str, pieces: Sequence[tuple[int, memoryview]], direct: bool = False
    ) -> list[int]:
        """As `Disk.read`, or if `direct` as `Disk.read_device`. A sector that cannot be read comes
        back as noise.
        """
        try:
            counts = (self.backend.read_device if direct else self.backend.read)(name, pieces)
        except OSError as error:
            if error.errno not in (errno.EIO, errno.EBADMSG, errno.EUCLEAN):
                raise
            counts = [self._read_sectors(name, offset, into) for offset, into in pieces]
        self._account(read=sum(counts))
        self._awake_until = time.monotonic() + _AWAKE_SECONDS
        return counts

    def read_cached(self, name: str, offset: int, into: memoryview) -> bool:
        if self.backend.read_cached(name, offset, into):
            meter.current.get().read += len(into)
            return True
        return False

    def gather_cached(self, name: str, memory: "NDArray[Any]", runs: "NDArray[Any]") -> bool:
        if self.backend.gather_cached(name, memory, runs):
            meter.current.get().read += int(runs[:, 2].sum())
            return True
        return False

    def windows(self, name: str, limit: int) -> Iterator[tuple[int, bytes]]:
        """A file as the device holds it, in pieces with their offsets. An absent one is empty."""
        for offset in range(0, limit, _WINDOW_BYTES):
            # Most files are small, and a mapping costs only the pages that are used.
            size = min(_WINDOW_BYTES, limit - offset)
            window = memoryview(mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE))
            try:
                (count,) = self.read(name, [(offset, window)], direct=True)
            except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
                return
            yield offset, bytes(window[:count])
            if count < len(window):
                return

    def read_file(self, name: str, limit: int) -> bytes:
        return b"".join(window for _, window in self.windows(name, limit))

    def files(self, directory: str) -> Iterator[str]:
        for name in self.backend.files(directory):
            self._account()
            yield name

    def store(self, name: str, parts: Sequence[Buffer]) -> None:
        """Create or replace a file, durably."""
        self.backend.put(name, parts)
        self._account(written=sum(map(len, parts)))
        self._sync_content(name)
        self._sync_entry(name)

    def begin_extending(self, name: str, offset: int, data: Buffer) -> OpenFile | None:
        file = self.backend.write_soon(name, offset, data)
        self._account(written=len(data))
        return file

    def extend(self, name: str, offset: int, data: Buffer | None) -> None:
        """Write into a file that `store` made, durably. With no `data`, finish what was begun."""
        if data is not None:
            self.begin_extending(name, offset, data)
        self._sync_content(name)  # RWF_DSYNC would save a call, but not every filesystem obeys it.

    def pad(self, name: str, size: int, length: int) -> None:
        self.backend.pad(name, size, length)
        self._account(written=length)

    def patch(self, name: str, pieces: Sequence[tuple[int, Buffer]]) -> None:
        """Write into a file that may be absent, durably, and leave the rest of it untouched.

        Where a write once failed, a later one can succeed and still not reach the device. So what
        is written into an old file is read back, and if need be the file is made anew.
        """
        self.backend.evict(name)
        try:
            self.backend.write(name, pieces)
            doubtful = self.backend.caches
        except FileNotFoundError:
            self.backend.put(name, [])
            self.backend.write(name, pieces)
            doubtful = False
        self._account(written=sum(len(data) for _, data in pieces))
        self.settle(name)
        if doubtful and not self._holds(name, pieces):
            self._rewrite(name, pieces)

    def settle(self, name: str) -> None:
        """Make durable a file that a process since killed may have left in the page cache."""
        self._sync_content(name)
        self._sync_entry(name)

    def delete(self, names: Iterable[str]) -> None:
        """Not durable: a file that comes back after a crash is only a leftover."""
        for _ in in_parallel(self.backend.delete, names, 16 if self.backend.remote else 1):
            self._account()

    def _holds(self, name: str, pieces: Sequence[tuple[int, Buffer]]) -> bool:
        found = [(offset, memoryview(bytearray(len(data)))) for offset, data in pieces]
        self.read(name, found, direct=True)
        return all(it.obj == data for (_, it), (_, data) in zip(found, pieces, strict=True))

    def _rewrite(self, name: str, pieces: Sequence[tuple[int, Buffer]]) -> None:
        end = max(offset + len(data) for offset, data in pieces)
        content = bytearray(self.read_file(name, end + _LONGEST_FILE_BYTES).ljust(end, b"\0"))
        for offset, data in pieces:
            content[offset : offset + len(data)] = data
        self.backend.replace(name, memoryview(content))
        self._account(written=len(content))
        self._sync_entry(name)
        if not self._holds(name, pieces):
            raise os_error(errno.EIO, "it does not keep what is written to it")

    def _sync_content(self, name: str) -> None:
        self.backend.sync(name)
        self._account()
        self._awake_until = time.monotonic() + _AWAKE_SECONDS

    def _sync_entry(self, name: str) -> None:
        directory = posixpath.dirname(name)
        self.backend.sync_directory(directory)
        if directory not in self._durable_directories:
            self._sync_entry(directory)
            self._durable_directories.add(directory)

    def _read_sectors(self, name: str, offset: int, into: memoryview) -> int:
        for start in range(0, len(into), BLOCK_BYTES):
            sector = into[start : start + BLOCK_BYTES]
            try:
                (count,) = self.backend.read_device(name, [(offset + start, sector)])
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

"""A disk in use: its threads, its counters, and the routines that make files durable."""

import contextlib
import errno
import logging
import mmap
import os
import posixpath
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from ..format.names import CHUNKS, LABELS, META, OWNER, RESERVE
from ..format.records import BLOCK_BYTES
from ..support.errors import os_error
from ..support.workers import Workers, in_parallel
from . import meter, sparing
from .base import Buffer, Disk, Space, is_directory, pieces_of
from .files import Descriptor
from .local import LocalDisk
from .read_ahead import ReadAhead
from .scheduler import Scheduler, is_background
from .sparing import Keep

if TYPE_CHECKING:
    from numpy.typing import NDArray

log = logging.getLogger(__name__)
DEADLINE_SECONDS = 5.0
SPIN_UP_DEADLINES = 6
"""How many deadlines a drive may need if it has gone to sleep."""
_AWAKE_SECONDS = 30
_MANY_RUNS = 32
_WINDOW_BYTES = 1 << 20


class Heartbeat(threading.local):
    """When the call that this thread is running last made progress."""

    def __init__(self) -> None:
        self.time = [0.0]


heartbeat = Heartbeat()


class ManagedDisk:
    """A `Disk`, as the other layers use it. They need not know which kind it is: what only a
    local one can do is an operation here that others do the slow way, or need not do.

    These methods block for as long as the disk does; `Calls` runs them under a deadline.
    """

    def __init__(self, disk: Disk, deadline: float = DEADLINE_SECONDS) -> None:
        self.backend, self.deadline = disk, deadline
        self._local = disk if isinstance(disk, LocalDisk) else None
        self.remote, self.appends = disk.remote, disk.appends
        self.workers = Workers("disk", 32)
        self.scheduler = Scheduler()
        self.progress_at = 0.0
        """When any call last got something done."""
        self.under_way: set[int] = set()
        self.space = Space(0, 0, "")
        self.unmeasured = 0
        """Bytes written since `space` was measured."""
        self.unmeasured_files = 0
        self.stalled = False
        self.on_stall: Callable[[], None] = lambda: None
        self.errors = 0
        self._awake_until = 0.0
        self._hung_at: float | None = None
        self._durable_directories = {""}
        self._ahead = ReadAhead(self.scheduler, self._bring_in)
        self.punches: bool | None = None

    @property
    def location(self) -> str:
        return self.backend.location

    @property
    def instant(self) -> bool:
        return self.backend.instant

    @property
    def is_scheduled(self) -> bool:
        """It may be on a hard drive, which wants long runs in order."""
        return not (self.instant or self.remote)

    @property
    def is_shared(self) -> bool:
        """It is a directory on a filesystem whose locks may not reach all who use it."""
        return bool(self._local and self._local.shared)

    @property
    def is_idle(self) -> bool:
        """No call is running, not even one that was given up."""
        return not self.under_way and not self.workers.unfinished and self.scheduler.is_idle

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

    def open(self) -> None:
        self.backend.open()

    def prepare(self, like: Iterable["ManagedDisk"] = ()) -> None:
        """Create what is absent of the disk's directories, for the user who owns these others."""
        if self._local and not self._local.user:
            users = (it._local.user for it in like if it._local)
            self._local.user = next(filter(None, users), None)
        self.backend.prepare([META, CHUNKS])

    def lock(self, exclusive: bool, version: int = 1) -> bool:
        """`version` is the format of its pool."""
        self.backend.has_old_rivals = version == 1
        return self.backend.lock(exclusive)

    def check(self) -> None:
        """Raise unless the disk that was opened is still in its place, with a label."""
        self.backend.check(LABELS)

    def watch(self) -> None:
        """As `check`, for a caller that keeps asking. It may go by what is already known."""
        self.backend.watch(LABELS)

    def check_writable(self) -> None:
        """Raise if it is plain, without trying, that the disk would refuse a write."""
        if self._local:
            self._local.check_writable()

    def mount_point(self) -> str:
        """Where the filesystem under the location is mounted now, if that has a meaning."""
        return self._local.mount_point() if self._local else ""

    def close(self) -> None:
        self._durable_directories, self.punches = {""}, None
        self.backend.close()

    def let_go(self) -> None:
        """As `close`, but it does not wait for a server, nor long for a drive that hangs."""
        if self.instant:
            self.close()
            return
        closed = threading.Event()

        def close() -> None:
            try:
                self.close()
            finally:
                closed.set()

        self.workers.submit(close)
        closed.wait(0 if self.remote or self.stalled else self.deadline)

    def measure(self) -> None:
        written, made = self.unmeasured, self.unmeasured_files
        self.space = self.backend.space()
        self.unmeasured = max(self.unmeasured - written, 0)
        self.unmeasured_files = max(self.unmeasured_files - made, 0)

    def read(
        self, name: str, pieces: Sequence[tuple[int, memoryview]], direct: bool = False
    ) -> list[int]:
        """As `Disk.read`, but a sector that cannot be read comes back as noise. With `direct`, it
        is what the device holds, whatever the page cache does.
        """
        if pieces and not (direct or is_background.get()):
            self._wait_for_read_ahead(name, pieces[-1][0] + len(pieces[-1][1]))
        try:
            with self.scheduler:
                counts = (self._read_device if direct else self.backend.read)(name, pieces)
        except OSError as error:
            if error.errno not in sparing.MEDIUM_ERRORS:
                raise
            counts = [self._read_sectors(name, offset, into) for offset, into in pieces]
        self._account(read=sum(counts))
        self._awake_until = time.monotonic() + _AWAKE_SECONDS
        return counts

    def read_cached(self, name: str, offset: int, into: memoryview) -> bool:
        """Fill the whole buffer if that needs no waiting. Never raises."""
        if self._ahead.pending(name, offset + len(into)):
            return False
        if self._local and self._local.read_cached(name, offset, into):
            meter.current.get().read += len(into)
            return True
        return False

    def gather_cached(self, name: str, memory: "NDArray[Any]", runs: "NDArray[Any]") -> bool:
        """`read_cached` for rows of a file offset, a position in `memory`, and a length."""
        if len(runs) < _MANY_RUNS or "numba" not in sys.modules:
            return all(self.read_cached(name, *piece) for piece in pieces_of(memory, runs))
        if self._ahead.pending(name, int(runs[-1, 0] + runs[-1, 2])):
            return False
        if self._local and self._local.gather_cached(name, memory, runs):
            meter.current.get().read += int(runs[:, 2].sum())
            return True
        return False

    def read_ahead(self, name: str, start: int, end: int) -> None:
        """Have a range brought into the page cache, in its turn. It neither waits nor raises."""
        if self._local and self.is_scheduled and not self.stalled:
            self._ahead.request(name, start, end)

    def windows(self, name: str, limit: int, start: int = 0) -> Iterator[tuple[int, bytes]]:
        """A file as the device holds it, in pieces with their offsets. An absent one is empty."""
        for offset in range(start, start + limit, _WINDOW_BYTES):
            # Most files are small, and a mapping costs only the pages that are used.
            size = min(_WINDOW_BYTES, start + limit - offset)
            window = memoryview(mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE))
            try:
                (count,) = self.read(name, [(offset, window)], direct=True)
            except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
                return
            yield offset, bytes(window[:count])
            if count < len(window):
                return

    def read_file(self, name: str, limit: int, start: int = 0) -> bytes:
        return b"".join(window for _, window in self.windows(name, limit, start))

    def files(self, directory: str) -> Iterator[str]:
        """The full name of every file in a directory, or in one below it; none if it is absent."""
        for name in self._listing(f"{directory}/"):
            inside = self._listing(name) if is_directory(name) else [name]
            yield from (it for it in inside if not is_directory(it))

    def lengths(self, directory: str) -> Iterator[tuple[str, int]]:
        """As `files`, with the length of each."""
        for name, length in self._lengths(f"{directory}/"):
            inside = self._lengths(name) if is_directory(name) else [(name, length)]
            yield from (file for file in inside if not is_directory(file[0]))

    def holds_byte(self, name: str, offset: int) -> bool:
        """Whether a file exists, and reaches beyond this offset. The byte is not verified."""
        try:
            return self.read(name, [(offset, memoryview(bytearray(1)))]) == [1]
        except FileNotFoundError:
            return False

    def entries(self) -> list[str]:
        """The names at the top of the disk."""
        return [name.rstrip("/") for name in self.backend.listing("")]

    def prune(self, directories: Sequence[str]) -> None:
        """Remove these top-level directories, and those in them, where they hold no file."""
        for directory in directories:
            with contextlib.suppress(OSError):
                for name in *filter(is_directory, self._listing(f"{directory}/")), f"{directory}/":
                    self.backend.delete(name)

    def evict(self, name: str) -> None:
        """Drop what is cached of a file."""
        if self._local:
            self._local.evict(name)

    def reserve(self, size: int) -> None:
        """Take this much space, until `RESERVE` is deleted."""
        if self._local:
            self._local.allocate(RESERVE, size)

    def store(self, name: str, parts: Sequence[Buffer]) -> None:
        """Create or replace a file, durably."""
        with self._or_elsewhere(name, 0, parts, Keep.NOTHING):
            self._put(name, parts)
            self._sync_content(name)
        self._sync_entry(name)

    def append(
        self, name: str, offset: int, chunks: Sequence[Sequence[Buffer]], cached: bool
    ) -> None:
        """Add chunks to a segment's file, durably. At offset 0 the file is made anew."""
        if offset and self._local and self._local.length(name) < offset:
            # Appending would hide the gap.
            raise os_error(errno.ESTALE, "a file on it has been cut short")
        parts = [part for chunk in chunks for part in chunk]
        with self._or_elsewhere(name, offset, parts, Keep.BEFORE if offset else Keep.NOTHING):
            if offset or self._local:
                runs, end = [], offset
                for chunk in chunks:
                    runs.append((end, chunk))
                    end += sum(map(len, chunk))
                self._write_runs(name, runs, not offset, cached)
            else:
                self._put(name, parts)
            self._sync_content(name)
        if not offset:
            self._sync_entry(name)

    def fill(self, name: str, pieces: Sequence[tuple[int, Buffer]], is_new: bool) -> None:
        """Write blocks of a file that is being rebuilt. They are not durable before `settle`."""
        runs: list[tuple[int, list[Buffer]]] = []
        end = -1
        for offset, data in pieces:
            if offset != end:
                runs.append((offset, []))
            runs[-1][1].append(data)
            end = offset + len(data)
        self._write_runs(name, runs, is_new, cached=False)

    def try_punching(self) -> None:
        """Set `punches`. It is tried past the end of the owner's note."""
        self.punches = False
        self.punches = self.backend.punch(OWNER, 1 << 20, BLOCK_BYTES)

    def punch(self, name: str, ranges: Iterable[tuple[int, int]]) -> None:
        """Each is an offset and a length. Not durable: what comes back only takes space."""
        with contextlib.suppress(FileNotFoundError):
            for offset, length in ranges:
                self.backend.punch(name, offset, length)
                self._account()

    def begin_extending(self, name: str, offset: int, data: Buffer) -> Descriptor | None:
        """If a file is returned, an `fdatasync` of it does as well as `extend` with no data."""
        file = self._local.append(name, offset, data) if self._local else None
        if file is None:
            self.backend.write(name, [(offset, data)])
        self._account(written=len(data))
        return file

    def extend(self, name: str, offset: int, data: Buffer, is_begun: bool = False) -> None:
        """Add to a file that `store` made, durably, or finish what `begin_extending` began."""
        with self._or_elsewhere(name, offset, [data], Keep.BEFORE):
            if not is_begun:
                self.begin_extending(name, offset, data)
            # RWF_DSYNC would save a call, but not every filesystem obeys it.
            self._sync_content(name)

    def patch(self, name: str, pieces: Sequence[tuple[int, Buffer]]) -> None:
        """Write into a file that may be absent, durably, and leave the rest of it untouched.

        Where a write once failed, a later one can succeed and still not reach the device. So what
        is written into an old file is read back, and if need be the file is made anew. If other
        sectors of it could not be read then, this raises `sparing.CHECK_AGAIN`.
        """
        self.evict(name)
        try:
            is_old = self._write_or_create(name, pieces)
            self._sync_content(name)
            if is_old and self._local and self._local.caches and not self._holds(name, pieces):
                raise os_error(errno.EIO, "it does not keep what is written to it")
        except OSError as error:
            self.write_elsewhere(name, pieces, error, Keep.WHAT_READS)
        self._sync_entry(name)

    def write_elsewhere(
        self, name: str, pieces: Sequence[tuple[int, Buffer]], error: OSError, keep: Keep
    ) -> None:
        """After a write of these pieces has failed: make them durable in a new file of that name.

        Raises the error again, unless bad sectors may be its cause and other ones take the file.
        """
        if not (self._local and self._local.caches and error.errno in sparing.MEDIUM_ERRORS):
            raise error
        try:
            made_up = sparing.rewrite(self._local, name, pieces, keep, self.deadline, self._account)
        except OSError as second:
            raise (second if second.errno in (errno.ENOSPC, errno.EDQUOT) else error) from None
        log.warning("%s refused a write to %s, which was written anew", self.location, name)
        self.errors += 1
        self.measure()
        if made_up:
            raise os_error(sparing.CHECK_AGAIN, "it has bad sectors")

    def recover_fill(self, name: str, error: OSError) -> OSError:
        """Write what there is of a new file elsewhere, after `fill` or `settle` has failed.

        Returns a `sparing.CHECK_AGAIN` if that worked. Otherwise it returns the cause, and deletes
        the file, which a later attempt could take for whole.
        """
        try:
            self.write_elsewhere(name, [], error, Keep.WHAT_READS)
        except OSError as second:
            if second.errno != sparing.CHECK_AGAIN:
                with contextlib.suppress(OSError):
                    self.backend.delete(name)
            return second
        return os_error(sparing.CHECK_AGAIN, "it has bad sectors")

    def settle(self, name: str) -> None:
        """Make a file durable, whoever wrote it, even a process that has since been killed."""
        self._sync_content(name)
        self._sync_entry(name)

    def delete(self, names: Iterable[str]) -> None:
        """Not durable: a file that comes back after a crash is only a leftover."""
        for _ in in_parallel(self.backend.delete, names, 16 if self.backend.remote else 1):
            self._account()

    def delete_durably(self, name: str) -> None:
        self.backend.delete(name)
        self._sync_entry(name)

    def _bring_in(self, name: str, start: int, end: int) -> None:
        if self._local and not self.stalled:
            self._local.read_ahead(name, start, end)
            self.progress_at = time.monotonic()

    def _wait_for_read_ahead(self, name: str, end: int) -> None:
        if done := self._ahead.pending(name, end):
            while not (done.wait(0.1) or self.stalled):
                heartbeat.time[0] = self.scheduler.progress[0]

    def _put(self, name: str, parts: Sequence[Buffer]) -> None:
        self.backend.put(name, parts)
        self.unmeasured_files += 1
        self._account(written=sum(map(len, parts)))

    def _write_runs(
        self, name: str, runs: Sequence[tuple[int, Sequence[Buffer]]], is_new: bool, cached: bool
    ) -> None:
        def counted() -> Iterator[tuple[int, Sequence[Buffer]]]:
            for offset, parts in runs:
                yield offset, parts
                self._account(written=sum(map(len, parts)))

        with self.scheduler:
            if is_new:
                self._put(name, [])
            if self._local:
                self._local.write_runs(name, counted(), cached)
            else:
                pieces = [(offset, b"".join(parts)) for offset, parts in runs]
                self.backend.write(name, pieces)
                self._account(written=sum(len(data) for _, data in pieces))

    def _listing(self, directory: str) -> Sequence[str]:
        try:
            return self.backend.listing(directory)
        except (FileNotFoundError, NotADirectoryError):
            return ()
        finally:
            self._account()

    def _lengths(self, directory: str) -> Iterator[tuple[str, int]]:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            for file in self.backend.lengths(directory):
                self._account()  # Each may have taken a seek.
                yield file
        self._account()

    def _read_device(self, name: str, pieces: Sequence[tuple[int, memoryview]]) -> list[int]:
        return (self._local.read_device if self._local else self.backend.read)(name, pieces)

    def _holds(self, name: str, pieces: Sequence[tuple[int, Buffer]]) -> bool:
        found = [(offset, memoryview(bytearray(len(data)))) for offset, data in pieces]
        self.read(name, found, direct=True)
        return all(it.obj == data for (_, it), (_, data) in zip(found, pieces, strict=True))

    def _write_or_create(self, name: str, pieces: Sequence[tuple[int, Buffer]]) -> bool:
        """Returns whether the file existed."""
        try:
            self.backend.write(name, pieces)
            return True
        except FileNotFoundError:
            self.backend.put(name, [])
            self.backend.write(name, pieces)
            return False
        finally:
            self._account(written=sum(len(data) for _, data in pieces))

    @contextlib.contextmanager
    def _or_elsewhere(
        self, name: str, offset: int, parts: Sequence[Buffer], keep: Keep
    ) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.write_elsewhere(name, [(offset, b"".join(parts))], error, keep)

    def _sync_content(self, name: str) -> None:
        with self.scheduler:
            self.backend.sync(name)
        self._account()
        self._awake_until = time.monotonic() + _AWAKE_SECONDS

    def _sync_entry(self, name: str) -> None:
        directory = posixpath.dirname(name)
        self.backend.sync(directory and f"{directory}/")
        if directory not in self._durable_directories:
            self._sync_entry(directory)
            self._durable_directories.add(directory)

    def _read_sectors(self, name: str, offset: int, into: memoryview) -> int:
        for start in range(0, len(into), BLOCK_BYTES):
            sector = into[start : start + BLOCK_BYTES]
            try:
                (count,) = self._read_device(name, [(offset + start, sector)])
            except OSError:
                self.errors += 1
                sector[:] = os.urandom(len(sector))
            else:
                self._account()
                if count < len(sector):
                    return start + count
        return len(into)

    def _account(self, read: int = 0, written: int = 0) -> None:
        heartbeat.time[0] = self.progress_at = time.monotonic()
        counter = meter.current.get()
        counter.read += read
        counter.written += written
        self.unmeasured += written

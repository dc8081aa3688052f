"""Copying a pool's tree into a directory, around all that is lost or inconsistent."""

import contextlib
import errno
import os
import stat
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

from ..database.extents import Extent
from ..format.packs import PACKED, Pack
from ..fs import limits
from ..fs.filesystem import Filesystem
from ..fs.inodes import ROOT, Inode
from ..fs.snapshots import numbers_in
from ..fs.tree import is_valid_name
from ..pool.pool import Pool
from ..store.packs import Packed
from ..stripes.decoding import Image
from ..stripes.reader import cells_under
from ..stripes.stripe import Stripe
from ..support.errors import PoolError, cause, os_error
from ..support.progress import Progress
from .consistency_repair import LOST_AND_FOUND, numbered
from .inconsistency import Fault, Inconsistency
from .losses import Range, in_packs, merged, places_of, ranges_in
from .salvage_record import Record, source_digest

PARTIAL = b"ldpcfs-partial-"
"""A file has such a name until it is whole."""
_DIRECTORY = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_NOTHING_TO_COPY = {Fault.NO_INODE, Fault.BAD_MODE, Fault.NO_TARGET}
_Faults = dict[int, dict[Fault, list[Range]]]
"""By inode."""


@dataclass
class Visit:
    inode: Inode
    path: bytes
    descriptor: int
    entries: Iterator[tuple[bytes, int]]


class Copier:
    """Everything is created exclusively and relative to its open directory, so no stored name or
    link can lead a write elsewhere. `on_gaps` is told of a file with gaps before it gets its name.
    """

    def __init__(
        self,
        pool: Pool,
        findings: list[Inconsistency],
        progress: Progress,
        on_gaps: Callable[[bytes], None],
        partial: bytes,
        record: Record,
    ) -> None:
        self._progress, self._on_gaps = progress, on_gaps
        self._faults_in = _faults_by_snapshot(pool, findings)
        target = pool.store.snapshots.rollback_target
        self._begin(pool, target.number if target else 0)
        self.gaps: dict[bytes, list[Range]] = {}
        self.notes: list[str] = []
        self.skipped = False
        self._partial, self._record = partial, record
        self._in_lost_and_found: set[bytes] = set()
        self.counts = dict.fromkeys(("copied_files", "copied_bytes", "kept_files"), 0)
        self._done, self._total = 0, pool.store.usage()[0]
        self._image: Image | None = None

    def copy_all(self, destination: str, resuming: bool) -> None:
        self._resuming = resuming
        self._destination, self._root = destination, os.open(destination, _DIRECTORY)
        try:
            self._remove_partial(self._root)
            self._walk(Visit(stand_in(ROOT), b"", os.dup(self._root), self._entries(ROOT)))
            nameless = {Fault.UNREACHABLE, Fault.NO_DIRECTORY, Fault.STRAY_DATA}
            if numbers := [n for n, faults in self._faults.items() if nameless & faults.keys()]:
                self._copy_nameless(numbers)
        finally:
            os.close(self._root)

    def _begin(self, files: Filesystem, snapshot: int) -> None:
        """From now on, copy these: the current files for 0, or else a snapshot's."""
        self._pool, self._store = files, files.store
        self._faults = self._faults_in[snapshot]
        self._first_path: dict[int, bytes] = {}
        self._visited = {ROOT}

    def _walk(self, top: Visit) -> None:
        stack = [top]
        try:
            while stack:
                self._progress("Copying", self._done, self._total)
                self._record.sync_if_due()
                visit = stack[-1]
                entry = next(visit.entries, None)
                if entry is None:
                    if visit is not top:
                        self._set_attributes(visit.inode, visit.path, visit.descriptor)
                    os.close(stack.pop().descriptor)
                elif inner := self._copy_entry(visit, *entry):
                    stack.append(inner)
        finally:
            for visit in stack:
                os.close(visit.descriptor)

    def _copy_entry(self, visit: Visit, name: bytes, number: int) -> Visit | None:
        path, faults = visit.path + b"/" + name, self._faults.get(number, {})
        if not is_valid_name(name) or len(name) > limits.NAME_BYTES or number in self._visited:
            self.notes.append(f"{os.fsdecode(path)} was skipped: its entry is malformed")
            self.skipped = True
            return None
        if faults.keys() & _NOTHING_TO_COPY:
            self.gaps[path] = [it for ranges in faults.values() for it in ranges]
            return None
        try:
            inode = stand_in(number) if Fault.NO_DIRECTORY in faults else self._inode(number)
        except FileNotFoundError:
            return None  # Deleted through a mount while we worked.
        if path.startswith(b"/" + LOST_AND_FOUND):
            self._in_lost_and_found.add(path)
        with self._writing(path):
            if stat.S_ISDIR(inode.mode):
                self._visited.add(number)
                return self._enter(inode, path, visit.descriptor, name)
            self._copy(inode, path, visit.descriptor, name)
        return None

    def _copy_nameless(self, numbers: list[int]) -> None:
        """Into lost+found: what cannot be reached, and data that belongs to no file."""
        with self._writing(b"/" + LOST_AND_FOUND):
            for folder in numbered(LOST_AND_FOUND):
                with contextlib.suppress(FileExistsError):
                    os.mkdir(folder, 0o700, dir_fd=self._root)
                mode = os.lstat(folder, dir_fd=self._root).st_mode
                if stat.S_ISDIR(mode) and mode & stat.S_IRWXU == stat.S_IRWXU:
                    break
            descriptor = os.open(folder, _DIRECTORY, dir_fd=self._root)
            self._remove_partial(descriptor)

        def is_taken(name: bytes) -> bool:
            """What an earlier run put there is about to be kept or written again."""
            if self._resuming:
                return b"/%s/%s" % (folder, name) in self._in_lost_and_found
            return _exists(name, descriptor)

        def free_name(number: int) -> bytes:
            names = numbered(b"#%d" % number)
            name = next(it for it in names if not is_taken(it))
            self._in_lost_and_found.add(b"/%s/%s" % (folder, name))
            self.notes.append(f"inode {number} has data in /{folder.decode()}/{name.decode()}")
            return name

        def entries() -> Iterator[tuple[bytes, int]]:
            for number in numbers:
                faults = self._faults[number]
                cut_off = Fault.UNREACHABLE in faults or Fault.NO_DIRECTORY in faults
                if cut_off and number not in self._visited:
                    yield free_name(number), number
                if stray := faults.get(Fault.STRAY_DATA):
                    name, inode = free_name(number), stand_in(number, stat.S_IFREG | 0o600)
                    path, inode.size = b"/%s/%s" % (folder, name), sum(stray[-1])
                    with self._writing(path):
                        self._copy_file(inode, path, descriptor, name, stray[0][0])

        self._walk(Visit(stand_in(0), b"/" + folder, descriptor, entries()))

    @contextlib.contextmanager
    def _writing(self, path: bytes) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            target = self._destination + os.fsdecode(path)
            raise PoolError(f"cannot write {target}: {cause(error)}") from None

    def _inode(self, number: int) -> Inode:
        with self._store.transaction():
            return replace(self._pool.inodes.get(number))

    def _entries(self, directory: int) -> Iterator[tuple[bytes, int]]:
        after = b""
        while rows := self._pool.tree.list(directory, after, 256):
            yield from ((name, number) for name, number, _ in rows)
            after = rows[-1][0]

    def _enter(self, inode: Inode, path: bytes, parent: int, name: bytes) -> Visit:
        found = self._earlier(parent, name)
        if found and stat.S_ISDIR(found.st_mode):
            with contextlib.suppress(OSError):
                os.chmod(name, 0o700, dir_fd=parent)
        elif path != b"/lost+found" or found or not os.access(name, os.F_OK, dir_fd=parent):
            self._make_way(path, parent, name)
            os.mkdir(name, 0o700, dir_fd=parent)
        descriptor = os.open(name, _DIRECTORY, dir_fd=parent)
        if found:
            self._remove_partial(descriptor)
            with contextlib.suppress(OSError):  # Files that are written again would inherit it.
                os.removexattr(descriptor, "system.posix_acl_default")
        return Visit(inode, path, descriptor, self._entries(inode.number))

    def _first_copy(self, inode: Inode, path: bytes) -> bytes:
        """The path to link to, or this one if the file has not been copied yet."""
        return self._first_path.setdefault(inode.number, path) if inode.links > 1 else path

    def _copy(self, inode: Inode, path: bytes, parent: int, name: bytes) -> None:
        if (first := self._first_copy(inode, path)) != path:
            if first in self.gaps:
                self._on_gaps(path)
            source = source_digest(inode, self.gaps.get(first, ()))
            self._make_way(path, parent, name, source if first in self.gaps else None)
            with contextlib.suppress(OSError):  # Then a copy will have to do.
                os.link(
                    first[1:], name, src_dir_fd=self._root, dst_dir_fd=parent, follow_symlinks=False
                )
                if first in self.gaps:
                    self.gaps[path] = self.gaps[first]
                self._note_copied(path, os.lstat(name, dir_fd=parent), source)
                return
        if stat.S_ISREG(inode.mode):
            self._copy_file(inode, path, parent, name)
            if stray := self._faults.get(inode.number, {}).get(Fault.STRAY_DATA):
                self.gaps.setdefault(path, []).extend(stray)
            return
        self._make_way(path, parent, name)
        if stat.S_ISLNK(inode.mode):
            os.symlink(self._pool.attributes.target(inode.number), name, dir_fd=parent)
        else:
            try:
                os.mknod(name, stat.S_IFMT(inode.mode) | 0o600, inode.device, dir_fd=parent)
            except PermissionError:
                self.notes.append(f"{os.fsdecode(path)} was skipped: only root can make a device")
                return
        self._set_attributes(inode, path, b"/proc/self/fd/%d/%s" % (parent, name))
        self._note_copied(path, os.lstat(name, dir_fd=parent), source_digest(inode))

    def _copy_file(
        self, inode: Inode, path: bytes, parent: int, name: bytes, start: int = 0
    ) -> None:
        # A file with gaps is always read again: a disk may have come back.
        if (
            (found := self._earlier(parent, name))
            and self._record.is_durable(path, found)
            and self._record.source_of(path, found) == source_digest(inode)
        ):
            self.counts["kept_files"] += 1
            self._done += min(found.st_size, found.st_blocks * 512)
            return
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        descriptor = os.open(self._partial, flags, 0o600, dir_fd=parent)
        try:
            with open(descriptor, "wb") as file:
                for offset, data in self._content(inode, path, start):
                    file.seek(offset)
                    self.counts["copied_bytes"] += file.write(data)
                file.truncate(inode.size)
                self._set_attributes(inode, path, descriptor)
            source = source_digest(inode, self.gaps.get(path, ()))
            self._make_way(path, parent, name, source if path in self.gaps else None)
            if _exists(name, parent):  # The destination may not tell upper case from lower.
                raise os_error(errno.EEXIST)
            if path in self.gaps:
                self._on_gaps(path)
            self._note_copied(path, os.lstat(self._partial, dir_fd=parent), source)
            os.rename(self._partial, name, src_dir_fd=parent, dst_dir_fd=parent)
        except BaseException:
            with contextlib.suppress(OSError):
                os.unlink(self._partial, dir_fd=parent)
            raise

    def _note_copied(self, path: bytes, written: os.stat_result, source: bytes) -> None:
        self._record.add(path, written, source)
        self.counts["copied_files"] += 1

    def _earlier(self, parent: int, name: bytes) -> os.stat_result | None:
        return os.lstat(name, dir_fd=parent) if self._resuming and _exists(name, parent) else None

    def _remove_partial(self, directory: int) -> None:
        if self._earlier(directory, self._partial):
            os.unlink(self._partial, dir_fd=directory)

    def _make_way(self, path: bytes, parent: int, name: bytes, only: bytes | None = None) -> None:
        """Delete what an earlier run wrote here, and set anything else aside.

        A copy with gaps takes the place of `only` its like, since another may hold more.
        """
        if not (found := self._earlier(parent, name)):
            return
        if (source := self._record.source_of(path, found)) and only in (None, source):
            os.unlink(name, dir_fd=parent)
            return
        names = numbered(name[: limits.NAME_BYTES - 32] + b".ldpcfs-earlier")
        aside = next(it for it in names if not _exists(it, parent))
        os.rename(name, aside, src_dir_fd=parent, dst_dir_fd=parent)
        self.notes.append(f"what was at {os.fsdecode(path)} is now called {os.fsdecode(aside)}")

    def _content(self, inode: Inode, path: bytes, start: int) -> Iterator[tuple[int, memoryview]]:
        faults = self._faults.get(inode.number, {})
        untrusted = merged([it for f in faults if f is not Fault.STRAY_DATA for it in faults[f]])
        for offset, length in untrusted[bisect_right(untrusted, start, key=sum) :]:
            if offset < inode.size:
                yield from self._between(inode.number, path, start, offset)
                self.gaps.setdefault(path, []).append((offset, length))
                start = offset + length
        yield from self._between(inode.number, path, start, inode.size)

    def _between(
        self, number: int, path: bytes, start: int, end: int
    ) -> Iterator[tuple[int, memoryview]]:
        while start < end:
            with self._store.transaction():
                extents = self._store.data.extents_from(number, start, 1)
                if not extents or extents[0][0] >= end:
                    return
                start, stop = max(start, extents[0][0]), min(sum(extents[0][:2]), end)
                located = self._store.data.locate(number, start, stop - start)
            if not located:  # The extent is empty.
                start += 1
                continue
            extent, source = located[0]
            data = memoryview(bytearray(extent[1]))
            try:
                self._store.data.read(number, start, data, located)
            except OSError:
                if isinstance(source, Packed):
                    yield from self._block_by_block(number, path, extent, source.pack)
                else:
                    assert isinstance(source, Stripe)
                    yield from self._around_gaps(path, extent, source)
            else:
                yield start, data
            start += len(data)
            self._done += len(data)
            self._progress("Copying", self._done, self._total)

    def _block_by_block(
        self, number: int, path: bytes, extent: Extent, pack: Pack
    ) -> Iterator[tuple[int, memoryview]]:
        start, length, _, position = extent
        cuts = [start + it - position for it in pack.starts if position < it < position + length]
        for low, high in pairwise([start, *cuts, start + length]):
            try:
                with self._store.transaction():
                    located = self._store.data.locate(number, low, high - low)
                self._store.data.read(
                    number, low, data := memoryview(bytearray(high - low)), located
                )
            except OSError:
                self.gaps.setdefault(path, []).append((low, high - low))
            else:
                yield low, data

    def _around_gaps(
        self, path: bytes, extent: Extent, stripe: Stripe
    ) -> Iterator[tuple[int, memoryview]]:
        start, length, _, position = extent
        if self._image is None or self._image.stripe is not stripe:
            self._image = Image(stripe, self._store.stripes.disks_of(stripe))
        lost = self._image.recover(cells_under(stripe, [(position, length)]))
        for offset, size in ranges_in(lost, position, length):
            self.gaps.setdefault(path, []).append((start + offset, size))
        for offset, size in ranges_in(~lost, position, length):
            yield start + offset, self._image.bytes_at(position + offset, size)

    def _set_attributes(self, inode: Inode, path: bytes, target: int | bytes) -> None:
        """Best effort: the destination may be a filesystem that keeps none of these."""
        follow, mode = isinstance(target, int), stat.S_IMODE(inode.mode)
        try:
            os.chown(target, inode.uid, inode.gid, follow_symlinks=follow)
        except OSError:
            mode &= ~(stat.S_ISUID | stat.S_ISGID)
        try:
            for name in self._pool.attributes.names(inode.number) if inode.attribute_bytes else ():
                value = self._pool.attributes.get(inode.number, name) or b""
                os.setxattr(target, name, value, follow_symlinks=follow)
        except OSError as error:
            self.notes.append(f"{os.fsdecode(path)} lacks some attributes: {cause(error)}")
        with contextlib.suppress(OSError):
            os.utime(target, ns=(inode.atime, inode.mtime), follow_symlinks=follow)
            if not stat.S_ISLNK(inode.mode):
                os.chmod(target, mode)


def _faults_by_snapshot(pool: Pool, findings: list[Inconsistency]) -> dict[int, _Faults]:
    faults: dict[int, _Faults] = defaultdict(lambda: defaultdict(dict))
    for it in findings:
        faults[it.snapshot][it.inode][it.fault] = it.ranges
    stored = [part for ranges in faults[0].pop(PACKED, {}).values() for part in ranges]
    for extent in in_packs(pool, stored):
        for node, ranges in places_of(pool, extent):
            snapshot, inode = numbers_in(node)
            faults[snapshot][inode].setdefault(Fault.NO_BLOCKS, []).extend(ranges)
    return faults


def stand_in(number: int, mode: int = stat.S_IFDIR | 0o700) -> Inode:
    return Inode(number, mode, os.getuid(), os.getgid(), 1, 0, 0, 0, 0, 0, 0, 0)


def _exists(name: bytes, directory: int) -> bool:
    return os.access(name, os.F_OK, dir_fd=directory, follow_symlinks=False)

"""Copying out of a pool all that can be read or decoded, without FUSE."""

import contextlib
import json
import os
import stat
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count

from ..disks.linux import sync_filesystem
from ..errors import PoolError, cause
from ..fs.inodes import ROOT, Inode
from ..fs.tree import is_valid_name
from ..pool import Pool
from ..store.extents import Extent
from ..stripes.image import Image
from ..stripes.reader import cells_under
from ..stripes.stripe import Stripe
from ..support.mounts import is_within
from ..turns import Progress
from .health import Health, Report
from .losses import Range, describe, ranges_in

_DIRECTORY = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW


@dataclass
class _Visit:
    inode: Inode
    path: bytes
    descriptor: int
    entries: Iterator[tuple[bytes, int]]


def salvage(pool: Pool, destination: str, progress: Progress) -> Report:
    """Holes stay holes, and so do lost ranges. A list of those is written beside the files."""
    _prepare(pool, destination)
    copier = _Copier(pool, progress)
    copier.copy_tree(destination)
    health = Health(pool).assess()
    health.notes += copier.notes
    report = health.report() | {"lost": describe(copier.gaps.items()), "gap_list": None}
    if report["lost"]:
        candidates = (f"{destination}/ldpcfs-gaps{f'.{n}' if n else ''}.json" for n in count())
        gap_list = report["gap_list"] = next(it for it in candidates if not os.path.lexists(it))
        with open(gap_list, "x") as file:
            json.dump({"lost": report["lost"]}, file, indent=1)
    if report["lost"] or copier.skipped:
        report["state"] = "lost"
    elif report["state"] == "lost" and not pool.rolled_back:
        report["state"] = "degraded"
    sync_filesystem(destination)  # The copy may be the only one left.
    return report


def _prepare(pool: Pool, destination: str) -> None:
    for place in filter(
        None, [pool.members.owner.mount_point, *(it.location for it in pool.members)]
    ):
        if is_within(destination, os.path.realpath(place)):
            raise PoolError(f"{destination} is inside {place}; salvage to somewhere else")
    try:
        os.makedirs(destination, exist_ok=True)
        if set(os.listdir(destination)) - {"lost+found"}:
            raise PoolError(f"{destination} is not empty; nothing was overwritten")
    except OSError as error:
        raise PoolError(f"cannot use {destination}: {cause(error)}") from None


class _Copier:
    """Everything is created exclusively and relative to its open directory, so no stored name or
    link can lead a write elsewhere.
    """

    def __init__(self, pool: Pool, progress: Progress) -> None:
        self._pool, self._store, self._progress = pool, pool.store, progress
        self.gaps: dict[bytes, list[Range]] = {}
        self.notes: list[str] = []
        self.skipped = False
        self._first_path: dict[int, bytes] = {}
        self._done, self._total = 0, pool.usage()[0]
        self._image: Image | None = None

    def copy_tree(self, destination: str) -> None:
        self._root = os.open(destination, _DIRECTORY)
        stack = [_Visit(self._inode(ROOT), b"", self._root, self._entries(ROOT))]
        visited = {ROOT}
        try:
            while stack:
                visit = stack[-1]
                entry = next(visit.entries, None)
                if entry is None:
                    if visit.path:
                        self._set_attributes(visit.inode, visit.path, visit.descriptor)
                    os.close(stack.pop().descriptor)
                    continue
                name, number = entry
                path = visit.path + b"/" + name
                if not is_valid_name(name) or number in visited:
                    self.notes.append(f"{os.fsdecode(path)} was skipped: its entry is malformed")
                    self.skipped = True
                    continue
                try:
                    inode = self._inode(number)
                except FileNotFoundError:
                    continue  # Deleted through a mount while we worked.
                try:
                    if stat.S_ISDIR(inode.mode):
                        visited.add(number)
                        stack.append(self._enter(inode, path, visit.descriptor, name))
                    else:
                        self._copy(inode, path, visit.descriptor, name)
                except OSError as error:
                    target = destination + os.fsdecode(path)
                    raise PoolError(f"cannot write {target}: {cause(error)}") from None
        finally:
            for visit in stack:
                os.close(visit.descriptor)

    def _inode(self, number: int) -> Inode:
        with self._store.lock:
            return replace(self._pool.inodes.get(number))

    def _entries(self, directory: int) -> Iterator[tuple[bytes, int]]:
        after = b""
        while rows := self._pool.tree.list(directory, after, 256):
            yield from ((name, number) for name, number, _ in rows)
            after = rows[-1][0]

    def _enter(self, inode: Inode, path: bytes, parent: int, name: bytes) -> _Visit:
        if path != b"/lost+found" or not os.access(name, os.F_OK, dir_fd=parent):
            os.mkdir(name, 0o700, dir_fd=parent)
        descriptor = os.open(name, _DIRECTORY, dir_fd=parent)
        return _Visit(inode, path, descriptor, self._entries(inode.number))

    def _copy(self, inode: Inode, path: bytes, parent: int, name: bytes) -> None:
        if inode.links > 1 and (first := self._first_path.setdefault(inode.number, path)) != path:
            with contextlib.suppress(OSError):  # Then a copy will have to do.
                os.link(
                    first[1:], name, src_dir_fd=self._root, dst_dir_fd=parent, follow_symlinks=False
                )
                if first in self.gaps:
                    self.gaps[path] = self.gaps[first]
                return
        if stat.S_ISREG(inode.mode):
            descriptor = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=parent)
            with open(descriptor, "wb") as file:
                for start, data in self._content(inode, path):
                    file.seek(start)
                    file.write(data)
                file.truncate(inode.size)
                self._set_attributes(inode, path, descriptor)
            return
        if stat.S_ISLNK(inode.mode):
            os.symlink(self._pool.attributes.target(inode.number), name, dir_fd=parent)
        else:
            try:
                os.mknod(name, stat.S_IFMT(inode.mode) | 0o600, inode.device, dir_fd=parent)
            except PermissionError:
                self.notes.append(f"{os.fsdecode(path)} was skipped: only root can make a device")
                return
        self._set_attributes(inode, path, b"/proc/self/fd/%d/%s" % (parent, name))

    def _content(self, inode: Inode, path: bytes) -> Iterator[tuple[int, memoryview]]:
        start = 0
        while True:
            with self._store.lock:
                extents = self._store.extents.following(inode.number, start, 1)
                if not extents:
                    return
                start = max(start, extents[0][0])
                located = self._store.locate(inode.number, start, sum(extents[0][:2]) - start)
            extent, source = located[0]
            data = memoryview(bytearray(extent[1]))
            try:
                self._store.read(inode.number, start, data, located)
                yield start, data
            except OSError:
                assert isinstance(source, Stripe)
                yield from self._around_gaps(path, extent, source)
            start += len(data)
            self._done += len(data)
            self._progress("Copying", self._done, self._total)

    def _around_gaps(
        self, path: bytes, extent: Extent, stripe: Stripe
    ) -> Iterator[tuple[int, memoryview]]:
        start, length, _, position = extent
        if self._image is None or self._image.stripe is not stripe:
            self._image = Image(stripe, self._store.reader.drives(stripe))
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
            for name in self._pool.attributes.names(inode.number):
                value = self._pool.attributes.get(inode.number, name) or b""
                os.setxattr(target, name, value, follow_symlinks=follow)
        except OSError as error:
            self.notes.append(f"{os.fsdecode(path)} lacks some attributes: {cause(error)}")
        with contextlib.suppress(OSError):
            os.utime(target, ns=(inode.atime, inode.mtime), follow_symlinks=follow)
            if not stat.S_ISLNK(inode.mode):
                os.chmod(target, mode)

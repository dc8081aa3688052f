"""libfuse's path-based callbacks, translated to the inode-based filesystem."""

import errno
import os
import stat
from collections.abc import Callable, Iterable
from itertools import count
from time import time_ns
from typing import Any

from ..errors import os_error
from ..fs import limits
from ..fs.attributes import CAPABILITY
from ..fs.inodes import ROOT
from ..fs.tree import EXCHANGE
from ..pool import Pool
from .binding import MEMORY, Binding, Stat, caller, file_at, stat_packer, statvfs_at, times_at
from .coherence import Coherence, Entry, Handle
from .hiding import PREFIX, Hiding
from .listing import Listing

_BLOCK = 4096
_SECOND = 10**9
_SET_ID = stat.S_ISUID | stat.S_ISGID
_UNCHANGED_ID = 2**32 - 1
_UTIME_NOW, _UTIME_OMIT = 2**30 - 1, 2**30 - 2
_KEEP_SIZE, _PUNCH_HOLE, _ZERO_RANGE = 0x01, 0x02, 0x10
_fill_stat = stat_packer(
    *("st_ino", "st_mode", "st_nlink", "st_uid", "st_gid", "st_rdev", "st_size", "st_blksize"),
    *("st_blocks", "st_atimespec", "st_mtimespec", "st_ctimespec"),
)

CHANGE_NAMES = ("create", "mknod", "mkdir", "symlink", "link", "unlink", "rmdir", "rename")
CHANGE_FILES = (
    *("write", "truncate", "fallocate", "chmod", "chown", "utimens", "setxattr", "removexattr"),
)


class Adapter(Binding):
    """The kernel checks permissions. A callback that is given a handle gets no path."""

    def __init__(self, pool: Pool, on_start: Callable[[], None], synced: Iterable[str]) -> None:
        """The callbacks named in `synced` return only once their change is durable."""
        self._pool, self._on_start, self._lock = pool, on_start, pool.store.lock
        self._tree, self._files, self._attributes = pool.tree, pool.files, pool.attributes
        self._inodes = pool.inodes
        self._coherence, self._hiding = Coherence(pool, self.invalidate), Hiding(pool)
        self._handles = self._coherence.handles
        self._listings: dict[int, Listing] = {}
        self._handle_numbers = count(1)
        for name in synced:
            setattr(self, name, self._then_sync(getattr(self, name)))

    def started(self) -> None:
        self._on_start()

    def getattr(self, path: bytes | None, buffer: int, info: int) -> int:
        with self._lock:
            number, entry = self._find(path, info)
            if not number:
                if entry[1].startswith(PREFIX):
                    self._hiding.probed(caller())
                return -errno.ENOENT
            inode = self._inodes.get(number)
            links, device, size, allocated = inode.links, inode.device, inode.size, inode.allocated
            if stat.S_ISDIR(inode.mode):
                device, size, allocated = 0, _BLOCK, _BLOCK
            elif links > 1 or number in self._coherence.watched:
                self._coherence.seen(number, entry)
                links += bool(links) and entry[1] in self._hiding.numbers  # libfuse takes one off.
            blocks = -(-allocated // _BLOCK) * 8
            values = number, inode.mode, links, inode.uid, inode.gid, device, size, _BLOCK, blocks
            times = divmod(inode.atime, _SECOND) + divmod(inode.mtime, _SECOND)
            _fill_stat(buffer, values + times + divmod(inode.ctime, _SECOND))
        return 0

    def statfs(self, path: bytes, buffer: int) -> None:
        used, free = self._pool.usage()
        result = statvfs_at(buffer)
        result.f_bsize = result.f_frsize = _BLOCK
        result.f_bfree = result.f_bavail = result.f_ffree = result.f_favail = free // _BLOCK
        result.f_blocks = -(-used // _BLOCK) + free // _BLOCK
        result.f_files = self._inodes.count + free // _BLOCK
        result.f_namemax = limits.NAME_BYTES

    def mknod(self, path: bytes, mode: int, device: int) -> None:
        self._make(path, mode, device)

    def mkdir(self, path: bytes, mode: int) -> None:
        self._make(path, stat.S_IFDIR | mode)

    def symlink(self, target: bytes, path: bytes) -> None:
        user = caller()
        self._tree.symlink(*self._tree.split(path), target, user.uid, user.gid)

    def readlink(self, path: bytes, buffer: int, size: int) -> None:
        target = self._attributes.target(self._existing(path)[0])[: size - 1] + b"\0"
        _give(target, buffer, size)

    def link(self, old: bytes, new: bytes) -> None:
        number, entry = self._existing(old)
        self._tree.link(number, *self._tree.split(new))
        self._coherence.seen(number, entry)
        self._coherence.changed(number, None)

    def unlink(self, path: bytes) -> None:
        entry = self._tree.split(path)
        if not self._hiding.numbers.pop(entry[1], 0):
            number = self._tree.remove(*entry)
            if number in self._coherence.watched:
                self._coherence.changed(number, entry)

    def rmdir(self, path: bytes) -> None:
        self._tree.remove(*self._tree.split(path), directory=True)

    def rename(self, old_path: bytes, new_path: bytes, flags: int) -> None:
        with self._lock:
            old, new = self._tree.split(old_path), self._tree.split(new_path)
            moved, other = self._hiding.rename(caller(), old, new, flags)
            if not self._inodes.open_counts.keys().isdisjoint((moved, other)):
                self._coherence.renamed({old: new, new: old} if flags == EXCHANGE else {old: new})
        # libfuse moves its own nodes only after we return, so some paths may be missed this time.
        for number, before, after in (moved, old, new), (other, new, old):
            if number in self._coherence.watched:
                self._coherence.changed(number, before, surely=False)
                self._coherence.seen(number, after)

    def chmod(self, path: bytes | None, mode: int, info: int) -> None:
        self._change(path, info, self._attributes.chmod, mode)

    def chown(self, path: bytes | None, uid: int, gid: int, info: int) -> None:
        ids = (None if value == _UNCHANGED_ID else value for value in (uid, gid))
        self._change(path, info, self._attributes.chown, *ids)

    def utimens(self, path: bytes | None, times: int, info: int) -> None:
        special = {_UTIME_NOW: time_ns(), _UTIME_OMIT: None}
        pair = times_at(times).actime, times_at(times).modtime
        values = (special.get(it.tv_nsec, it.tv_sec * _SECOND + it.tv_nsec) for it in pair)
        self._change(path, info, self._attributes.set_times, *values)

    def truncate(self, path: bytes | None, size: int, info: int) -> None:
        self._change(path, info, self._files.truncate, size, content=True)

    def fallocate(self, path: None, mode: int, start: int, length: int, info: int) -> None:
        grow = not mode & _KEEP_SIZE
        if mode & ~_KEEP_SIZE in (_PUNCH_HOLE, _ZERO_RANGE):
            self._change(path, info, self._files.punch, start, length, grow, content=True)
        elif mode & ~_KEEP_SIZE == 0:
            self._change(
                path, info, self._files.allocate, start, length, grow, self._pool.usage()[1]
            )
        else:
            raise os_error(errno.EOPNOTSUPP)

    def getxattr(self, path: bytes, name: bytes, buffer: int, size: int) -> int:
        if name == CAPABILITY and not self._attributes.any_capability:
            return -errno.ENODATA
        with self._lock:
            value = self._attributes.get(self._existing(path)[0], name)
        return -errno.ENODATA if value is None else _give(value, buffer, size)

    def listxattr(self, path: bytes, buffer: int, size: int) -> int:
        names = self._attributes.names(self._existing(path)[0])
        visible = (it for it in names if not it.startswith(b"trusted.") or caller().uid == 0)
        return _give(b"".join(name + b"\0" for name in visible), buffer, size)

    def setxattr(self, path: bytes, name: bytes, value: int, size: int, flags: int) -> None:
        data = bytes(MEMORY[value : value + size]) if size else b""
        self._change(path, None, self._attributes.set, name, data, flags)

    def removexattr(self, path: bytes, name: bytes) -> None:
        self._change(path, None, self._attributes.remove, name)

    def create(self, path: bytes, mode: int, info: int) -> None:
        file = file_at(info)
        # Bypassing the page cache saves a copy and a request for each write. A descriptor that
        # cannot read cannot be mapped either, so it loses nothing by that.
        direct = file.flags & os.O_ACCMODE == os.O_WRONLY
        with self._lock:
            number, entry = self._make(path, stat.S_IFREG | mode)
            self._coherence.open(number, entry, file, direct)

    def open(self, path: bytes, info: int) -> None:
        with self._lock:
            if file_at(info).flags & os.O_ACCMODE != os.O_RDONLY:
                self._pool.store.check_writable()
            self._coherence.open(*self._existing(path), file_at(info))

    def release(self, path: None, info: int) -> None:
        self._coherence.release(file_at(info).fh)

    def read(self, path: None, buffer: int, size: int, start: int, info: int) -> int:
        return self._files.read(
            self._handles[file_at(info).fh].number, start, MEMORY[buffer : buffer + size]
        )

    def write(self, path: None, buffer: int, size: int, start: int, info: int) -> int:
        file, coherence = file_at(info), self._coherence
        handle = self._handles[file.fh]
        number = handle.number
        if handle.direct:
            with self._lock:
                inode = self._inodes.get(number)
            # The kernel does this for writes through its cache.
            if inode.mode & _SET_ID or inode.attribute_bytes:
                self._drop_privileges(handle)
        # The kernel's idea of the end is stale if the file has grown through another name.
        append = number in coherence.watched and file.flags & os.O_APPEND
        written = self._files.write(
            number, None if append else start, MEMORY[buffer : buffer + size]
        )
        if number in coherence.watched:
            coherence.changed(number, handle.entry, content=True, direct=handle.direct)
            with self._lock:
                if append and self._inodes.get(number).size != start + written:
                    coherence.invalidate({handle.entry})
        # The kernel follows a write through its cache with an fsync. For others it only tells us.
        if file.flags & os.O_DSYNC and (handle.direct or file.flags & os.O_DIRECT):
            self._pool.sync()
        return written

    def lseek(self, path: bytes, start: int, whence: int, info: int) -> int:
        if whence not in (os.SEEK_DATA, os.SEEK_HOLE):
            return -errno.EINVAL
        return self._files.seek(self._existing(path, info)[0], start, whence == os.SEEK_DATA)

    def fsync(self, path: None, data_only: int, info: int) -> None:
        with self._lock:
            self._pool.store.fence.release(caller().pid)
        self._pool.sync()

    fsyncdir = fsync

    def opendir(self, path: bytes, info: int) -> None:
        file_at(info).fh = handle = next(self._handle_numbers)
        self._listings[handle] = Listing(self._pool, self._existing(path)[0])

    def readdir(self, path: None, buffer: int, add: Any, cookie: int, info: int, _: int) -> None:
        status = Stat()
        for name, status.st_ino, status.st_mode, after in self._listings[file_at(info).fh].after(
            cookie
        ):
            if add(buffer, name, status, after, 0):
                return

    def releasedir(self, path: None, info: int) -> None:
        del self._listings[file_at(info).fh]

    def _then_sync(self, callback: Callable[..., int | None]) -> Callable[..., int | None]:
        def synced(*arguments: Any) -> int | None:
            result = callback(*arguments)
            self.fsync(None, 0, 0)
            return result

        return synced

    def _find(self, path: bytes | None, info: int | None) -> tuple[int, Entry]:
        """Under the lock: the inode, or 0, and the name by which it was reached."""
        if info:
            handle = self._handles[file_at(info).fh]
            return handle.number, handle.entry
        assert path is not None
        entry = self._tree.split(path)
        if not entry[1]:
            return ROOT, entry
        return self._hiding.numbers.get(entry[1]) or self._tree.find(*entry), entry

    def _existing(self, path: bytes | None, info: int | None = None) -> tuple[int, Entry]:
        with self._lock:
            found = self._find(path, info)
        if not found[0]:
            raise os_error(errno.ENOENT)
        return found

    def _make(self, path: bytes, mode: int, device: int = 0) -> tuple[int, Entry]:
        user, entry = caller(), self._tree.split(path)
        return self._tree.make(*entry, mode, user.uid, user.gid, device), entry

    def _drop_privileges(self, handle: Handle) -> None:
        if self._attributes.drop_privileges(handle.number, caller().uid != 0):
            self._coherence.seen(handle.number, handle.entry)
            self._coherence.changed(handle.number, None)

    def _change(
        self,
        path: bytes | None,
        info: int | None,
        change: Callable[..., None],
        *values: Any,
        content: bool = False,
    ) -> None:
        number, entry = self._existing(path, info)
        change(number, *values)
        self._coherence.changed(number, entry, content)


def _give(value: bytes, buffer: int, size: int) -> int:
    if size and value:
        if len(value) > size:
            return -errno.ERANGE
        MEMORY[buffer : buffer + len(value)] = value
    return len(value)

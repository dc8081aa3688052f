"""libfuse's low-level callbacks, each a call to the filesystem and a reply.

Our inode numbers are the kernel's node ids, and those from `IN_SNAPSHOT` on are of snapshots. The
kernel checks permissions and keeps the locks.
"""

import ctypes
import errno
import logging
import mmap
import os
import stat
from collections.abc import Callable, Sequence
from functools import partial

from ..fs import acl, limits
from ..fs.attributes import SELINUX
from ..fs.files import PAGE_BYTES, page_start
from ..fs.inodes import IN_SNAPSHOT, ROOT, Inode
from ..fs.snapshot_nodes import SnapshotNodes
from ..fs.snapshots import DIRECTORY, Change
from ..pool.pool import Pool
from ..support.errors import os_error
from ..support.mounts import device_at, is_read_only
from . import libfuse
from .binding import LARGEST_REQUEST_BYTES, Binding
from .callers import caller, keeps_set_id, may_write_synchronously, mode_after_change
from .directories import ENTRY_BYTES, pack_entries
from .invalidation import Invalidation
from .kernels import may_keep_refused_bytes, may_skip_open
from .libfuse import (
    ENTRY,
    FILE,
    FORGET,
    LOCK_OWNER,
    MEMORY,
    reply_attributes,
    reply_bytes,
    reply_entry,
    reply_error,
    reply_none,
    reply_write,
)
from .options import MountOptions
from .seeking import Seeking
from .struct_stat import BLOCK, changes_at, status_of

log = logging.getLogger(__name__)
_CACHE_SECONDS = 86400.0
_KEEP_SIZE, _PUNCH_HOLE, _ZERO_RANGE = 0x01, 0x02, 0x10
_SMALL_REPLY_BYTES = 32 << 10
_LARGEST_COPY_BYTES = 1 << 31
"""The reply has 32 bits."""
_WANTED = (
    libfuse.ASYNC_READ
    | libfuse.PARALLEL_DIROPS
    | libfuse.EXPORT_SUPPORT
    | libfuse.DONT_MASK
    | libfuse.READDIRPLUS
)
"""Not ASYNC_DIO: a kernel may then keep the old pages that were read during a direct write."""


class Adapter(Binding):
    def __init__(self, pool: Pool, options: MountOptions, on_start: Callable[[], None]) -> None:
        self._pool, self._on_start = pool, on_start
        self.on_failed_read: Callable[[int, int, int], None] = lambda inode, start, length: None
        self._nodes, self._tree = pool.nodes, pool.tree
        self._files, self._attributes = pool.files, pool.attributes
        self._snapshots = SnapshotNodes(pool, pool.snapshots)
        self._syncs_all = options.syncs_all
        self._syncs_names = options.syncs_all or options.syncs_names
        # With `allow_root` it is libfuse that turns others away, so their requests must reach it.
        self._trusts_kernel = "allow_root" not in options.for_fuse
        self._seconds = _CACHE_SECONDS if self._trusts_kernel else 0.0
        self._absent = ENTRY.pack(0, 0, b"", 0, self._seconds)
        self._offered = 0
        self._buffers: list[tuple[memoryview, int]] = []
        self._invalidation = Invalidation(self)
        self._seeking = Seeking(self)
        self._warnings: list[str] = []
        self._losing_set_id: set[int] = set()
        pool.inodes.on_repair = self._invalidation.changed
        pool.snapshots.on_change = self._snapshots_changed
        # Told that SELinux is not supported, `ls -l` stops asking each file for its label.
        self._if_unused = dict.fromkeys(pool.attributes.unused, errno.ENODATA)
        self._if_unused[SELINUX] = errno.EOPNOTSUPP
        if not pool.attributes.has_acls:
            self._if_unused |= dict.fromkeys(acl.NAMES, errno.EOPNOTSUPP)

    def started(self, offered: int) -> int:
        self._offered = offered if self._trusts_kernel else 0
        if not may_skip_open(os.uname().release):
            self._offered &= ~libfuse.NO_OPEN
        point = self._pool.members.owner.mount_point
        self._pool.read_only_checks.append(partial(is_read_only, device_at(point), point))
        self._log_warnings()
        self._on_start()
        acls = libfuse.POSIX_ACL if self._attributes.has_acls else 0
        return _WANTED | acls | self._offered & libfuse.CACHE_SYMLINKS

    def ending(self) -> None:
        self._invalidation.end()

    def lookup(self, request: int, parent: int, name: bytes) -> None:
        inode = (self._nodes if parent < IN_SNAPSHOT else self._snapshots).lookup(parent, name)
        if not inode and parent == ROOT:
            inode = self._snapshots.in_root(name)
        reply_entry(request, self._entry(inode) if inode else self._absent)

    def forget(self, request: int, number: int, count: int) -> None:
        reply_none(request)
        self._snapshots.forget(((number, count),))

    def forget_multi(self, request: int, count: int, pairs: int) -> None:
        reply_none(request)
        self._snapshots.forget(FORGET.iter_unpack(MEMORY[pairs : pairs + count * FORGET.size]))

    def getattr(self, request: int, number: int) -> None:
        inode = self._nodes.status(number) if number < IN_SNAPSHOT else self._snapshots.get(number)
        reply_attributes(request, status_of(inode), self._seconds)

    def setattr(self, request: int, number: int, status: int, wanted: int) -> None:
        size, mode, owner, times = changes_at(status, wanted)
        if size is not None or times == (None, None):
            inode = self._nodes.get(number)
            is_empty = (size, mode, *owner) == (None,) * 4
            mode = mode_after_change(request, inode, mode)
            if is_empty and mode is not None and caller(request)[0] != inode.uid:
                # A write may follow. But anyone can send the same, with `chown(path, -1, -1)`.
                self._losing_set_id.add(number)
                mode = None
        inode = self._nodes.change(number, size, mode, owner, times)
        if self._syncs_all:
            self._sync((number, None))
        self._nodes.told(number)
        reply_attributes(request, status_of(inode), self._seconds)

    def statfs(self, request: int) -> None:
        used, free = self._pool.store.usage()
        free //= BLOCK
        blocks = -(-used // BLOCK) + free, free, free
        files = self._pool.inodes.count + free, free, free
        answer = libfuse.STATVFS.pack(BLOCK, BLOCK, *blocks, *files, limits.NAME_BYTES)
        libfuse.reply_statfs(request, answer)

    def mknod(self, request: int, parent: int, name: bytes, mode: int, device: int) -> None:
        uid, gid, _, umask = caller(request)
        inode = self._nodes.make(parent, name, mode, uid, gid, device, umask)
        self._reply_new(request, parent, name, inode)

    def mkdir(self, request: int, parent: int, name: bytes, mode: int) -> None:
        self.mknod(request, parent, name, stat.S_IFDIR | mode, 0)

    def symlink(self, request: int, target: bytes, parent: int, name: bytes) -> None:
        inode = self._nodes.symlink(parent, name, target, *caller(request)[:2])
        self._reply_new(request, parent, name, inode)

    def link(self, request: int, number: int, parent: int, name: bytes) -> None:
        self._reply_new(request, parent, name, self._nodes.link(number, parent, name))

    def readlink(self, request: int, number: int) -> None:
        target = (self._attributes if number < IN_SNAPSHOT else self._snapshots).target(number)
        reply_bytes(request, target, len(target))

    def unlink(self, request: int, parent: int, name: bytes, directory: bool = False) -> None:
        number = self._tree.remove(parent, name, directory)
        self._names_changed((parent, name), (number, None))
        reply_error(request, 0)

    def rmdir(self, request: int, parent: int, name: bytes) -> None:
        self.unlink(request, parent, name, True)

    def rename(
        self, request: int, parent: int, name: bytes, new_parent: int, new_name: bytes, flags: int
    ) -> None:
        old, new = (parent, name), (new_parent, new_name)
        for moved in self._nodes.rename(old, new, flags, caller(request)[:2]):
            self._invalidation.drop_status(moved)
        self._names_changed(old, new)
        if (ROOT, DIRECTORY) in (old, new):
            self._log_warnings()
        reply_error(request, 0)

    def readdirplus(self, request: int, number: int, size: int, cookie: int) -> None:
        """The kernel is never allowed to cache listings: concurrent ones would then miss names."""
        size = min(size, LARGEST_REQUEST_BYTES)
        nodes = self._nodes if number < IN_SNAPSHOT else self._snapshots
        entries = nodes.entries(number, cookie, size, ENTRY_BYTES)
        packed = pack_entries(entries, nodes.generation, int(self._seconds))
        reply_bytes(request, packed, len(packed))

    def create(self, request: int, parent: int, name: bytes | None, mode: int, info: int) -> None:
        uid, gid, _, umask = caller(request)
        inode = self._nodes.make(parent, name, mode, uid, gid, 0, umask)
        # Never DIRECT_IO: the kernel orders only writes through its cache against readers and
        # mappings. With others, a reader can see zeros at the end, and a mapping can undo a write.
        FILE.pack_into(MEMORY, info, FILE.unpack_from(MEMORY, info)[0], libfuse.KEEP_CACHE)
        self._names_changed((parent, name))
        libfuse.reply_create(request, self._entry(inode), info)

    def tmpfile(self, request: int, parent: int, mode: int, info: int) -> None:
        self.create(request, parent, None, mode, info)

    def open(self, request: int, number: int, info: int) -> None:
        """ENOSYS tells the kernel to open and close files without us from now on."""
        flags = FILE.unpack_from(MEMORY, info)[0]
        if self._nodes.is_read_only or number >= IN_SNAPSHOT:
            if flags & os.O_ACCMODE != os.O_RDONLY:
                raise os_error(errno.EROFS)
        elif self._offered & libfuse.NO_OPEN:
            raise os_error(errno.ENOSYS)
        FILE.pack_into(MEMORY, info, flags, libfuse.KEEP_CACHE)
        libfuse.reply_open(request, info)

    def read(self, request: int, number: int, size: int, start: int, info: int) -> None:
        memory, address = buffer = self._buffers.pop() if self._buffers else _new_buffer()
        files = self._files if number < IN_SNAPSHOT else self._snapshots
        try:
            is_large = size > _SMALL_REPLY_BYTES and files is self._files
            if is_large and (lent := self._files.lend(number, start, size)):
                count, address = size, ctypes.addressof(ctypes.c_char.from_buffer(lent))
            else:
                count = files.read(number, start, memory[:size])
        except OSError as error:
            if error.errno == errno.EIO:
                self.on_failed_read(number, start, size)
            raise
        if files is self._files and not LOCK_OWNER.unpack_from(MEMORY, info)[0]:
            self._nodes.holes.note(number, start, start + count)
        reply = reply_bytes if count <= _SMALL_REPLY_BYTES else libfuse.reply_many_bytes
        reply(request, address, count)
        self._buffers.append(buffer)

    def write(self, request: int, number: int, at: int, size: int, start: int, info: int) -> None:
        """The kernel itself follows it with an fsync, if it is to be durable."""
        flags, bits = FILE.unpack_from(MEMORY, info)
        is_mapped = bits & libfuse.WRITE_BACK
        try:
            if not is_mapped:
                self._nodes.check_write(number, start, bool(flags & os.O_APPEND))
                self._clear_set_id(request, number)
            written = self._files.write(number, start, MEMORY[at : at + size])
        except OSError:
            # What a mapping has changed in a current file stays there, for its program to save.
            if number >= IN_SNAPSHOT or (
                not is_mapped and may_keep_refused_bytes(os.uname().release)
            ):
                self._invalidation.refused(number, start, size)
            raise
        if not is_mapped:
            self._nodes.extended(number, start + written)
        reply_write(request, written)

    def fallocate(self, request: int, number: int, mode: int, start: int, length: int) -> None:
        grow = not mode & _KEEP_SIZE
        self._clear_set_id(request, number)
        if mode & ~_KEEP_SIZE in (_PUNCH_HOLE, _ZERO_RANGE):
            self._files.punch(number, start, length, grow)
            for edge in start, start + length:
                if edge % PAGE_BYTES:  # The kernel keeps that page.
                    self._nodes.holes.note(number, edge, edge + 1)
        elif mode & ~_KEEP_SIZE == 0:
            self._files.allocate(number, start, length, grow, self._pool.store.usage()[1])
        else:
            raise os_error(errno.EOPNOTSUPP)
        if grow:
            self._nodes.extended(number, start + length)
        self._reply_changed(request, number)

    def copy_file_range(
        self,
        request: int,
        source: int,
        start: int,
        _: int,
        target: int,
        at: int,
        __: int,
        size: int,
    ) -> None:
        """Told EOPNOTSUPP, as on a pool of format 1, the kernel reads and writes the bytes."""
        among, number = self._snapshots.locate(source)
        size = _shareable(self._nodes.get(target), at, min(size, _LARGEST_COPY_BYTES))
        if not size:
            raise os_error(errno.EOPNOTSUPP)
        self._clear_set_id(request, target)
        copied = self._files.copy(among.files, number, start, target, at, size)
        if self._syncs_all or may_write_synchronously(request):
            self._sync((target, None))
        if copied:
            self._nodes.extended(target, at + copied)
        reply_write(request, copied)

    def lseek(self, request: int, number: int, start: int, whence: int) -> None:
        if whence not in (os.SEEK_DATA, os.SEEK_HOLE):
            raise os_error(errno.EINVAL)
        among, inode = self._snapshots.locate(number)
        holes = among.nodes.holes
        search = holes.next_data if whence == os.SEEK_DATA else holes.next_hole
        self._seeking.begin(request, number, search(inode, start))

    def retrieve_reply(self, request: int, lseek: int, number: int, _: int, buffers: int) -> None:
        reply_none(request)
        self._seeking.resume(lseek, number, buffers)

    def fsync(self, request: int) -> None:
        self._pool.store.sync()
        reply_error(request, 0)

    fsyncdir = fsync

    def getxattr(self, request: int, number: int, name: bytes, size: int) -> None:
        if name in self._attributes.unused:
            reply_error(request, self._if_unused[name])
            return
        get = self._attributes.get if number < IN_SNAPSHOT else self._snapshots.attribute
        if (value := get(number, name)) is None:
            reply_error(request, errno.ENODATA)
        else:
            _reply_value(request, value, size)

    def listxattr(self, request: int, number: int, size: int) -> None:
        names = (self._attributes if number < IN_SNAPSHOT else self._snapshots).names(number)
        visible = (it for it in names if not it.startswith(b"trusted.") or caller(request)[0] == 0)
        _reply_value(request, b"".join(name + b"\0" for name in visible), size)

    def setxattr(
        self, request: int, number: int, name: bytes, at: int, size: int, flags: int
    ) -> None:
        inode, keeps = self._nodes.get(number), True
        if name == acl.ACCESS and inode.mode & stat.S_ISGID:
            keeps = keeps_set_id(request, inode.gid)
        self._attributes.set(number, name, bytes(MEMORY[at : at + size]), flags, keeps)
        self._reply_changed(request, number)

    def removexattr(self, request: int, number: int, name: bytes) -> None:
        self._attributes.remove(number, name)
        self._reply_changed(request, number)

    def _clear_set_id(self, request: int, number: int) -> None:
        """Clear the set-group-ID bit before a change of content, if `setattr` has put that off."""
        if number in self._losing_set_id:
            if (mode := mode_after_change(request, self._nodes.get(number), None)) is not None:
                self._nodes.change(number, None, mode, (None, None), (None, None))
                self._invalidation.drop_status(number)
            self._losing_set_id.discard(number)

    def _entry(self, inode: Inode) -> bytes:
        number, seconds = inode.number, self._seconds
        generation = (self._nodes if number < IN_SNAPSHOT else self._snapshots).generation(number)
        return ENTRY.pack(number, generation, status_of(inode), seconds, seconds)

    def _reply_new(self, request: int, parent: int, name: bytes, inode: Inode) -> None:
        self._names_changed((parent, name), (inode.number, None))
        reply_entry(request, self._entry(inode))

    def _names_changed(self, *changes: Change) -> None:
        for directory in {number for number, name in changes if name is not None}:
            self._invalidation.drop_status(directory)
        if self._syncs_names:
            self._sync(*changes)

    def _reply_changed(self, request: int, number: int) -> None:
        self._invalidation.drop_status(number)
        if self._syncs_all:
            self._sync((number, None))
        reply_error(request, 0)

    def _sync(self, *changes: Change) -> None:
        """If it fails, the kernel will think that the changes were not made."""
        try:
            self._pool.store.sync()
        except OSError:
            for number, name in changes:
                self._invalidation.changed(number, name)
            raise

    def _snapshots_changed(self, changes: Sequence[Change]) -> None:
        self._invalidation.drop_now(changes)
        self._log_warnings()

    def _log_warnings(self) -> None:
        logged, self._warnings = self._warnings, self._pool.snapshots.warnings
        for warning in self._warnings:
            if warning not in logged:
                log.warning("%s", warning)


def _shareable(target: Inode, start: int, length: int) -> int:
    """Return how much of a copy we may make, or 0 if the kernel is to write all of it.

    After a copy of ours the kernel discards each page that it touched, with what a mapping has just
    put there. So it must not share a page with bytes of the file that are to stay.
    """
    end = start + length
    if start % PAGE_BYTES and page_start(start) < target.size:
        return 0
    if end % PAGE_BYTES and end < target.size:
        return page_start(end) - start if length > LARGEST_REQUEST_BYTES else 0
    return length


def _new_buffer() -> tuple[memoryview, int]:
    """Only the pages that are used take memory."""
    memory = mmap.mmap(-1, 4 * LARGEST_REQUEST_BYTES, flags=mmap.MAP_PRIVATE)
    return memoryview(memory), ctypes.addressof(ctypes.c_char.from_buffer(memory))


def _reply_value(request: int, value: bytes, size: int) -> None:
    if not size:
        libfuse.reply_size(request, len(value))
    elif len(value) > size:
        reply_error(request, errno.ERANGE)
    else:
        reply_bytes(request, value, len(value))

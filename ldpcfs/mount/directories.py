"""The reply to `readdirplus`, in the kernel's own layout, which never changes.

libfuse would build it with a call for each entry, which takes twice as long as all the rest.
"""

import struct
from collections.abc import Callable, Iterable

from ..fs.inodes import Inode
from ..fs.snapshots import serial_of
from .struct_stat import BLOCK, sectors_of

_ENTRY = struct.Struct("=4Q8x3Q3q9I4x2Q2I")
"""`fuse_direntplus`: an entry with its attributes, and then a `fuse_dirent` up to its name."""
_BARE = struct.Struct("=128x2Q2I")
ENTRY_BYTES = _ENTRY.size + 7
"""The most that an entry takes beside its name."""
_SECOND = 10**9
_DIRECTORY = 4


def pack_entries(
    entries: Iterable[tuple[int, bytes, int, Inode | None]],
    generation: Callable[[int], int],
    seconds: int,
) -> bytes:
    """Each is a cookie, a name, a node id and an inode, of which the number 0 leaves only the type.

    They may be cached for so many seconds.
    """
    parts, pack = [], _ENTRY.pack
    for cookie, name, number, inode in entries:
        length, serial = len(name), serial_of(number)
        if inode is None:
            head = _BARE.pack(serial, cookie, length, _DIRECTORY * (name in (b".", b"..")))
        elif not inode.number:
            head = _BARE.pack(serial, cookie, length, inode.mode >> 12)
        else:
            mode, atime, mtime, ctime = inode.mode, inode.atime, inode.mtime, inode.ctime
            if (kind := mode >> 12) == _DIRECTORY:
                device, size, blocks = 0, BLOCK, 8
            else:
                device, size, blocks = inode.device, inode.size, sectors_of(inode)
            head = pack(
                number, generation(number), seconds, seconds, serial, size, blocks,
                atime // _SECOND, mtime // _SECOND, ctime // _SECOND,
                atime % _SECOND, mtime % _SECOND, ctime % _SECOND,
                mode, inode.links, inode.uid, inode.gid, device & 0xFFFFFFFF, BLOCK,
                serial, cookie, length, kind,
            )  # fmt: skip
        parts.append(head + name + bytes(-length % 8))
    return b"".join(parts)

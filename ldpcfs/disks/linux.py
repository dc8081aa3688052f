"""System calls that Python's library lacks."""

import ctypes
import errno
import os

_libc = ctypes.CDLL(None, use_errno=True)
_OPENAT2, _RESOLVE_CACHED = ctypes.c_long(437), 0x20
_PUNCH_HOLE = 3  # With FALLOC_FL_KEEP_SIZE.
_OpenHow = ctypes.c_uint64 * 3


def open_if_cached(directory: int, name: str, flags: int) -> int | None:
    """None if the look-up would wait for a device, if it fails, or before Linux 5.12."""
    how = _OpenHow(flags, 0, _RESOLVE_CACHED)
    size = ctypes.c_size_t(ctypes.sizeof(how))
    descriptor: int = _libc.syscall(_OPENAT2, ctypes.c_long(directory), name.encode(), how, size)
    return descriptor if descriptor >= 0 else None


def punch_hole(descriptor: int, offset: int, length: int) -> bool:
    """False if the filesystem has no holes."""
    if not _libc.fallocate64(descriptor, _PUNCH_HOLE, *map(ctypes.c_int64, (offset, length))):
        return True
    if (code := ctypes.get_errno()) in (errno.EOPNOTSUPP, errno.ENOSYS):
        return False
    raise OSError(code, os.strerror(code))


def sync_filesystem(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        if _libc.syncfs(descriptor):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    finally:
        os.close(descriptor)

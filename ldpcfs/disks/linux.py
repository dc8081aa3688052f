"""System calls that Python's library lacks."""

import ctypes
import os

_libc = ctypes.CDLL(None, use_errno=True)
_libc.sync_file_range.argtypes = [ctypes.c_int, ctypes.c_int64, ctypes.c_int64, ctypes.c_uint]
_SYNC_FILE_RANGE_WRITE = 2
_OPENAT2, _RESOLVE_CACHED = ctypes.c_long(437), 0x20
_OpenHow = ctypes.c_uint64 * 3


def start_writeback(descriptor: int, offset: int, length: int) -> None:
    """Only a hint: errors are left for the sync that follows."""
    _libc.sync_file_range(descriptor, offset, length, _SYNC_FILE_RANGE_WRITE)


def open_if_cached(directory: int, name: str, flags: int) -> int | None:
    """None if the look-up would wait for a device, if it fails, or before Linux 5.12."""
    how = _OpenHow(flags, 0, _RESOLVE_CACHED)
    size = ctypes.c_size_t(ctypes.sizeof(how))
    descriptor: int = _libc.syscall(_OPENAT2, ctypes.c_long(directory), name.encode(), how, size)
    return descriptor if descriptor >= 0 else None


def sync_filesystem(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        if _libc.syncfs(descriptor):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    finally:
        os.close(descriptor)

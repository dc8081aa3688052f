"""Telling a directory from a copy of it, wherever its drive is mounted."""

import ctypes
import os
import struct

_statx = getattr(ctypes.CDLL(None), "statx", None)
_AT_FDCWD, _AT_SYMLINK_NOFOLLOW = -100, 0x100
_INODE_AND_BIRTH = 0x100 | 0x800
_STATX = struct.Struct("I28xQ40xqI164x")


def origin_of(directory: str) -> str:
    """Its inode number and its time of birth, which no copy of files can keep; or else empty."""
    answer = ctypes.create_string_buffer(_STATX.size)
    arguments = os.fsencode(directory), _AT_SYMLINK_NOFOLLOW, _INODE_AND_BIRTH, answer
    if not directory.startswith("/") or not _statx or _statx(_AT_FDCWD, *arguments):
        return ""
    known, inode, seconds, nanoseconds = _STATX.unpack(answer.raw)
    if known & _INODE_AND_BIRTH != _INODE_AND_BIRTH or not seconds:
        return ""
    return f"{inode}@{seconds}.{nanoseconds:09}"

"""libfuse 3 through ctypes: the functions and structures of its low-level interface.

Importing this raises PoolError if no library will do. Pointers are plain integers, or bytes.
"""

import ctypes
import os
import re
import struct
import sys
from collections.abc import Callable, Iterator
from ctypes import c_char_p, c_double, c_int, c_int64, c_size_t, c_uint, c_uint64, c_void_p
from typing import Any

from ..support.errors import PoolError
from .mount_points import INSTALL_FUSE

_OLDEST = (3, 10)
_NAMES = ("libfuse3.so.4", "libfuse3.so.3")
_STAT_LAYOUTS = {
    ("x86_64", "ppc64le", "ppc64"): "8xQQIII4xQqqq6q24x",
    ("aarch64", "riscv64", "loongarch64"): "8xQIIIIQ8xqi4xq6q8x",
}


def _candidates() -> Iterator[str]:
    """The usual names, then whatever mfusepy's slower search finds, such as a later soname."""
    yield from _NAMES
    os.environ["FUSE_LIBRARY_NAME"] = "fuse3"  # Otherwise it would settle for libfuse 2.
    try:
        import mfusepy
    except (OSError, AttributeError):
        return
    yield mfusepy._libfuse_path


def _load() -> tuple[ctypes.CDLL, tuple[int, ...]]:
    chosen, problem = os.environ.get("FUSE_LIBRARY_PATH"), ""
    for name in [chosen] if chosen else _candidates():
        try:
            library = ctypes.CDLL(name)
            # The number that `fuse_version` gives changed its meaning within 3.10.
            text = ctypes.CFUNCTYPE(c_char_p)(("fuse_pkgversion", library))().decode()
        except (OSError, AttributeError) as error:
            problem = str(error)
            continue
        version = tuple(map(int, re.findall(r"\d+", text)[:2]))
        if version < _OLDEST:
            raise PoolError(f"libfuse {text} is too old: a mount needs 3.10 or later")
        return library, version
    if chosen:
        raise PoolError(f"FUSE_LIBRARY_PATH does not name libfuse 3: {problem}")
    raise PoolError(f"libfuse 3 cannot be loaded ({problem}): {INSTALL_FUSE}")


def _stat_layout() -> str:
    machine = os.uname().machine
    for machines, layout in _STAT_LAYOUTS.items():
        if machine in machines and sys.maxsize > 1 << 32:
            return layout
    raise PoolError("a mount needs a 64-bit Python on x86, Arm, POWER, RISC-V or LoongArch")


_library, VERSION = _load()

MEMORY = memoryview((ctypes.c_char * sys.maxsize).from_address(0)).cast("B")
"""Indexed by address, it gives libfuse's buffers themselves. They last as long as the callback."""

STAT = struct.Struct(_stat_layout())
"""Inode, mode and links, user, group, device, size, block size, blocks, and three times."""
LINKS_BEFORE_MODE = STAT.format.startswith("8xQQ")
ENTRY = struct.Struct(f"QQ{STAT.size}sdd")
"""Inode, generation, attributes, and the seconds for which they and the name may be cached."""
STATVFS = struct.Struct("8Q16xQ24x")
CONTEXT = struct.Struct("IIiI")
"""The caller's user, group, thread and umask."""
FORGET = struct.Struct("QQ")
FILE = struct.Struct("iI")
"""The start of `fuse_file_info`: the flags of `open`, and the bits below."""
# The bits after these two moved in 3.14.1, and moved back in 3.17.
WRITE_BACK, KEEP_CACHE = (
    1 << bit if sys.byteorder == "little" else 1 << 31 - bit for bit in (0, 2)
)
LOCK_OWNER = struct.Struct("24xQ")
"""A later field of it. A read has one only if it goes past the kernel's cache."""
BUFFER = struct.Struct("24xQ8xQ")
"""The size and address of the first buffer in a `fuse_bufvec`."""

ASYNC_READ, EXPORT_SUPPORT, DONT_MASK, READDIRPLUS = (1 << n for n in (0, 4, 6, 13))
NO_OPEN, PARALLEL_DIROPS, POSIX_ACL, CACHE_SYMLINKS = (1 << n for n in (17, 18, 19, 23))
SET_MODE, SET_UID, SET_GID, SET_SIZE, SET_ATIME, SET_MTIME = (1 << n for n in range(6))
SET_ATIME_NOW, SET_MTIME_NOW = 1 << 7, 1 << 8


class Connection(ctypes.Structure):
    """The start of `fuse_conn_info`. Later releases carry `want` over into their wider field."""

    _fields_ = tuple(
        (name, c_uint)
        for name in (
            *("major", "minor", "max_write", "max_read", "max_readahead", "capable", "want"),
            "max_background",
        )
    )


class Arguments(ctypes.Structure):
    _fields_ = (("count", c_int), ("values", ctypes.POINTER(c_char_p)), ("allocated", c_int))


_KINDS = {"p": c_void_p, "s": c_char_p, "i": c_int, "u": c_uint, "q": c_int64, "Q": c_uint64}
_KINDS |= {"z": c_size_t, "d": c_double}
_OPERATIONS = """
    init:p destroy lookup:Qs forget:QQ getattr:Q setattr:Qpi readlink:Q mknod:QsuQ mkdir:Qsu
    unlink:Qs rmdir:Qs symlink:sQs rename:QsQsu link:QQs open:Qp read:Qzqp write:Qpzqp flush release
    fsync: opendir readdir releasedir fsyncdir: statfs: setxattr:Qspzi getxattr:Qsz listxattr:Qz
    removexattr:Qs access create:Qsup getlk setlk bmap ioctl poll write_buf retrieve_reply:pQqp
    forget_multi:zp flock fallocate:Qiqq readdirplus:Qzq copy_file_range:QqpQqpz
    lseek:Qqi
""" + ("tmpfile:Qup" if VERSION >= (3, 17) else "")
"""`fuse_lowlevel_ops`, each with as many of its arguments after the first as we use."""


def operations(callback_for: Callable[[str], Callable[..., None]]) -> ctypes.Array[c_void_p]:
    """The table for `new_session`. It keeps the callbacks alive."""
    table = (c_void_p * len(_OPERATIONS.split()))()
    for index, operation in enumerate(_OPERATIONS.split()):
        name, used, kinds = operation.partition(":")
        if used:
            prototype = ctypes.CFUNCTYPE(None, c_void_p, *map(_KINDS.__getitem__, kinds))
            table[index] = ctypes.cast(prototype(callback_for(name)), c_void_p)
    return table


def _function(name: str, kinds: str, result: Any = c_int, slow: bool = False) -> Callable[..., Any]:
    """Only a slow function lets go of the GIL, which can take longer to get back than a request."""
    prototype = ctypes.CFUNCTYPE if slow else ctypes.PYFUNCTYPE
    return prototype(result, *map(_KINDS.__getitem__, kinds))((f"fuse_{name}", _library))


new_session = _function("session_new", "ppzp", c_void_p)
mount = _function("session_mount", "ps", slow=True)
unmount = _function("session_unmount", "p", None, slow=True)
device_of = _function("session_fd", "p")
receive = _function("session_receive_buf", "pp", slow=True)
process = _function("session_process_buf", "pp", None)
context_of = _function("req_ctx", "p", c_void_p)
invalidate_inode = _function("lowlevel_notify_inval_inode", "pQqq", slow=True)
invalidate_entry = _function("lowlevel_notify_inval_entry", "pQsz", slow=True)
retrieve = _function("lowlevel_notify_retrieve", "pQzqp", slow=True)

reply_none = _function("reply_none", "p", None)
reply_error = _function("reply_err", "pi", None)
reply_entry = _function("reply_entry", "ps", None)
reply_create = _function("reply_create", "psp", None)
reply_attributes = _function("reply_attr", "psd", None)
reply_open = _function("reply_open", "pp", None)
reply_write = _function("reply_write", "pz", None)
reply_bytes = _function("reply_buf", "ppz", None)
reply_many_bytes = _function("reply_buf", "ppz", None, slow=True)
reply_size = _function("reply_xattr", "pz", None)
reply_statfs = _function("reply_statfs", "ps", None)
reply_lseek = _function("reply_lseek", "pq", None)

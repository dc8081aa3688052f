"""mfusepy and libfuse 3, with their traps covered. Nothing here knows about pools."""

import ctypes
import errno
import logging
import os
import signal
import struct
import sys
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any

os.environ["FUSE_LIBRARY_NAME"] = "fuse3"  # Otherwise libfuse 2 wins where both are installed.

import mfusepy

from .loop import Loop

log = logging.getLogger(__name__)
_libfuse = mfusepy._libfuse
_libfuse.fuse_new_31.restype = _libfuse.fuse_get_session.restype = ctypes.c_void_p
_get_context = ctypes.PYFUNCTYPE(ctypes.c_void_p)(("fuse_get_context", _libfuse))

_ATOMIC_O_TRUNC, _AUTO_INVAL_DATA, _READDIRPLUS, _READDIRPLUS_AUTO = (
    1 << 3,
    1 << 12,
    1 << 13,
    1 << 14,
)
_HANDLE_KILLPRIV = 1 << 20
_UNWANTED = _ATOMIC_O_TRUNC | _AUTO_INVAL_DATA | _READDIRPLUS | _READDIRPLUS_AUTO | _HANDLE_KILLPRIV
_LARGEST_WRITE_BYTES = 1 << 20

MEMORY = memoryview((ctypes.c_char * sys.maxsize).from_address(0)).cast("B")
"""Indexed by address, it gives libfuse's buffers themselves. They last as long as the callback."""

Stat = mfusepy.c_stat
file_at = mfusepy.fuse_file_info.from_address
statvfs_at = mfusepy.c_statvfs.from_address
times_at = mfusepy.c_utimbuf.from_address
_context_at = mfusepy.fuse_context.from_address


class MountError(Exception):
    """What libfuse had to say."""


def caller() -> Any:
    """The context of the request that this thread is answering."""
    return _context_at(_get_context())


def stat_packer(*fields: str) -> Callable[[int, tuple[int, ...]], None]:
    """A function to fill these fields of a `struct stat` at once. A time takes two values."""
    slots = []
    for name in fields:
        member, kind = getattr(Stat, name), dict(field[:2] for field in Stat._fields_)[name]
        if kind is mfusepy.c_timespec:
            slots += [(member.offset + half * member.size // 2, "l") for half in (0, 1)]
        else:
            slots.append((member.offset, {2: "H", 4: "I", 8: "Q"}[member.size]))
    order = sorted(range(len(slots)), key=slots.__getitem__)
    layout = ""
    for offset, code in map(slots.__getitem__, order):
        layout += f"{offset - struct.calcsize(layout)}x{code}"
    pack, arrange = struct.Struct(layout).pack_into, itemgetter(*order)
    return lambda address, values: pack(MEMORY, address, *arrange(values))


def guarded(callback: Callable[..., int | None], *arguments: Any) -> int:
    try:
        return callback(*arguments) or 0
    except OSError as error:
        return -(error.errno or errno.EIO)
    except BaseException:
        log.exception("unexpected error in %s", callback.__name__)
        return -errno.EIO


class _Arguments(ctypes.Structure):
    _fields_ = (
        ("count", ctypes.c_int),
        ("values", ctypes.POINTER(ctypes.c_char_p)),
        ("allocated", ctypes.c_int),
    )


class _Inbox:
    def __init__(self, session: ctypes.c_void_p) -> None:
        buffer = (ctypes.c_uint64 * 16)()  # An empty `struct fuse_buf`, which libfuse fills in.
        self.receive: Callable[[], int] = partial(
            _libfuse.fuse_session_receive_buf, session, buffer
        )
        self.answer: Callable[[], None] = partial(
            _libfuse.fuse_session_process_buf, session, buffer
        )


class Binding:
    """Subclasses define libfuse's callbacks by name. Paths come as bytes, other pointers as ints.

    mfusepy's own callbacks copy buffers, decode names, and drop rename flags and file handles.
    """

    _fuse = ctypes.c_void_p()

    def serve(
        self, mount_point: str, source: str, options: list[str], cache_seconds: float
    ) -> None:
        """Mount, and return once unmounted, or told to end by a signal."""
        source = source.replace("\\", "\\\\").replace(",", "\\,")
        settings = [f"fsname={source}", "subtype=ldpcfs", "default_permissions", *options]
        settings += [f"attr_timeout={cache_seconds}", f"entry_timeout={cache_seconds}"]
        operations = self._operations()
        self._mount(mount_point, ",".join(settings), operations)
        try:
            session = ctypes.c_void_p(_libfuse.fuse_get_session(self._fuse))
            loop = Loop(_libfuse.fuse_session_fd(session), partial(_Inbox, session))
            for number in signal.SIGTERM, signal.SIGINT, signal.SIGHUP:
                if signal.getsignal(number) is not signal.SIG_IGN:
                    signal.signal(number, lambda *_: loop.stop())
            loop.run()
        finally:
            _libfuse.fuse_unmount(self._fuse)

    def invalidate(self, path: bytes) -> None:
        _libfuse.fuse_invalidate_path(self._fuse, path)

    def started(self) -> None:
        """The kernel has made contact."""

    def init(self, connection_address: int, config_address: int) -> None:
        connection = mfusepy.fuse_conn_info.from_address(connection_address)
        connection.want &= ~_UNWANTED
        connection.max_write = min(connection.max_write, _LARGEST_WRITE_BYTES)
        connection.max_readahead = 1 << 24
        connection.max_background = 64
        config = mfusepy.fuse_config.from_address(config_address)
        config.use_ino = config.nullpath_ok = 1
        self.started()

    def _operations(self) -> Any:
        operations = mfusepy.fuse_operations()
        for name, prototype in operations._fields_:
            if callback := getattr(self, name, None):
                # Making an object for a pointer takes longer than many a callback.
                kinds = (
                    ctypes.c_void_p if issubclass(kind, ctypes._Pointer) else kind
                    for kind in prototype._argtypes_
                )
                function = ctypes.CFUNCTYPE(prototype._restype_, *kinds)(partial(guarded, callback))
                setattr(operations, name, ctypes.cast(function, prototype))
        return operations

    def _mount(self, mount_point: str, settings: str, operations: Any) -> None:
        words = (ctypes.c_char_p * 4)(b"ldpcfs", b"-o", os.fsencode(settings), None)
        arguments, size = _Arguments(3, words, 0), ctypes.c_size_t(ctypes.sizeof(operations))
        # libfuse explains a failure only on standard error.
        real_stderr, complaints = os.dup(2), os.memfd_create("libfuse")
        os.dup2(complaints, 2)
        try:
            self._fuse = ctypes.c_void_p(
                _libfuse.fuse_new_31(ctypes.byref(arguments), ctypes.byref(operations), size, None)
            )
            if not self._fuse or _libfuse.fuse_mount(self._fuse, os.fsencode(mount_point)):
                said = os.fsdecode(os.pread(complaints, 4096, 0))
                raise MountError(said.strip().replace("\n", "; "))
        finally:
            os.dup2(real_stderr, 2)
            os.close(real_stderr)
            os.close(complaints)

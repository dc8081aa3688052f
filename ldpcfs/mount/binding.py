"""mfusepy and libfuse 3, with their traps covered. Nothing here knows about pools."""

import ctypes
import errno
import logging
import os
import struct
import threading
from collections.abc import Callable
from operator import itemgetter
from types import SimpleNamespace
from typing import Any

os.environ["FUSE_LIBRARY_NAME"] = "fuse3"  # Otherwise libfuse 2 wins where both are installed.

import mfusepy

log = logging.getLogger(__name__)
_libfuse = mfusepy._libfuse
_libfuse.fuse_invalidate_path.argtypes = [ctypes.c_void_p, ctypes.c_char_p]
context = _libfuse.fuse_get_context
Stat = mfusepy.c_stat

_ATOMIC_O_TRUNC, _AUTO_INVAL_DATA, _READDIRPLUS, _READDIRPLUS_AUTO = (
    1 << 3,
    1 << 12,
    1 << 13,
    1 << 14,
)
_HANDLE_KILLPRIV = 1 << 20
_UNWANTED = _ATOMIC_O_TRUNC | _AUTO_INVAL_DATA | _READDIRPLUS | _READDIRPLUS_AUTO | _HANDLE_KILLPRIV
_THREADS = 32

_from_memory = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_ssize_t, ctypes.c_int)(
    ("PyMemoryView_FromMemory", ctypes.pythonapi)
)
_WRITABLE = 0x200


def memory(pointer: Any, size: int) -> memoryview:
    """libfuse's buffer itself, not a copy. It is valid only during the callback."""
    return _from_memory(pointer, size, _WRITABLE)  # type: ignore[no-any-return]


def stat_packer(*fields: str) -> Callable[[Any, tuple[int, ...]], None]:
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
    return lambda pointer, values: pack(pointer.contents, 0, *arrange(values))


class _Thread(threading.local):
    pinned = False


class Binding(mfusepy.FUSE):
    """Subclasses define libfuse's callbacks themselves, with its raw arguments.

    mfusepy's own versions copy buffers, decode names, and drop rename flags and file handles.
    """

    def __init__(self) -> None:
        self._thread = _Thread()
        self._fuse = 0

    def serve(
        self, mount_point: str, source: str, options: list[str], cache_seconds: float
    ) -> None:
        """Mount, and return once unmounted. Raises RuntimeError if the mount cannot be made."""
        callbacks = {name.removesuffix("_fuse_3") for name in vars(type(self))}
        operations = SimpleNamespace(use_ns=True, **dict.fromkeys(callbacks - {"__dict__"}, True))
        settings: dict[str, Any] = dict.fromkeys(options, True) | {
            "fsname": source.replace("\\", "\\\\").replace(",", "\\,"),
            "subtype": "ldpcfs",
            "default_permissions": True,
            "attr_timeout": cache_seconds,
            "entry_timeout": cache_seconds,
            "max_idle_threads": 100_000,  # A thread that ended would leak its pinned state.
        }
        if mfusepy.fuse_version_minor >= 12:
            settings["max_threads"] = _THREADS
        super().__init__(operations, mount_point, foreground=True, **settings)

    def invalidate(self, path: bytes) -> None:
        _libfuse.fuse_invalidate_path(self._fuse, path)

    def started(self) -> None:
        """The kernel has made contact."""

    def init_fuse_3(self, connection: Any, config: Any) -> None:
        self._fuse = context().contents.fuse
        connection.contents.want &= ~_UNWANTED
        connection.contents.max_readahead = 1 << 24
        connection.contents.max_background = 64
        config.contents.use_ino = config.contents.nullpath_ok = 1
        self.started()

    def _wrapper(self, callback: Callable[..., int | None], *arguments: Any) -> int:
        if not self._thread.pinned:
            # ctypes makes and destroys a Python thread state for every callback on a thread that
            # has none, which halves the rate of small operations. An extra reference keeps it.
            ctypes.pythonapi.PyGILState_Ensure()
            self._thread.pinned = True
        try:
            return callback(*arguments) or 0
        except OSError as error:
            return -(error.errno or errno.EIO)
        except BaseException:
            log.exception("unexpected error in %s", callback.__name__)
            return -errno.EIO

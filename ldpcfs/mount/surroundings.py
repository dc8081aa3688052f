"""Keeping all that a mount's process uses out from under its own mount point.

A request that it made of its own mount could wait for a lock that it holds, for ever. Directories
that it needs later are held open and named through /proc, so no later link can lead there either.
"""

import contextlib
import os
import sys
import sysconfig
import threading
import time
from typing import NamedTuple
from urllib.parse import quote

from ..control.paths import make_private, socket_directory
from ..support.errors import PoolError
from ..support.mounts import resolve_outside

_TEMPORARY = ("/var/tmp", "/usr/tmp", "/tmp", "/dev/shm")
_LOOK_SECONDS = 0.25


class Log(NamedTuple):
    path: str
    pinned: str
    """The same file, by a name that leads through no other directory."""


def check_mount_point(point: str) -> None:
    """Raise if the mount would hide something that has no other place."""
    program = [__file__, sys.prefix, sysconfig.get_path("stdlib")]
    program += [entry for entry in sys.path if _holds_anything(entry, point)]
    needs = dict.fromkeys(program, "where ldpcfs, Python or their libraries are")
    needs[socket_directory(os.geteuid())] = "where the control socket is"
    needs["/proc/self"] = needs["/dev/fuse"] = "which the mount needs"
    for path, why in needs.items():
        if not resolve_outside(path, point):
            raise PoolError(f"a mount at {point} would hide {path}, {why}")


def open_log(point: str) -> Log | None:
    """In the first directory that is outside the mount, can be written, and has room."""
    state, private = os.environ.get("XDG_STATE_HOME"), socket_directory(os.geteuid())
    usual = "/var/log" if os.geteuid() == 0 else os.path.expanduser("~/.local/state")
    name = quote(os.fsencode(point).strip(b"/").replace(b"/", b"-"))[-200:] + ".log"
    for directory in *(f"{home}/ldpcfs" for home in (state, usual) if home), private:
        with contextlib.suppress(OSError, PoolError):
            real = resolve_outside(directory, point)
            if not real or not resolve_outside(f"{real}/{name}", point):
                continue
            if directory == private:
                make_private(private)
            os.makedirs(real, 0o700, exist_ok=True)
            if _has_room(real):
                flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK
                os.close(os.open(f"{real}/{name}", flags, 0o600))
                return Log(os.path.abspath(f"{directory}/{name}"), f"{_pin(real)[1]}/{name}")
    return None


def step_aside(point: str) -> None:
    """Call it before SQLite and numba are loaded: each reads the environment once."""
    wanted = filter(None, map(os.environ.get, ["SQLITE_TMPDIR", "TMPDIR"]))
    candidates = [*filter(None, (resolve_outside(it, point) for it in wanted)), *_TEMPORARY]
    if not (temporary := _first_usable(candidates, point)):
        raise PoolError(f"there is no temporary directory outside {point}; set TMPDIR to one")
    descriptor, os.environ["SQLITE_TMPDIR"] = _pin(temporary)
    os.environ["TMPDIR"] = temporary
    arguments = descriptor, candidates, point
    threading.Thread(target=_keep_pinned, args=arguments, name="tmpdir", daemon=True).start()

    if chosen := os.environ.pop("NUMBA_CACHE_DIR", None):
        os.environ["NUMBA_CACHE_DIR"] = resolve_outside(chosen, point) or ""
    # numba turns to this one if it cannot write beside the program.
    cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    outside = resolve_outside(f"{cache}/numba", point) and resolve_outside(cache, point)
    os.environ["XDG_CACHE_HOME"] = outside or socket_directory(os.geteuid())
    sys.path[:] = filter(None, (resolve_outside(entry, point) for entry in sys.path))
    sys.pycache_prefix = sys.pycache_prefix and resolve_outside(sys.pycache_prefix, point)
    os.chdir("/")


def _holds_anything(entry: str, point: str) -> bool:
    try:
        return not resolve_outside(entry, point) and bool(os.listdir(entry or "."))
    except OSError as error:
        return isinstance(error, NotADirectoryError)


def _has_room(directory: str) -> bool:
    usage = os.statvfs(directory)
    return bool(usage.f_bavail or not usage.f_blocks)


def _first_usable(candidates: list[str], point: str) -> str | None:
    for real in filter(None, (resolve_outside(it, point) for it in candidates)):
        if os.path.isdir(real) and os.access(real, os.W_OK | os.X_OK):
            return real
    return None


def _pin(directory: str) -> tuple[int, str]:
    descriptor = os.open(directory, os.O_PATH | os.O_DIRECTORY)
    return descriptor, f"/proc/self/fd/{descriptor}"


def _keep_pinned(descriptor: int, candidates: list[str], point: str) -> None:
    """A directory that has been removed takes no new file, so another takes its place."""
    while True:
        time.sleep(_LOOK_SECONDS)
        with contextlib.suppress(OSError):
            if not os.fstat(descriptor).st_nlink and (other := _first_usable(candidates, point)):
                new, _ = _pin(other)
                os.dup2(new, descriptor, inheritable=False)
                os.close(new)

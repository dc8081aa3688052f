"""The kernel's table of mounts. Reading it touches no filesystem, so it works when one hangs."""

import os
import re
from typing import NamedTuple

_MOST_LINKS = 40


class Mount(NamedTuple):
    source: str
    point: str
    kind: str
    options: tuple[str, ...]

    @property
    def is_stopped(self) -> bool:
        """It takes no writes. After an error ext4 stops, and says so only in these options."""
        return not {"ro", "emergency_ro", "shutdown"}.isdisjoint(self.options)


def mounts() -> list[Mount]:
    with open("/proc/self/mounts", "rb") as table:
        rows = [[_unescape(field) for field in line.split(b" ")[:4]] for line in table]
    return [Mount(source, at, kind, tuple(flags.split(","))) for source, at, kind, flags in rows]


def mount_holding(path: str) -> Mount:
    """The mount that `path` is on, or would be on if it existed."""
    real = os.path.realpath(path)
    holding = [mount for mount in reversed(mounts()) if is_within(real, mount.point)]
    # Inside a chroot the table may have no line for the root.
    return max(holding, key=lambda mount: len(mount.point), default=Mount("", "/", "", ()))


def device_at(point: str) -> str | None:
    """The number of the topmost ldpcfs mount at this point. No two live mounts have the same."""
    with open("/proc/self/mountinfo", "rb") as table:
        rows = [line.split(b" ") for line in table if b" - fuse.ldpcfs " in line]
    return next((row[2].decode() for row in rows[::-1] if _unescape(row[4]) == point), None)


def resolve_outside(path: str, point: str) -> str | None:
    """The real path, or None if the way to it leads through `point`, which is never touched."""
    real, steps, links = (
        "/",
        os.path.join(os.getcwd() if path[:1] != "/" else "", path).split("/"),
        0,
    )
    while steps:
        real = os.path.normpath(os.path.join(real, steps.pop(0)))
        if is_within(real, point) or links > _MOST_LINKS:
            return None
        if os.path.islink(real):
            target, links = os.readlink(real), links + 1
            real = "/" if target.startswith("/") else os.path.dirname(real)
            steps[:0] = target.split("/")
    return real


def is_within(path: str, directory: str) -> bool:
    return path == directory or path.startswith(directory.rstrip("/") + "/")


def _unescape(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), field))

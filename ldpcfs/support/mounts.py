"""The kernel's table of mounts. Reading it touches no filesystem, so it works when one hangs."""

import os
import re
from typing import NamedTuple


class Mount(NamedTuple):
    source: str
    point: str
    kind: str
    options: tuple[str, ...]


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


def is_within(path: str, directory: str) -> bool:
    return path == directory or path.startswith(directory.rstrip("/") + "/")


def _unescape(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), field))

"""From what a user types to a disk."""

import os
import re

from .base import Disk
from .local import LocalDisk


def is_url(location: str) -> bool:
    return bool(re.match(r"[a-zA-Z][a-zA-Z0-9+]*://", location))


def normalise(location: str) -> str:
    """The form that labels record. A disk that is itself a symbolic link stays one."""
    if is_url(location):
        return location.rstrip("/")
    parent, name = os.path.split(location.rstrip("/") or "/")
    if name in ("", ".", ".."):
        return os.path.realpath(location)
    return os.path.join(os.path.realpath(parent), name)


def disk_at(location: str) -> Disk:
    return LocalDisk(location)

"""POSIX access control lists, in the encoding of Linux's extended attributes.

The kernel enforces them. A filesystem keeps them in step with the mode, and passes them on.
"""

import errno
import re
import struct

from ..support.errors import os_error

FEATURE = "acl"
ACCESS, DEFAULT = NAMES = b"system.posix_acl_access", b"system.posix_acl_default"
_HEADER = struct.pack("<I", 2)
_ENTRY = struct.Struct("<HHI")  # The tag, the permissions, and the user or group that is named.
_OWNER, _OWNING_GROUP, _MASK, _OTHERS = 0x01, 0x04, 0x10, 0x20
_TAGS = re.compile(rb"\x01(\x04|\x02*\x04\x08*\x10)\x20")
"""Named users (2) and named groups (8) need a mask."""

Entries = list[tuple[int, int, int]]


def permissions(value: bytes) -> int:
    """The nine bits of the mode that stand for a list. Raises EINVAL if it is malformed."""
    entries = _parse(value)
    shifts = _shifts(entries)
    return sum(granted << shifts[tag] for tag, granted, _ in entries if tag in shifts)


def with_permissions(value: bytes, mode: int) -> bytes:
    """The list after a `chmod`."""
    entries = _parse(value)
    shifts = _shifts(entries)
    return _HEADER + b"".join(
        _ENTRY.pack(tag, mode >> shifts[tag] & 7 if tag in shifts else granted, who)
        for tag, granted, who in entries
    )


def is_extended(value: bytes) -> bool:
    """Whether it says more than a mode can."""
    return len(value) > len(_HEADER) + 3 * _ENTRY.size


def _shifts(entries: Entries) -> dict[int, int]:
    """The group's bits of the mode are the mask, where there is one."""
    return {_OWNER: 6, _MASK if len(entries) > 3 else _OWNING_GROUP: 3, _OTHERS: 0}


def _parse(value: bytes) -> Entries:
    if value.startswith(_HEADER) and len(value) % _ENTRY.size == len(_HEADER):
        entries = list(_ENTRY.iter_unpack(value[len(_HEADER) :]))
        in_range = all(tag <= _OTHERS and granted <= 7 for tag, granted, _ in entries)
        if in_range and _TAGS.fullmatch(bytes(entry[0] for entry in entries)):
            return entries
    raise os_error(errno.EINVAL, "a malformed access control list")

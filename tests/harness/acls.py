"""Access control lists in the kernel's encoding."""

import struct

ACCESS, DEFAULT = "system.posix_acl_access", "system.posix_acl_default"
_NOBODY = 2**32 - 1


def encode_acl(owner, group, others, users=(), groups=(), mask=None):
    """`users` and `groups` hold pairs of an id and its permissions."""
    entries = [
        (0x01, owner, _NOBODY),
        *((0x02, granted, who) for who, granted in users),
        (0x04, group, _NOBODY),
        *((0x08, granted, who) for who, granted in groups),
        *([] if mask is None else [(0x10, mask, _NOBODY)]),
        (0x20, others, _NOBODY),
    ]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in entries)

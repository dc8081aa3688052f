"""File handles and directory cookies, as an NFS server uses them."""

import ctypes
import os
import struct

_libc = ctypes.CDLL(None, use_errno=True)


def handle_of(path):
    handle = ctypes.create_string_buffer(struct.pack("I", 64), 72)
    assert _libc.name_to_handle_at(-100, bytes(path), handle, ctypes.byref(ctypes.c_int()), 0) == 0
    return handle.raw


def through(site, handle, action):
    top = os.open(site.mnt, os.O_RDONLY)
    descriptor = _libc.open_by_handle_at(top, handle, os.O_RDONLY)
    number = ctypes.get_errno()
    os.close(top)
    if descriptor < 0:
        raise OSError(number, os.strerror(number))
    try:
        return action(descriptor)
    finally:
        os.close(descriptor)


def next_entries(descriptor, most_bytes):
    """The next piece of a listing: names and their cookies."""
    buffer = ctypes.create_string_buffer(most_bytes)
    size, at, found = _libc.getdents64(descriptor, buffer, most_bytes), 0, []
    assert size >= 0
    while at < size:
        cookie, length = struct.unpack_from("8xqH", buffer, at)
        found.append((buffer[at + 19 : at + length].partition(b"\0")[0].decode(), cookie))
        at += length
    return found

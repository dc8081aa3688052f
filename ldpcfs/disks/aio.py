"""Syncing several files with one system call, through the kernel's asynchronous I/O."""

import ctypes
import errno
import os
import struct
import sys
from collections.abc import Iterator, Sequence

from ..support.errors import os_error

_CALLS = {"x86_64": (206, 209, 208), "aarch64": (0, 2, 4), "riscv64": (0, 2, 4)}
"""The numbers of io_setup, io_submit and io_getevents, for which libc has no functions."""
_NUMBERS = _CALLS.get(os.uname().machine) if sys.maxsize > 1 << 32 else None
_DEPTH = 64
_FDSYNC = 3
_REQUEST = struct.Struct("Q8xH2xI40x")  # struct iocb: our index, the operation, the descriptor
_EVENT = struct.Struct("Q8xq8x")  # struct io_event: our index, the result
_BRIEFLY = (ctypes.c_long * 2)(0, 2_000_000)

_syscall = ctypes.CDLL(None, use_errno=True).syscall
_syscall.argtypes = [ctypes.c_long, *[ctypes.c_void_p] * 5]


class _Queue:
    """Destroying one takes the kernel tens of milliseconds, so they are kept for reuse."""

    def __init__(self, setup: int) -> None:
        self.id = ctypes.c_void_p()
        if _syscall(setup, _DEPTH, ctypes.byref(self.id), 0, 0, 0):
            raise os_error(ctypes.get_errno())
        self.requests = ctypes.create_string_buffer(_DEPTH * _REQUEST.size)
        self.events = ctypes.create_string_buffer(_DEPTH * _EVENT.size)
        first = ctypes.addressof(self.requests)
        addresses = range(first, first + len(self.requests), _REQUEST.size)
        self.pointers = (ctypes.c_void_p * _DEPTH)(*addresses)


_idle: list[_Queue] = []
os.register_at_fork(after_in_child=_idle.clear)


def sync_together(descriptors: Sequence[int]) -> Iterator[tuple[int, int]]:
    """`fdatasync` for each. As each ends, yields its index and its errno, or 0.

    One that is not yielded is not synced: the kernel may take only some, or none.
    """
    if not _NUMBERS or not descriptors:
        return
    setup, submit, get_events = _NUMBERS
    try:
        queue = _idle.pop()
    except IndexError:
        try:
            queue = _Queue(setup)
        except OSError:
            return
    for index, descriptor in enumerate(descriptors[:_DEPTH]):
        _REQUEST.pack_into(queue.requests, index * _REQUEST.size, index, _FDSYNC, descriptor)
    pending = _syscall(submit, queue.id, min(len(descriptors), _DEPTH), queue.pointers, 0, 0)
    # Being woken once is cheapest, but a slow disk must not hold back the news of the others.
    fewest = pending
    timeout: object = _BRIEFLY
    while pending > 0:
        count = _syscall(get_events, queue.id, fewest, pending, queue.events, timeout)
        if count < 0 and ctypes.get_errno() != errno.EINTR:
            raise os_error(ctypes.get_errno())
        for event in range(count):
            index, result = _EVENT.unpack_from(queue.events, event * _EVENT.size)
            pending -= 1
            yield index, -result
        fewest, timeout = 1, None
    _idle.append(queue)

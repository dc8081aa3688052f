"""Large page-aligned buffers, reused because faulting in a new one costs more than encoding it."""

import contextlib
import mmap
import weakref

import numpy as np
from numpy.typing import NDArray

_IDLE_BYTES = 64 << 20
_idle: dict[int, list[mmap.mmap]] = {}


def borrow(size: int) -> NDArray[np.uint8]:
    """`size` bytes of arbitrary content. They are reused once the last view of them is gone.

    So a disk call that outlives its deadline can never touch a buffer that is in other hands.
    """
    try:
        memory = _idle[size].pop()
    except LookupError:
        memory = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
        with contextlib.suppress(OSError):
            memory.madvise(mmap.MADV_HUGEPAGE)
    array = np.frombuffer(memory, np.uint8)
    weakref.finalize(array, _give_back, memory).atexit = False
    return array


def _give_back(memory: mmap.mmap) -> None:
    if sum(size * len(idle) for size, idle in list(_idle.items())) >= _IDLE_BYTES:
        for size in list(_idle):  # Other sizes make way: they may be of a code no longer in use.
            if size != len(memory):
                _idle.pop(size, None)
    else:
        _idle.setdefault(len(memory), []).append(memory)

"""Large page-aligned buffers, reused because faulting in a new one costs more than encoding it."""

import contextlib
import mmap
import weakref
from collections import deque

import numpy as np
from numpy.typing import NDArray

_IDLE_BYTES = 96 << 20
_idle: deque[mmap.mmap] = deque()


def borrow(size: int) -> NDArray[np.uint8]:
    """`size` bytes of arbitrary content. They are reused once the last view of them is gone.

    So a disk call that outlives its deadline can never touch a buffer that is in other hands.
    """
    try:
        while len(memory := _idle.pop()) != size:
            pass
    except IndexError:
        memory = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
        with contextlib.suppress(OSError):
            memory.madvise(mmap.MADV_HUGEPAGE)
    array = np.frombuffer(memory, np.uint8)
    weakref.finalize(array, _give_back, memory).atexit = False
    return array


def _give_back(memory: mmap.mmap) -> None:
    if len(_idle) * len(memory) < _IDLE_BYTES:
        _idle.append(memory)

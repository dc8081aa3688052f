"""Many small reads of one file, without taking the GIL between them."""

import numpy as np
from numba import types
from numpy.typing import NDArray

from ..codecs.engine.compiling import compiled

_preadv2 = types.ExternalFunction(
    "preadv64v2", types.intp(types.intc, types.intp, types.intc, types.int64, types.intc)
)


@compiled
def gather(descriptor: int, memory: NDArray[np.uint8], runs: NDArray[np.int64], flags: int) -> bool:
    """Each run is a file offset, a position in `memory` and a length. False if any falls short."""
    vector = np.empty(2, np.intp)
    for run in range(len(runs)):
        offset, position, length = runs[run, 0], runs[run, 1], runs[run, 2]
        if not 0 <= position <= len(memory) - length:
            return False
        vector[0], vector[1] = memory.ctypes.data + position, length
        if _preadv2(descriptor, np.intp(vector.ctypes.data), 1, offset, flags) != vector[1]:
            return False
    return True

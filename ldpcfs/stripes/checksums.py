"""Cell checksums: XXH3-64, seeded so that a cell is right only in its own place."""

import struct
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from ..codecs.code import CELL_BYTES

Sums = NDArray[np.uint64]

_FEW_CELLS = 8


def stripe_seed(pool_seed: int, stripe: int, salt: int) -> int:
    """Cell c, which stands for one column and row, is hashed with this seed plus c."""
    return xxh3_64_intdigest(struct.pack("<qq", stripe, salt), pool_seed) >> 2


def checksums(cells: NDArray[np.uint8], numbers: NDArray[np.int64], seed: int) -> Sums:
    """The checksums of these rows of `cells`."""
    if len(numbers) > _FEW_CELLS:
        assert cells.flags.c_contiguous and cells.shape[1] == CELL_BYTES
        return _compiled()(cells, numbers, seed)
    return np.array([xxh3_64_intdigest(cells[n], seed + n) for n in numbers.tolist()], np.uint64)


def run_is_intact(data: memoryview, first: int, expected: Sums, seed: int) -> bool:
    """Whether `data` is the cells of the stripe from `first` on."""
    count = len(data) // CELL_BYTES
    if count > _FEW_CELLS:
        cells = np.frombuffer(data, np.uint8).reshape(count, CELL_BYTES)
        found = _compiled()(cells, np.arange(count), seed + first)
        return found.tobytes() == expected[first : first + count].tobytes()
    for index in range(count):
        cell = data[index * CELL_BYTES : (index + 1) * CELL_BYTES]
        if xxh3_64_intdigest(cell, seed + first + index) != expected.item(first + index):
            return False
    return True


@cache
def _compiled() -> Callable[[NDArray[np.uint8], NDArray[np.int64], int], Sums]:
    from .xxh3 import hash_cells  # Loading numba takes most of a second.

    return hash_cells

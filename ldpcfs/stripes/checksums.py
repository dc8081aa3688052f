"""Cell checksums: XXH3-64, seeded so that a cell is right only in its own place."""

import struct
import sys
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from ..codecs.code import CELL_BYTES

Sums = NDArray[np.uint64]

_FEW_CELLS = 8
_WORTH_LOADING_CELLS = 1 << 20
"""The library hashes about this many cells in the time that numba takes to load."""
_hashed_slowly = 0


def stripe_seed(pool_seed: int, stripe: int, salt: int) -> int:
    """Cell c, which stands for one column and row, is hashed with this seed plus c."""
    return xxh3_64_intdigest(struct.pack("<qq", stripe, salt), pool_seed) >> 2


def checksums(
    cells: NDArray[np.uint8], numbers: NDArray[np.int64], seeds: NDArray[np.int64]
) -> Sums:
    """The checksums of these rows of `cells`, each with its seed."""
    global _hashed_slowly
    assert cells.flags.c_contiguous and cells.shape[1] == CELL_BYTES
    is_loaded = "numba" in sys.modules
    if len(numbers) > _FEW_CELLS and (is_loaded or _hashed_slowly > _WORTH_LOADING_CELLS):
        return compiled_hasher()(cells, numbers, seeds)
    _hashed_slowly += len(numbers)
    memory, starts = cells.reshape(-1).data, numbers * CELL_BYTES
    views = map(memory.__getitem__, map(slice, starts.tolist(), (starts + CELL_BYTES).tolist()))
    return np.fromiter(map(xxh3_64_intdigest, views, seeds.tolist()), np.uint64)


def run_is_intact(data: memoryview, first: int, expected: Sums, seed: int) -> bool:
    """Whether `data` is the cells of the stripe from `first` on."""
    count = len(data) // CELL_BYTES
    if count > _FEW_CELLS:
        cells = np.frombuffer(data, np.uint8).reshape(count, CELL_BYTES)
        found = checksums(cells, np.arange(count), np.arange(count) + (seed + first))
        return found.tobytes() == expected[first : first + count].tobytes()
    for index in range(count):
        cell = data[index * CELL_BYTES : (index + 1) * CELL_BYTES]
        if xxh3_64_intdigest(cell, seed + first + index) != expected.item(first + index):
            return False
    return True


@cache
def compiled_hasher() -> Callable[[NDArray[np.uint8], NDArray[np.int64], NDArray[np.int64]], Sums]:
    from .xxh3 import hash_cells

    return hash_cells

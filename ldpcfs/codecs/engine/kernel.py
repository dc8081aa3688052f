"""The XOR kernel: runs a schedule over an array of cells, outside the GIL."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from .compiling import compiled

Array = NDArray[Any]

# 32 lanes of 64 bits are eight AVX2 registers, which stay live while all sources are folded in.
LANES = 32
BLOCK_BYTES = 8 * LANES


@intrinsic
def _fold(typing: Any, target: Any, sources: Any, count: Any, offset: Any) -> Any:
    """Store at `target + offset` the XOR of the blocks at that offset from `count` addresses."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target, sources, count, offset = arguments
        word = ir.IntType(64)
        block = ir.VectorType(word, LANES)

        def at(address: Any) -> Any:
            return builder.inttoptr(builder.add(address, offset), block.as_pointer())

        table = builder.inttoptr(sources, word.as_pointer())
        total = cgutils.alloca_once_value(builder, ir.Constant(block, None))
        with cgutils.for_range(builder, count) as loop:
            source = builder.load(at(builder.load(builder.gep(table, [loop.index]))), align=1)
            builder.store(builder.xor(builder.load(total), source), total)
        builder.store(builder.load(total), at(target), align=1)

    return types.void(types.int64, types.int64, types.int64, types.int64), generate


@compiled
def run(cells: Array, spare: Array, targets: Array, starts: Array, sources: Array) -> None:
    """Slots below `len(cells)` are rows of `cells`; the rest are rows of `spare`."""
    count, size = cells.shape
    cell_base = np.int64(cells.ctypes.data)
    spare_base = np.int64(spare.ctypes.data) - count * size
    addresses = np.empty(len(sources), np.int64)
    for edge, slot in enumerate(sources):
        addresses[edge] = (cell_base if slot < count else spare_base) + slot * size
    for step, slot in enumerate(targets):
        target = (cell_base if slot < count else spare_base) + slot * size
        folded = addresses[starts[step] : starts[step + 1]]
        for offset in range(0, size, BLOCK_BYTES):
            _fold(target, np.int64(folded.ctypes.data), len(folded), offset)

"""The XOR kernel: runs a schedule over an array of cells, outside the GIL."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .compiling import Array, compiled

_TURN_BYTES = 128
MOST_SOURCES = 7
"""The lines at one offset of different cells compete for the eight or so places that the
first-level cache has for them. So a step with more sources than this is run in several passes."""


@intrinsic
def _fold(typing: Any, target: Any, sources: Any, count: Any, size: Any) -> Any:
    """Store at `target` the XOR of the `size` bytes at each of the addresses `sources[:count]`.

    Each count has a loop of its own, which keeps the addresses in registers.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target, sources, count, size = arguments
        word = ir.IntType(64)
        vector = ir.VectorType(word, _TURN_BYTES // 8)
        table = context.make_array(signature.args[1])(context, builder, sources).data

        def place(address: Any, offset: Any) -> Any:
            return builder.inttoptr(builder.add(address, offset), vector.as_pointer())

        done = builder.append_basic_block()
        switch = builder.switch(count, done)
        for case in range(MOST_SOURCES + 1):
            builder.position_at_end(builder.append_basic_block())
            switch.add_case(word(case), builder.block)
            addresses = [builder.load(builder.gep(table, [word(it)])) for it in range(case)]
            with cgutils.for_range_slice(builder, word(0), size, word(_TURN_BYTES)) as (offset, _):
                total = ir.Constant(vector, None)
                for address in addresses:
                    total = builder.xor(total, builder.load(place(address, offset), align=1))
                builder.store(total, place(target, offset), align=1)
            builder.branch(done)
        builder.position_at_end(done)

    return types.void(types.int64, sources, types.int64, types.int64), generate


@compiled
def run(targets: Array, starts: Array, sources: Array, slots: int, cells: Array) -> None:
    """Slots below `len(cells)` are rows of `cells`; the rest are temporaries."""
    count, size = cells.shape
    # One allocation for all: numba would free the temporaries once it had taken their address.
    memory = np.empty(MOST_SOURCES + ((slots + 1 - count) * size + _TURN_BYTES) // 8, np.int64)
    cell_base = np.int64(cells.ctypes.data)
    partial = (np.int64(memory.ctypes.data) + 8 * MOST_SOURCES + _TURN_BYTES) & -_TURN_BYTES
    spare_base = partial + size - count * size
    for step in range(len(targets)):
        edge, end, held = starts[step], starts[step + 1], 0
        while True:
            while edge < end and held < MOST_SOURCES:
                slot = sources[edge]
                memory[held] = (cell_base if slot < count else spare_base) + slot * size
                edge, held = edge + 1, held + 1
            # Not into the target until the last pass, because it may be one of the sources.
            target = (cell_base if targets[step] < count else spare_base) + targets[step] * size
            _fold(partial if edge < end else target, memory, held, size)
            if edge == end:
                break
            memory[0], held = partial, 1

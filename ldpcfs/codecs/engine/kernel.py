"""The XOR kernel: runs a schedule over an array of cells, outside the GIL."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from .compiling import compiled, inner

Array = NDArray[Any]

LINE_BYTES = 64
BLOCK_BYTES = 256
"""A cell's size is a multiple of this."""
LEAST_TILE_BYTES = 128
REGISTERS = 8
"""So many vector registers stay live while all of a step's sources are folded into them."""
PREFETCH_STEPS = 16


@intrinsic
def _fold(
    typing: Any, target: Any, base: Any, stride: Any, slots: Any, first: Any, end: Any, size: Any
) -> Any:
    """Store at `target` the XOR of the `size` bytes at `base + stride * slots[first:end]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        target, base, stride, slots, first, end, size = arguments
        word = ir.IntType(64)
        table = context.make_array(signature.args[3])(context, builder, slots).data

        def fold_in_blocks(width: int) -> None:
            block = ir.VectorType(word, width // 8)
            total = cgutils.alloca_once(builder, block)
            with cgutils.for_range_slice(builder, word(0), size, word(width)) as (offset, _):
                builder.store(ir.Constant(block, None), total)
                with cgutils.for_range(builder, end, start=first) as loop:
                    slot = builder.sext(builder.load(builder.gep(table, [loop.index])), word)
                    address = builder.add(builder.add(base, offset), builder.mul(slot, stride))
                    source = builder.load(builder.inttoptr(address, block.as_pointer()), align=1)
                    builder.store(builder.xor(builder.load(total), source), total)
                place = builder.inttoptr(builder.add(target, offset), block.as_pointer())
                builder.store(builder.load(total), place, align=1)

        def fold_in_widest(width: int) -> None:
            if width <= LEAST_TILE_BYTES:
                return fold_in_blocks(width)
            fits = builder.icmp_signed("==", builder.and_(size, word(width - 1)), word(0))
            with builder.if_else(fits) as (wide, narrow):
                with wide:
                    fold_in_blocks(width)
                with narrow:
                    fold_in_widest(width // 2)

        features = context.codegen().magic_tuple()[2].split(",")
        fold_in_widest(REGISTERS * (64 if "+avx512f" in features else 32))

    number = types.int64
    return types.void(number, number, number, slots, number, number, number), generate


@intrinsic
def _prefetch(typing: Any, address: Any) -> Any:
    """Into the second-level cache: the first has room for only a few lines that are 4 KiB apart."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, flag = cgutils.voidptr_t, ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(prefetch, [builder.inttoptr(arguments[0], pointer), flag(0), flag(2), flag(1)])

    return types.void(types.int64), generate


@compiled
def run(
    cells: Array, spare: Array, targets: Array, starts: Array, sources: Array, is_staged: bool
) -> None:
    """Slots below `len(cells)` are rows of `cells`; the rest are rows of `spare`."""
    if is_staged:
        _in_tiles(cells, spare, targets, starts, sources)
        return
    count, size = cells.shape
    cell_base = np.int64(cells.ctypes.data)
    spare_base = np.int64(spare.ctypes.data) - count * size
    addresses = np.empty(len(sources), np.int64)
    for edge, slot in enumerate(sources):
        addresses[edge] = (cell_base if slot < count else spare_base) + slot * size
    for step, slot in enumerate(targets):
        target = (cell_base if slot < count else spare_base) + slot * size
        _fold(target, 0, 1, addresses, starts[step], starts[step + 1], size)


@inner
def _in_tiles(cells: Array, spare: Array, targets: Array, starts: Array, sources: Array) -> None:
    """Run a staged schedule once for each tile: a slice of the cells as wide as a row of `spare`.

    The temporaries are then small enough for the cache. The cells could not stay there however
    thin the slices were, because lines that are 4 KiB apart compete for the same few places.
    """
    (count, size), tile = cells.shape, spare.shape[1]
    spare_base = np.int64(spare.ctypes.data) - count * tile
    # The one cell that each step touches, or else `count`. Unsigned indexes save checks.
    steps, ahead, one = np.uint32(len(targets)), np.uint32(PREFETCH_STEPS), np.uint32(1)
    touched = np.full(len(targets) + PREFETCH_STEPS, count, np.int32)
    for step in range(steps):
        if targets[step] < count:
            touched[step] = targets[step]
        elif starts[step + one] > starts[step]:
            touched[step] = min(sources[starts[step]], count)
    for offset in range(0, size, tile):
        cell_base = np.int64(cells.ctypes.data) + offset
        for step in range(steps):
            coming = touched[step + ahead]
            if coming < count:
                for line in range(tile // LINE_BYTES):
                    _prefetch(cell_base + coming * size + line * LINE_BYTES)
            slot = targets[step]
            target, base, stride = spare_base + slot * tile, spare_base, tile
            if slot < count:
                target = cell_base + slot * size
            elif touched[step] < count:
                base, stride = cell_base, size
            _fold(target, base, stride, sources, starts[step], starts[step + one], tile)

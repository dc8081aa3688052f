"""XXH3-64 for many 4 KiB cells in one call, outside the GIL.

The xxhash library computes the same values, but a call for each cell costs more than the hashing.
The algorithm and its constants are Yann Collet's; this is its long-input path for one length.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from ..codecs.code import CELL_BYTES
from ..codecs.engine.compiling import compiled

_SECRET = np.frombuffer(
    bytes.fromhex(
        "b8fe6c3923a44bbe7c01812cf721ad1cded46de9839097db7240a4a4b7b3671f"
        "cb79e64eccc0e578825ad07dccff7221b8084674f743248ee03590e6813a264c"
        "3c2852bb91c300cb88d0658b1b532ea371644897a20df94e3819ef46a9deacd8"
        "a8fa763fe39c343ff9dcbbc7c70b4f1d8a51e04bcdb45931c89f7ec9d9787364"
        "eac5ac8334d3ebc3c581a0fffa1363eb170ddd51b7f0da49d316552629d4689e"
        "2b16be587d47a1fc8ff8b8d17ad031ce45cb3a8f95160428afd7fbcabb4b407e"
    ),
    np.uint64,
)
_PRIME32, _PRIME64 = 0x9E3779B1, 0x9E3779B185EBCA87
_INITIAL = (
    *(0xC2B2AE3D, _PRIME64, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9),
    *(0x85EBCA77C2B2AE63, 0x85EBCA77, 0x27D4EB2F165667C5, _PRIME32),
)
_AVALANCHE = 0x165667919E3779F9
_STEPS = CELL_BYTES // 64


@intrinsic
def _hash_cell(typing: Any, cell: Any, secret: Any) -> Any:
    """Both arguments are addresses; `secret` already has the seed mixed in."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        cell, secret = arguments
        word, wide = ir.IntType(64), ir.IntType(128)
        lanes = ir.VectorType(word, 8)
        neighbours = ir.VectorType(ir.IntType(32), 8)([lane ^ 1 for lane in range(8)])

        def load(base: Any, offset: int) -> Any:
            address = builder.inttoptr(builder.add(base, word(offset)), lanes.as_pointer())
            return builder.load(address, align=1)

        def xor_shift(value: Any, bits: Any) -> Any:
            return builder.xor(value, builder.lshr(value, bits))

        state = lanes(list(_INITIAL))
        for step in range(_STEPS):
            last = step == _STEPS - 1
            data = load(cell, 64 * step)
            keyed = builder.xor(data, load(secret, 121 if last else 8 * (step % 16)))
            low = builder.and_(keyed, lanes([0xFFFFFFFF] * 8))
            product = builder.mul(low, builder.lshr(keyed, lanes([32] * 8)))
            swapped = builder.shuffle_vector(data, data, neighbours)
            state = builder.add(state, builder.add(product, swapped))
            if step % 16 == 15 and not last:
                state = builder.xor(xor_shift(state, lanes([47] * 8)), load(secret, 128))
                state = builder.mul(state, lanes([_PRIME32] * 8))

        state = builder.xor(state, load(secret, 11))
        total = word(CELL_BYTES * _PRIME64 % 2**64)
        for lane in range(0, 8, 2):
            pair = (builder.extract_element(state, word(lane + side)) for side in (0, 1))
            product = builder.mul(*(builder.zext(half, wide) for half in pair))
            total = builder.add(total, builder.trunc(xor_shift(product, wide(64)), word))
        return xor_shift(builder.mul(xor_shift(total, word(37)), word(_AVALANCHE)), word(32))

    return types.uint64(types.int64, types.int64), generate


@compiled
def hash_cells(
    cells: NDArray[np.uint8], rows: NDArray[np.int64], seeds: NDArray[np.int64]
) -> NDArray[np.uint64]:
    """The hash of each of these rows of `cells`, with its own seed."""
    hashes = np.empty(len(rows), np.uint64)
    secret = np.empty(len(_SECRET), np.uint64)
    for index in range(len(rows)):
        seed = np.uint64(seeds[index])
        for word in range(0, len(secret), 2):
            secret[word] = _SECRET[word] + seed
            secret[word + 1] = _SECRET[word + 1] - seed
        cell = np.int64(cells.ctypes.data) + rows[index] * CELL_BYTES
        hashes[index] = _hash_cell(cell, np.int64(secret.ctypes.data))
    return hashes

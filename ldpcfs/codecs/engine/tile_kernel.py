"""The kernel for many lost columns of a Blaum-Roth code, by the elimination in `blaum_roth`.

A schedule would pass over the stripe once for each layer, and many more times to solve. This takes
a tile, which is the same block of every cell, and reads it once. The rest of the work is done on
the syndromes alone, which fit in the processor's cache: `layers` polynomials of `prime` blocks.

Here a polynomial stands for its complement too, and a quotient is the one whose last row is zero.
"""

import numpy as np

from .blocks import BLOCK_BYTES, load, prefetch, store, wrap, zeros
from .compiling import Array, compiled, inner

_ROWS_AHEAD = 6
"""The processor does not foresee a walk through blocks that are pages apart."""

Tile = tuple[int, int, int]
"""The address of its block in cell 0, the size of a cell, and the block that stands in for none."""


def cost(known: int, lost: int, prime: int) -> int:
    """Its loads and stores that miss the first-level cache, for so many columns."""
    return prime * (known * (lost + 1) + 5 * lost * lost // 2)


@compiled
def run(known: Array, slopes: Array, lost: Array, lost_slopes: Array, cells: Array) -> None:
    """`known` and `lost` have a cell for each column and row. A negative one is zero, or unwanted.

    There must be an even number of known columns, and at least two lost ones.
    """
    size, (layers, prime) = cells.shape[1], lost.shape
    length, history = prime * BLOCK_BYTES, 2
    while history < layers:
        history *= 2
    memory = np.empty(layers * length + (history + 3) * BLOCK_BYTES, np.uint8)
    for offset in range(0, size, BLOCK_BYTES):
        # Taken anew each time, because numba frees an array after its last use.
        zero = (int(memory.ctypes.data) + BLOCK_BYTES) & -BLOCK_BYTES
        unwanted, scratch = zero + BLOCK_BYTES, zero + 2 * BLOCK_BYTES
        syndromes, base = scratch + history * BLOCK_BYTES, int(cells.ctypes.data) + offset
        store(zero, zeros())
        for column in range(0, len(known), 2):
            _add_pair(
                known, slopes, column, (base, size, zero), syndromes, layers, scratch, history
            )
        for column in range(0, layers - 1, 2):
            pair = lost_slopes[column], lost_slopes[column + 1]
            _eliminate_pair(pair, syndromes + column * length, layers - column, prime, scratch)
        for column in range(layers):
            store(scratch + column * BLOCK_BYTES, zeros())
        for column in range(layers - 1, 0, -1):
            _substitute(lost, lost_slopes, column, (base, size, unwanted), syndromes, scratch)


@inner
def _at(tile: Tile, cell: int) -> int:
    base, size, none = tile
    return none if cell < 0 else base + cell * size


@inner
def _add_pair(
    known: Array,
    slopes: Array,
    column: int,
    tile: Tile,
    syndromes: int,
    layers: int,
    recent: int,
    history: int,
) -> None:
    """Add this column and the next to each syndrome. The first pair starts them.

    The rows are taken as far apart as the two slopes are. In layer a, a row of the first column
    then meets the row of the second that came a turns earlier, so that one store serves both.
    `recent` has room for `history` of those, which is a power of two.
    """
    prime = known.shape[1]
    length, shift = prime * BLOCK_BYTES, slopes[column] * BLOCK_BYTES
    stride = (slopes[column + 1] - slopes[column]) % prime
    row, ahead = -layers * stride % prime, (_ROWS_AHEAD - layers) * stride % prime
    for turn in range(-layers, prime):
        prefetch(_at(tile, known[column, ahead]))
        prefetch(_at(tile, known[column + 1, ahead]))
        second = load(_at(tile, known[column + 1, row]))
        store(recent + (turn & (history - 1)) * BLOCK_BYTES, second)
        if turn >= 0:
            first, term = load(_at(tile, known[column, row])), row * BLOCK_BYTES
            for layer in range(layers):
                both = first ^ load(recent + ((turn - layer) & (history - 1)) * BLOCK_BYTES)
                place = syndromes + layer * length + term
                store(place, both ^ load(place) if column else both)
                term = wrap(term + shift, length)
        row, ahead = wrap(row + stride, prime), wrap(ahead + stride, prime)


@inner
def _eliminate_pair(
    slopes: tuple[int, int], syndromes: int, layers: int, prime: int, saved: int
) -> None:
    """Take one column out of all these layers but the first, and the next out of all but two.

    The terms are taken as far apart as the two slopes are. The first column then calls for terms
    of the next turn, which are still as they were, and the second for those of this turn.
    The last turn needs the first one's, so they are `saved`.
    """
    length, shift = prime * BLOCK_BYTES, slopes[1] * BLOCK_BYTES
    stride, start = (slopes[1] - slopes[0]) % prime * BLOCK_BYTES, 0
    for layer in range(layers):
        store(
            saved + layer * BLOCK_BYTES, load(syndromes + layer * length + layer * shift % length)
        )
    for turn in range(prime):
        term, before = start, zeros()
        for layer in range(layers - 1):
            coming = syndromes + layer * length + wrap(term + stride, length)
            term = wrap(term + shift, length)
            place = syndromes + (layer + 1) * length + term
            once = load(place) ^ load(coming if turn < prime - 1 else saved + layer * BLOCK_BYTES)
            store(place, once ^ before)
            before = once
        start = wrap(start + stride, length)


@inner
def _substitute(
    lost: Array, slopes: Array, column: int, tile: Tile, syndromes: int, weights: int
) -> None:
    """Divide the column's layer once for each column before it, and take each quotient out of that
    one's layer. The last quotient is the column.

    Only a polynomial whose terms XOR to zero can be divided. So that XOR, its weight, is added to
    each term. A quotient replaces the dividend a slope further on, and `turned` sums those shifts.
    """
    prime, turned = lost.shape[1], 0
    own, weight = syndromes + column * prime * BLOCK_BYTES, load(weights + column * BLOCK_BYTES)
    for other in range(column - 1, -1, -1):
        stride, turned = (slopes[column] - slopes[other]) % prime, (turned + slopes[other]) % prime
        row, term, theirs = prime - 1, (turned - 1) % prime, syndromes + other * prime * BLOCK_BYTES
        # A column's cells are prefetched one division early. The first two columns have no such
        # division, so they use others that have time to spare.
        coming = -1
        if other == 1:
            coming = column
        elif 2 <= other < 4 and column == len(lost) - 1:
            coming = other - 2
        quotient = next_weight = zeros()
        store(own + term * BLOCK_BYTES, quotient)
        for turn in range(prime - 1):
            row, term = wrap(row + stride, prime), wrap(term + stride, prime)
            place, their_place = own + term * BLOCK_BYTES, theirs + row * BLOCK_BYTES
            quotient ^= load(place) ^ weight
            next_weight ^= quotient
            rest = load(their_place) ^ quotient
            if coming >= 0:
                prefetch(_at(tile, lost[coming, turn]))
            if other == 0:
                place = _at(tile, lost[column, row])
                if column == 1:
                    their_place = _at(tile, lost[0, row])
            store(place, quotient)
            store(their_place, rest)
        weight = next_weight
        store(weights + other * BLOCK_BYTES, load(weights + other * BLOCK_BYTES) ^ weight)

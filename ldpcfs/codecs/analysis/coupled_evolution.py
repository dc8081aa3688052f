"""Compiled density evolution on a coupled protograph."""

import numpy as np

from ..engine.compiling import Array, compiled

_MOST_ITERATIONS = 20_000
_CLEARED = 1e-14
_STALLED = 1e-7


@compiled
def evolve(messages: Array, delays: Array, damage: Array, first: int, last: int) -> bool:
    """Decode sub-blocks `first` to `last` - 1; returns whether no cell of them stays erased.

    `messages[block, layer, column]` is the chance that a cell tells that check nothing. Those of
    other sub-blocks are held fixed: 1 if never read, or whatever their own decoding left.
    """
    replies = np.ones_like(messages)
    before = np.inf
    for _ in range(_MOST_ITERATIONS):
        for layer in range(len(delays)):
            for position in range(first, last + delays[layer].max()):
                _check(messages, replies, delays, layer, position)
        total = 0.0
        for block in range(first, last):
            for column in range(delays.shape[1]):
                total += _cell(messages, replies, damage[block], block, column)
        if total < _CLEARED:
            return True
        if total > before * (1 - _STALLED):
            return False
        before = total
    return False


@compiled
def _check(messages: Array, replies: Array, delays: Array, layer: int, position: int) -> None:
    """Each reply is the chance that any other member is erased, summed so as to keep tiny ones."""
    blocks, _, columns = messages.shape
    erased = 0.0
    for column in range(columns):
        block = position - delays[layer, column]
        if 0 <= block < blocks:
            replies[block, layer, column] = erased
            erased += (1 - erased) * messages[block, layer, column]
    erased = 0.0
    for column in range(columns - 1, -1, -1):
        block = position - delays[layer, column]
        if 0 <= block < blocks:
            replies[block, layer, column] += (1 - replies[block, layer, column]) * erased
            erased += (1 - erased) * messages[block, layer, column]


@compiled
def _cell(messages: Array, replies: Array, damage: float, block: int, column: int) -> float:
    layers = messages.shape[1]
    erased = damage
    for layer in range(layers):
        messages[block, layer, column] = erased
        erased *= replies[block, layer, column]
    later = 1.0
    for layer in range(layers - 1, -1, -1):
        messages[block, layer, column] *= later
        later *= replies[block, layer, column]
    return erased

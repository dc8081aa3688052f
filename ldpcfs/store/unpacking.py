"""Reading from packs. The store's lock is not held."""

import threading
from collections.abc import Callable

import numpy as np

from ..format.packs import Pack
from ..stripes.reader import STREAMING_BYTES
from .packs import Packed

ReadStored = Callable[[int, int, bool, memoryview | None], memoryview]
"""Given an offset, a length, whether it is part of a stream, and perhaps a buffer."""

_CACHED_BLOCKS = 64


class Unpacker:
    """A block that is read in part is kept, since its other parts are likely to follow."""

    def __init__(self, read_stored: ReadStored) -> None:
        self._read_stored = read_stored
        self._blocks: dict[tuple[Pack, int], memoryview] = {}
        self._lock = threading.Lock()

    def read(self, source: Packed, position: int, into: memoryview) -> None:
        """Raises EIO if any block under the range is lost, or is not what was written."""
        pack, end, is_stream = source.pack, position + len(into), len(into) >= STREAMING_BYTES
        if end > source.length:
            count = min(end - source.length, len(into))
            into[-count:] = source.rest[end - source.length - count : end - source.length]
            into, end = into[:-count], end - count
            if not into:
                return
        blocks, starts = pack.blocks_under(position, end - position), pack.starts
        first, last = blocks[0], blocks[-1]
        parts = {
            index: self._blocks.get((pack, index))
            for index in (first, last)
            if starts[index] < position or starts[index + 1] > end
        }
        whole = range(first + (first in parts), last + (last not in parts))
        target = into[starts[whole.start] - position :][: starts[whole.stop] - starts[whole.start]]
        if not parts and pack.is_verbatim(whole):
            self._read_stored(pack.offsets[first], len(target), is_stream, target)
            return
        low, high = first + bool(parts.get(first)), last + (not parts.get(last))
        offset = pack.offsets[low]
        stored = memoryview(b"")
        if low < high:
            stored = self._read_stored(offset, pack.offsets[high] - offset, is_stream, None)
        if whole:
            pack.decode(whole, stored[pack.offsets[whole.start] - offset :], target)
        for index, block in parts.items():
            block = block or self._decode(pack, index, stored[pack.offsets[index] - offset :])
            low, high = max(starts[index], position), min(starts[index + 1], end)
            into[low - position : high - position] = block[low - starts[index] :][: high - low]

    def _decode(self, pack: Pack, index: int, stored: memoryview) -> memoryview:
        block = np.empty(pack.starts[index + 1] - pack.starts[index], np.uint8).data
        pack.decode(range(index, index + 1), stored, block)
        with self._lock:
            if len(self._blocks) >= _CACHED_BLOCKS:
                del self._blocks[next(iter(self._blocks))]
            self._blocks[pack, index] = block
        return block

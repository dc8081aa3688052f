"""The quick way to find that nothing is wrong with a stripe."""

import threading

import numpy as np
from numpy.typing import NDArray

from ..codecs.code import CELL_BYTES
from ..disks.deadlines import Calls
from ..disks.managed import ManagedDisk
from ..format.records import Collector, Kind
from ..support.buffers import borrow
from .checksums import checksums
from .stripe import Disks, Stripe


class _Scratch(threading.local):
    """Room for one chunk, which stays in the processor's cache from one stripe to the next."""

    def __init__(self) -> None:
        self.fit(CELL_BYTES)

    def fit(self, size: int) -> None:
        self.memory = borrow(size)
        self.views = [block.data for block in self.memory.reshape(-1, CELL_BYTES)]


_scratch = _Scratch()


def is_intact(stripe: Stripe, disks: Disks) -> bool:
    """True if every block of every chunk is right. False only means that a closer look is needed.

    Each chunk is read once from its device, header and all.
    """
    present = [disk for disk in disks if disk and not disk.stalled]
    layout = stripe.layout
    if stripe.incomplete or len(present) < layout.width:
        return False
    padding, judge = layout.padding(stripe.length), _Judge(stripe)
    if len(_scratch.memory) < layout.chunk_bytes:
        _scratch.fit(layout.chunk_bytes)
    calls: Calls[int, bool] = Calls()
    for column, disk in enumerate(present):
        cells = layout.stored(column, padding)
        chunk = _scratch.memory[: layout.header_bytes[column] + len(cells) * CELL_BYTES]
        disk.backend.forget(stripe.name)
        if disk.backend.instant and disk.read_cached(stripe.name, 0, chunk.data):
            views = _scratch.views[layout.header_bytes[column] // CELL_BYTES :]
            calls.results[column] = judge.approves(column, cells, chunk, views)
        else:
            calls.start(column, disk, judge.read, disk, column, cells, len(chunk))
    return sum(calls.wait().values()) == layout.width


class _Judge:
    def __init__(self, stripe: Stripe) -> None:
        self._stripe = stripe
        self._bands: dict[int, tuple[bytes, NDArray[np.uint64]]] = {}

    def read(self, disk: ManagedDisk, column: int, cells: NDArray[np.int64], size: int) -> bool:
        chunk = borrow(self._stripe.layout.chunk_bytes)[:size]
        whole = disk.read(self._stripe.name, [(0, chunk.data)], direct=True) == [size]
        return whole and self.approves(column, cells, chunk)

    def approves(
        self,
        column: int,
        cells: NDArray[np.int64],
        chunk: NDArray[np.uint8],
        views: list[memoryview] | None = None,
    ) -> bool:
        stripe, layout = self._stripe, self._stripe.layout
        band, header = column % layout.bands, chunk[: layout.header_bytes[column]].tobytes()
        if band not in self._bands:
            collector = Collector(Kind.CHECKSUMS, stripe.seed)
            indexes = [index for *_, index in collector.add(header)]
            payload = collector.find(stripe.number) or b""
            in_order = indexes == list(range(len(header) // CELL_BYTES))
            if not in_order or len(payload) != 8 * len(layout.band_cells[band]):
                return False
            sums = np.empty(layout.code.cells, np.uint64)
            sums[layout.band_cells[band]] = np.frombuffer(payload, np.uint64)
            self._bands[band] = header, sums
        expected, sums = self._bands[band]
        body = chunk[len(header) :].reshape(-1, CELL_BYTES)
        found = checksums(body, np.arange(len(cells)), cells + stripe.seed, views)
        return header == expected and found.tobytes() == sums[cells].tobytes()

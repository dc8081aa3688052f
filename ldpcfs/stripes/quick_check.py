"""The quick way to find that nothing is wrong with a stripe."""

import numpy as np
from numpy.typing import NDArray

from ..codecs.code import CELL_BYTES
from ..disks.deadlines import Calls
from ..disks.managed import ManagedDisk
from ..format.records import Collector, Kind
from ..support.buffers import borrow
from .checksums import checksums
from .stripe import Disks, Stripe


def is_intact(stripe: Stripe, disks: Disks) -> bool:
    """True if every block of every chunk is right. False only means that a closer look is needed.

    Each chunk is read once from its device, header and all.
    """
    present = [disk for disk in disks if disk and not disk.stalled]
    layout = stripe.layout
    if stripe.incomplete or len(present) < layout.width:
        return False
    padding, judge = layout.padding(stripe.length), _Judge(stripe)
    calls: Calls[int, bool] = Calls()
    for column, disk in enumerate(present):
        calls.start(column, disk, judge.read, disk, column, layout.stored(column, padding))
    return sum(calls.wait().values()) == layout.width


class _Judge:
    def __init__(self, stripe: Stripe) -> None:
        self._stripe = stripe
        self._bands: dict[int, tuple[bytes, NDArray[np.uint64]]] = {}

    def read(self, disk: ManagedDisk, column: int, cells: NDArray[np.int64]) -> bool:
        size = self._stripe.layout.header_bytes[column] + len(cells) * CELL_BYTES
        chunk = borrow(self._stripe.layout.chunk_bytes)[:size]
        whole = disk.read(self._stripe.name, [(0, chunk.data)], direct=True) == [size]
        return whole and self.approves(column, cells, chunk)

    def approves(
        self,
        column: int,
        cells: NDArray[np.int64],
        chunk: NDArray[np.uint8],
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
        found = checksums(body, np.arange(len(cells)), cells + stripe.seed)
        return header == expected and found.tobytes() == sums[cells].tobytes()

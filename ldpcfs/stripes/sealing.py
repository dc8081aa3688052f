"""Encoding a stripe and making its chunks durable."""

import numpy as np
from numpy.typing import NDArray

from ..disks.base import Buffer, pieces_of
from ..disks.deadlines import Calls
from ..disks.managed import ManagedDisk
from .checksums import checksums
from .stripe import Disks, Stripe


def write_stripe(stripe: Stripe, cells: NDArray[np.uint8], disks: Disks) -> dict[int, OSError]:
    """`cells` starts with the payload. Returns the error of each column whose disk failed."""
    layout, flat = stripe.layout, cells.reshape(-1)
    flat[stripe.length : layout.capacity] = 0
    layout.planner.encode(cells)
    stripe.sums = checksums(cells, layout.every_cell, layout.every_cell + stripe.seed)
    stripe.bands_known = set(range(layout.bands))
    headers = [
        layout.header(b, stripe.number, stripe.seed, stripe.sums) for b in range(layout.bands)
    ]
    padding = layout.padding(stripe.length)
    is_decoded = not all(disks) or not layout.is_systematic

    calls: Calls[int, None] = Calls()
    for column, disk in enumerate(disks):
        if disk:
            pieces = pieces_of(flat, layout.runs(layout.stored(column, padding)))
            parts: list[Buffer] = [headers[column % layout.bands], *(data for _, data in pieces)]
            is_read = is_decoded or column in layout.data_columns
            calls.start(column, disk, _store, disk, stripe.name, parts, is_read)
    calls.wait(needed=layout.width - layout.code.tolerates)
    return calls.failures


def _store(disk: ManagedDisk, name: str, parts: list[Buffer], is_read: bool) -> None:
    disk.store(name, parts)
    if not is_read:  # Parity would push out of the page cache what reads can use.
        disk.evict(name)

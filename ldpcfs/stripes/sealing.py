"""Encoding stripes, and making their chunks durable."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..disks.base import Buffer, pieces_of
from ..disks.deadlines import Calls
from .checksums import Sums, checksums, stripe_seed
from .layout import Layout
from .segment import Segment
from .stripe import Disks


@dataclass(frozen=True)
class Encoded:
    """A stripe that can go into any segment that has its code and its salt."""

    number: int
    layout: Layout
    length: int
    salt: int
    sums: Sums
    chunks: list[list[Buffer]]
    """The parts of each column's chunk."""


def encode_stripe(
    number: int, layout: Layout, length: int, salt: int, pool_seed: int, cells: NDArray[np.uint8]
) -> Encoded:
    """`cells` starts with the payload."""
    flat, seed = cells.reshape(-1), stripe_seed(pool_seed, number, salt)
    flat[length : layout.capacity] = 0
    layout.planner.encode(cells)
    sums = checksums(cells, layout.every_cell, layout.every_cell + seed)
    headers = [layout.header(band, number, seed, sums) for band in range(layout.bands)]
    chunks: list[list[Buffer]] = [
        [headers[column % layout.bands], *(data for _, data in pieces_of(flat, runs))]
        for column, runs in enumerate(layout.stored_runs(length))
    ]
    return Encoded(number, layout, length, salt, sums, chunks)


def start_writing(
    segment: Segment, stripes: Sequence[Encoded], disks: Disks, cached: bool
) -> Calls[int, None]:
    """Append these to the segment's files, with one sync on each disk. The key is the column.

    With `cached`, what a read would want stays in the page cache.
    """
    layout, index = segment.layout, stripes[0].number - segment.number
    is_decoded = not all(disks) or not layout.is_systematic
    calls: Calls[int, None] = Calls()
    for column, disk in enumerate(disks):
        if disk:
            offset, chunks = (
                index * layout.column_bytes[column],
                [it.chunks[column] for it in stripes],
            )
            is_read = cached and (is_decoded or column in layout.data_columns)
            calls.start(column, disk, disk.append, segment.name, offset, chunks, is_read)
    return calls

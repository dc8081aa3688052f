"""Copying one column of a segment to another disk. The others are read only to decode what the
column's own disk cannot give.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..disks.base import pieces_of
from ..disks.deadlines import Calls, call
from ..disks.managed import ManagedDisk
from ..disks.scheduler import in_background
from ..support.errors import PoolError, cause
from .decoding import Image
from .headers import load_band
from .repair import header_of
from .rewriting import Pieces, Rewriter, is_absent
from .segment import Segment
from .stripe import Disks, Stripe
from .sweep import Chunk, read_chunk


class _Reading(NamedTuple):
    pieces: Pieces
    is_whole: bool
    """All of it is verified. If not, `pieces` are what the disk had, and what could be decoded."""
    was_intact: bool


def copy_column(
    segment: Segment, disks: Disks, column: int, target: ManagedDisk, step: Callable[[int], None]
) -> bool:
    """Durably. Returns False if some cells are lost, or the segment has since been deleted.

    `step` is told the length of each stripe, and may raise to stop the work.
    """
    writer, is_whole = Rewriter(target, segment.name, is_absent=True), True
    try:
        for stripe in map(segment.stripe, segment.numbers()):
            reading = _read(stripe, disks, column)
            writer.add(reading.pieces)
            is_whole &= reading.is_whole
            step(stripe.length)
        writer.finish()
    finally:
        error = writer.wait()
    if error:
        raise PoolError(f"cannot write to {target.location}: {cause(error)}")
    return is_whole


def holds_column(segment: Segment, disks: Disks, column: int, target: ManagedDisk) -> bool:
    """Whether a copy that was interrupted got this far. If so, the file is now durable."""
    if is_absent(target, segment.name):
        return False
    disks = [*disks[:column], target, *disks[column + 1 :]]
    try:
        for stripe in map(segment.stripe, segment.numbers()):
            stripe.incomplete -= {column}
            if not _read(stripe, disks, column).was_intact:
                return False
        call(target, target.settle, segment.name, patient=True)
    except OSError:
        return False
    return True


def _read(stripe: Stripe, disks: Disks, column: int) -> _Reading:
    layout, source = stripe.layout, disks[column]
    calls: Calls[int, Chunk] = Calls()
    with in_background():
        if source and not source.stalled:
            calls.start(column, source, read_chunk, source, stripe, column)
        image = Image(stripe, disks, calls.wait())
        load_band(stripe, column, disks, image.chunks)  # From its own header, if that is good.
        wanted = image.stored([column])
        lost = image.recover(wanted)
    found = calls.results.get(column, np.empty(0, np.uint8))
    chunk = np.zeros(stripe.chunk_bytes(column), np.uint8)
    has_header = column % layout.bands in stripe.bands_known
    if not (is_whole := has_header and not lost.any()):
        chunk[: len(found)] = found  # They may be verified later, if another disk comes back.
    cells = layout.columns[column]
    verified = pieces_of(image.cells.reshape(-1), layout.runs(cells[(wanted & ~lost)[cells]]))
    for offset, data in [(0, header_of(stripe, column))] * has_header + [*verified]:
        chunk[offset : offset + len(data)] = np.frombuffer(data, np.uint8)
    was_intact = is_whole and np.array_equal(chunk, found)
    return _Reading([(stripe.offset(column), chunk.data)], is_whole, was_intact)

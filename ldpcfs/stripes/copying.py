"""Copying one column of a segment to another disk. The others are read only to decode what the
column's own disk cannot give.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..disks.base import pieces_of
from ..disks.deadlines import Calls
from ..disks.managed import ManagedDisk
from ..disks.scheduler import in_background
from ..disks.sparing import CHECK_AGAIN
from ..support.errors import PoolError, cause
from .decoding import Image
from .headers import load_band
from .repair import header_of
from .rewriting import ATTEMPTS, Pieces, Rewriter, is_absent
from .segment import Segment
from .stripe import Disks, Stripe
from .sweep import Chunk, read_chunk


class _Reading(NamedTuple):
    found: Chunk
    """What the disk had."""
    verified: Pieces
    """What is known to be right, whether read or decoded, by its offset in the chunk."""
    is_whole: bool

    def chunk(self, length: int) -> Chunk:
        """Bytes that are not verified are kept: they may be later, if another disk comes back."""
        chunk = np.zeros(length, np.uint8)
        if not self.is_whole:
            chunk[: len(self.found)] = self.found
        for offset, data in self.verified:
            chunk[offset : offset + len(data)] = np.frombuffer(data, np.uint8)
        return chunk


def copy_column(
    segment: Segment, disks: Disks, column: int, target: ManagedDisk, step: Callable[[int], None]
) -> bool:
    """Durably. Returns False if some cells are lost, or the segment has since been deleted.

    If the target has a file already, its good chunks are kept, and only verified bytes go over
    the others. `step` is told the length of each stripe, and may raise to stop the work.
    """
    for attempt in range(ATTEMPTS):
        # Only the first attempt counts its stripes.
        is_whole, error = _copy(
            segment, disks, column, target, (lambda _: step(0)) if attempt else step
        )
        if not error:
            return is_whole
        if error.errno != CHECK_AGAIN:
            break
    assert error is not None
    raise PoolError(f"cannot write to {target.location}: {cause(error)}")


def _copy(
    segment: Segment, disks: Disks, column: int, target: ManagedDisk, step: Callable[[int], None]
) -> tuple[bool, OSError | None]:
    is_new = is_absent(target, segment.name)
    alone = [target if other == column else None for other in range(len(disks))]
    writer, is_whole = Rewriter(target, segment.name, is_new), True
    try:
        for number in segment.numbers():
            stripe = segment.stripe(number)
            length, offset = stripe.chunk_bytes(column), stripe.offset(column)
            held = None if is_new else _read_as_whole(segment.stripe(number), alone, column)
            if not (held and held.is_whole and np.array_equal(held.chunk(length), held.found)):
                reading = _read(stripe, disks, column)
                is_whole &= reading.is_whole
                if reading.is_whole or held is None or not len(held.found):
                    writer.add([(offset, reading.chunk(length).data)])
                else:
                    writer.add([(offset + at, data) for at, data in reading.verified])
            step(stripe.length)
        writer.finish()
    finally:
        error = writer.wait()
    return is_whole, error


def _read_as_whole(stripe: Stripe, disks: Disks, column: int) -> _Reading:
    stripe.incomplete -= {column}
    return _read(stripe, disks, column)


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
    has_header = column % layout.bands in stripe.bands_known
    cells = layout.columns[column]
    verified: Pieces = [(0, header_of(stripe, column))] if has_header else []
    verified += pieces_of(image.cells.reshape(-1), layout.runs(cells[(wanted & ~lost)[cells]]))
    found = calls.results.get(column, np.empty(0, np.uint8))
    return _Reading(found, verified, has_header and not lost.any())

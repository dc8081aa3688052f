"""The quick way to find that nothing is wrong with a stripe."""

import numpy as np
from numpy.typing import NDArray

from ..codecs.code import CELL_BYTES
from ..format.records import Collector, Kind
from .checksums import Sums, checksums
from .stripe import Chunks, Stripe


def is_intact(stripe: Stripe, chunks: Chunks) -> bool:
    """True if every block of every chunk is right. False only calls for a closer look."""
    layout = stripe.layout
    if stripe.incomplete or len(chunks) < layout.width:
        return False
    padding, sums = layout.padding(stripe.length), np.empty(layout.code.cells, np.uint64)
    headers = [chunks[c][: layout.header_bytes[c]].tobytes() for c in range(layout.width)]
    return all(
        _read_header(stripe, band, headers[band], sums) for band in range(layout.bands)
    ) and (
        all(
            header == headers[column % layout.bands]
            and _match(stripe, layout.stored(column, padding), chunks[column][len(header) :], sums)
            for column, header in enumerate(headers)
        )
    )


def _read_header(stripe: Stripe, band: int, header: bytes, sums: Sums) -> bool:
    layout, collector = stripe.layout, Collector(Kind.CHECKSUMS, stripe.seed)
    indexes = [index for *_, index in collector.add(header)]
    payload = collector.find(stripe.number) or b""
    in_order = indexes == list(range(layout.header_bytes[band] // CELL_BYTES))
    if not in_order or len(payload) != 8 * len(layout.band_cells[band]):
        return False
    sums[layout.band_cells[band]] = np.frombuffer(payload, np.uint64)
    return True


def _match(stripe: Stripe, cells: NDArray[np.int64], body: NDArray[np.uint8], sums: Sums) -> bool:
    if len(body) != len(cells) * CELL_BYTES:
        return False
    found = checksums(body.reshape(-1, CELL_BYTES), np.arange(len(cells)), cells + stripe.seed)
    return found.tobytes() == sums[cells].tobytes()

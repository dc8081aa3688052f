"""Getting a stripe's checksums from the headers of its chunks."""

import numpy as np

from ..disks.deadlines import call
from ..format.records import BLOCK_BYTES, Collector, Kind
from .stripe import Chunks, Disks, Stripe


def load_band(
    stripe: Stripe, first: int, disks: Disks, chunks: Chunks, patient: bool = False
) -> set[int]:
    """Merge headers until the checksums of the band of column `first` are whole, beginning with
    that column's own. Returns the columns found damaged.
    """
    layout, damaged = stripe.layout, set()
    band, collector = first % layout.bands, Collector(Kind.CHECKSUMS, stripe.seed)
    holders = [(c, disk) for c in range(band, layout.width, layout.bands) if (disk := disks[c])]
    holders.sort(
        key=lambda it: (it[0] in stripe.incomplete, it[1].stalled, it[1].remote, it[0] != first)
    )
    for column, disk in holders:
        header = memoryview(bytearray(layout.header_bytes[column]))
        try:
            if column in chunks:
                found = chunks[column][: len(header)]
                header[: len(found)] = found.data
            elif disk.stalled and not patient:
                continue
            elif not disk.read_cached(stripe.name, stripe.offset(column), header):
                pieces = [(stripe.offset(column), header)]
                call(disk, disk.read, stripe.name, pieces, patient=patient)
        except TimeoutError:
            continue
        except OSError:
            damaged.add(column)
            continue
        if len(collector.add(header)) * BLOCK_BYTES < len(header):
            damaged.add(column)
        payload = collector.find(stripe.number)
        if payload is not None and len(payload) == 8 * len(layout.band_cells[band]):
            stripe.sums[layout.band_cells[band]] = np.frombuffer(payload, np.uint64)
            stripe.bands_known.add(band)
            break
    return damaged

"""Getting a stripe's checksums from the headers of its chunks."""

import numpy as np

from ..disks.deadlines import call
from ..format.records import BLOCK_BYTES, Collector, Kind
from .stripe import Disks, Stripe


def load_band(stripe: Stripe, band: int, disks: Disks, patient: bool = False) -> set[int]:
    """Merge headers until the band's checksums are whole. Returns the columns found damaged."""
    layout, damaged = stripe.layout, set()
    collector = Collector(Kind.CHECKSUMS, stripe.seed)
    holders = [(c, disk) for c in range(band, layout.width, layout.bands) if (disk := disks[c])]
    holders.sort(key=lambda it: (it[0] in stripe.incomplete, it[1].stalled, it[1].remote))
    for column, disk in holders:
        if disk.stalled and not patient:
            continue
        header = memoryview(bytearray(layout.header_bytes[column]))
        try:
            if not disk.read_cached(stripe.name, 0, header):
                call(disk, disk.read, stripe.name, [(0, header)], patient=patient)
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

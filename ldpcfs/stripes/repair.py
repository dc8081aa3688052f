"""Checking and repairing one stripe. This needs no pool, so it can run in any process."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from ..codecs.code import CELL_BYTES, Mask
from ..disks.base import pieces_of
from ..disks.deadlines import Calls
from ..format.records import differing_blocks
from .decoding import Image
from .quick_check import is_intact
from .stripe import Disks, Stripe


@dataclass
class Findings:
    """`bad` maps a column to how many of its cells and header blocks were wrong or absent.

    `erased` cells cannot be read from the disks now, and `lost` data cells cannot be decoded.
    """

    bad: dict[int, int]
    erased: Mask
    lost: Mask
    repaired: set[int] = field(default_factory=set)
    """The columns that were made whole."""
    failures: dict[int, OSError] = field(default_factory=dict)


def check_stripe(stripe: Stripe, disks: Disks) -> Findings:
    """Verify every stored cell and header block. Changes nothing."""
    if is_intact(stripe, disks):
        return _nothing_wrong(stripe)
    image, headers = _inspect(stripe, disks)
    lost = lost_cells(stripe, image.erased) | (_data(stripe) & ~image.verifiable())
    return Findings(_count_bad(image, headers), image.erased, lost)


def repair_stripe(
    stripe: Stripe, disks: Disks, writable: Collection[int], missing_only: bool = False
) -> Findings:
    """Rewrite what is bad on the `writable` columns, from verified cells alone.

    Only bad blocks are written, in place, so a crash or a later failure can cost nothing that was
    readable. With `missing_only`, incomplete columns are rebuilt from the fewest reads instead.
    """
    layout = stripe.layout
    if missing_only:
        from ..codecs.engine.repair_planner import fewest_reads

        image = Image(stripe, disks)
        columns = stripe.incomplete & set(writable)
        wanted = image.stored(columns)
        lost = image.recover(wanted, lambda *masks: fewest_reads(layout.planner, *masks))
        if lost.any() or image.damaged_columns() or len(stripe.bands_known) < layout.bands:
            return repair_stripe(stripe, disks, writable)
        headers = {column: [(0, _header(stripe, column))] for column in columns}
        bad = {column: int(wanted[layout.columns[column]].sum()) for column in columns}
    elif is_intact(stripe, disks):
        return _nothing_wrong(stripe)
    else:
        image, headers = _inspect(stripe, disks)
        bad = _count_bad(image, headers)
        columns = (stripe.incomplete | bad.keys()) & set(writable)
        wanted = image.stored(columns) & image.damaged
        lost = image.recover(wanted)

    calls: Calls[int, None] = Calls()
    for column in columns:
        cells, disk = layout.columns[column], disks[column]
        pieces = pieces_of(
            image.cells.reshape(-1), layout.runs(cells[wanted[cells] & ~lost[cells]])
        )
        if disk and column in headers and (pieces or not lost[cells].any()):
            calls.start(column, disk, disk.patch, stripe.name, [*headers[column], *pieces])
    repaired = set()
    for column in calls.wait():
        cells = layout.columns[column]
        image.erased[cells] &= lost[cells]
        if not lost[cells].any():
            repaired.add(column)
    unreadable = lost_cells(stripe, image.erased) | (_data(stripe) & (lost | ~image.verifiable()))
    return Findings(bad, image.erased, unreadable, repaired, calls.failures)


def lost_cells(stripe: Stripe, erased: Mask) -> Mask:
    """The cells of the payload that these erasures put out of reach."""
    layout = stripe.layout
    columns = set(layout.code.column_of[erased].tolist()) - {-1}
    if len(columns) <= layout.code.tolerates:
        return np.zeros_like(erased)
    return layout.planner.plan(erased, _data(stripe), layout.padding(stripe.length)).lost


def _nothing_wrong(stripe: Stripe) -> Findings:
    code = stripe.layout.code
    return Findings({}, code.column_of < 0, np.zeros(code.cells, bool))


def _data(stripe: Stripe) -> Mask:
    return stripe.layout.every_cell < -(-stripe.length // CELL_BYTES)


def _header(stripe: Stripe, column: int) -> bytes:
    return stripe.layout.header(
        column % stripe.layout.bands, stripe.number, stripe.seed, stripe.sums
    )


def _inspect(stripe: Stripe, disks: Disks) -> tuple[Image, dict[int, list[tuple[int, bytes]]]]:
    """Read everything. Also returns, for each header that could be judged, the writes it needs."""
    image, layout = Image(stripe, disks), stripe.layout
    image.read_everything()
    if any(disk and disk.stalled for disk in disks) and lost_cells(stripe, image.erased).any():
        image = Image(stripe, disks)
        image.read_everything(patient=True)  # What a slow disk holds is not lost.
    calls: Calls[int, bytes] = Calls()
    for column, disk in enumerate(disks):
        if disk and not disk.stalled and column % layout.bands in stripe.bands_known:
            calls.start(column, disk, disk.read_file, stripe.name, layout.header_bytes[column])
    found = calls.wait() | {
        column: b""
        for column, error in calls.failures.items()
        if not isinstance(error, TimeoutError)
    }
    expected = {band: _header(stripe, band) for band in stripe.bands_known}
    return image, {c: differing_blocks(expected[c % layout.bands], found[c]) for c in found}


def _count_bad(image: Image, headers: dict[int, list[tuple[int, bytes]]]) -> dict[int, int]:
    counts = {
        column: int(image.damaged[cells].sum())
        + (len(headers[column]) if column in headers else column in image.damaged_headers)
        for column, cells in enumerate(image.layout.columns)
    }
    return {column: count for column, count in counts.items() if count}

"""Checking one stripe, and working out the writes that repair it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from ..codecs.code import Mask
from ..disks.base import Buffer, pieces_of
from ..disks.deadlines import Calls
from ..format.records import differing_blocks
from .decoding import Image, Planning
from .quick_check import is_intact
from .rewriting import Pieces
from .stripe import Chunks, Disks, Stripe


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


class Repair:
    """The writes that a stripe needs, from verified cells alone."""

    def __init__(
        self, image: Image, bad: dict[int, int], lost: Mask, writes: dict[int, Pieces]
    ) -> None:
        self._stripe, self._bad, self._erased, self._lost = image.stripe, bad, image.erased, lost
        payload = image.layout.payload(image.stripe.length)
        self._unreadable = payload & (lost | ~image.verifiable())
        self._writes, self._columns = writes, set(writes)

    def take_writes(self) -> list[tuple[int, Pieces]]:
        """By column. They hold the whole stripe in memory, so they are not kept here."""
        writes, self._writes = self._writes, {}
        return list(writes.items())

    def findings(self, failures: Mapping[int, OSError]) -> Findings:
        """Once the writes are durable, except on these columns."""
        stripe, erased, repaired = self._stripe, self._erased, set()
        for column in self._columns - failures.keys():
            cells = stripe.layout.columns[column]
            erased[cells] &= self._lost[cells]
            if not self._lost[cells].any():
                repaired.add(column)
        lost = lost_cells(stripe, erased) | self._unreadable
        return Findings(self._bad, erased, lost, repaired, dict(failures))


def check_stripe(stripe: Stripe, disks: Disks, chunks: Chunks) -> Findings:
    """Verify every stored cell and header block."""
    if is_intact(stripe, chunks):
        return _nothing_wrong(stripe)
    image, headers = _inspect(stripe, disks, chunks)
    unverifiable = stripe.layout.payload(stripe.length) & ~image.verifiable()
    lost = lost_cells(stripe, image.erased) | unverifiable
    return Findings(_count_bad(image, headers), image.erased, lost)


def plan_repair(
    stripe: Stripe, disks: Disks, chunks: Chunks, writable: Collection[int], missing_only: bool
) -> Findings | Repair:
    """For what is bad on the `writable` columns. With `missing_only`, the incomplete ones are
    rebuilt from the fewest reads instead, unless those meet damage.
    """
    layout = stripe.layout
    headers: dict[int, list[tuple[int, bytes]]]
    if missing_only:
        image = Image(stripe, disks, chunks)
        columns = stripe.incomplete & set(writable)
        wanted = image.stored(columns)
        is_read = all(c in chunks or c in stripe.incomplete for c, it in enumerate(disks) if it)
        lost = image.recover(wanted, None if is_read else _fewest_reads(stripe))
        if lost.any() or image.damaged_columns() or len(stripe.bands_known) < layout.bands:
            return plan_repair(stripe, disks, chunks, writable, False)
        headers = {column: [(0, header_of(stripe, column))] for column in columns}
        bad = {column: int(wanted[layout.columns[column]].sum()) for column in columns}
    elif is_intact(stripe, chunks):
        return _nothing_wrong(stripe)
    else:
        image, headers = _inspect(stripe, disks, chunks)
        bad = _count_bad(image, headers)
        columns = (stripe.incomplete | bad.keys()) & set(writable)
        wanted = image.stored(columns) & image.damaged
        lost = image.recover(wanted)

    writes = {}
    for column in columns:
        cells = layout.columns[column]
        runs = layout.runs(cells[wanted[cells] & ~lost[cells]])
        if disks[column] and column in headers and (len(runs) or not lost[cells].any()):
            pieces: list[tuple[int, Buffer]] = [*headers[column]]
            pieces += pieces_of(image.cells.reshape(-1), runs)
            writes[column] = [(stripe.offset(column) + at, data) for at, data in pieces]
    return Repair(image, bad, lost, writes)


def lost_cells(stripe: Stripe, erased: Mask) -> Mask:
    """The cells of the payload that these erasures put out of reach."""
    layout = stripe.layout
    columns = set(layout.code.column_of[erased].tolist()) - {-1}
    if len(columns) <= layout.code.tolerates:
        return np.zeros_like(erased)
    return layout.planner.plan(
        erased, layout.payload(stripe.length), layout.padding(stripe.length)
    ).lost


def _fewest_reads(stripe: Stripe) -> Planning:
    from ..codecs.engine.repair_planner import fewest_reads

    return lambda *masks: fewest_reads(stripe.layout.planner, *masks)


def _nothing_wrong(stripe: Stripe) -> Findings:
    code = stripe.layout.code
    return Findings({}, code.column_of < 0, np.zeros(code.cells, bool))


def header_of(stripe: Stripe, column: int) -> bytes:
    return stripe.layout.header(
        column % stripe.layout.bands, stripe.number, stripe.seed, stripe.sums
    )


def _inspect(
    stripe: Stripe, disks: Disks, chunks: Chunks
) -> tuple[Image, dict[int, list[tuple[int, bytes]]]]:
    """Read everything. Also returns, for each header that could be judged, the writes it needs."""
    image, layout = Image(stripe, disks, chunks), stripe.layout
    image.read_everything()
    if any(disk and disk.stalled for disk in disks) and lost_cells(stripe, image.erased).any():
        image = Image(stripe, disks, chunks)
        image.read_everything(patient=True)  # What a slow disk holds is not lost.
    calls: Calls[int, bytes] = Calls()
    for column, disk in enumerate(disks):
        if not disk or column % layout.bands not in stripe.bands_known:
            continue
        if column in chunks:
            calls.results[column] = chunks[column][: layout.header_bytes[column]].tobytes()
        elif not disk.stalled:
            size, offset = layout.header_bytes[column], stripe.offset(column)
            calls.start(column, disk, disk.read_file, stripe.name, size, offset)
    found = calls.wait() | {
        column: b""
        for column, error in calls.failures.items()
        if not isinstance(error, TimeoutError)
    }
    expected = {band: header_of(stripe, band) for band in stripe.bands_known}
    return image, {c: differing_blocks(expected[c % layout.bands], found[c]) for c in found}


def _count_bad(image: Image, headers: dict[int, list[tuple[int, bytes]]]) -> dict[int, int]:
    counts = {
        column: int(image.damaged[cells].sum())
        + (len(headers[column]) if column in headers else column in image.damaged_headers)
        for column, cells in enumerate(image.layout.columns)
    }
    return {column: count for column, count in counts.items() if count}

"""Appending a segment's live bytes to the log, which leaves it dead."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import NamedTuple

from ..database.references import Reference
from ..stripes.decoding import Image
from ..stripes.reader import cells_under
from ..stripes.segment import Segment
from .core import Core

_AT_ONCE = 256
_AHEAD_STRIPES = 12


class Piece(NamedTuple):
    """Live bytes of one stripe: where they are in it, and the place by which extents name them."""

    offset: int
    length: int
    stripe: int
    position: int


def relocate(
    core: Core, number: int, make_room: Callable[[int], None], on_progress: Callable[[int], None]
) -> bool:
    """False if some bytes must stay, because they are lost or their extents are wrong.

    Extents are pointed to the copy, so bytes that several of them shared stay shared.
    """
    core.log.end_segment(number)
    with core.lock:
        if (segment := core.catalog.segment(number)) is None:
            return True
        bounds = segment.number, segment.end, segment.layout.capacity, segment.length
        if core.database.references.any_outside(*bounds):
            return False
        live, footprint = core.database.usage.of(segment.number)
    numbers, moved = segment.numbers(), True
    for index, stripe in enumerate(numbers):
        if index:
            on_progress(index * segment.layout.capacity)
        if index % _AHEAD_STRIPES == 0 and 4 * live > footprint:
            first = index + _AHEAD_STRIPES if index else 0
            coming = map(segment.stripe, numbers[first : index + 2 * _AHEAD_STRIPES])
            core.reader.read_ahead((it, 0, it.length) for it in coming)
        moved &= _relocate_stripe(core, segment, stripe, make_room)
    return moved


def _relocate_stripe(
    core: Core, segment: Segment, number: int, make_room: Callable[[int], None]
) -> bool:
    references = core.database.references
    with core.lock:
        stripe = core.catalog.get(number)
        found = references.into(segment.number, number, segment.layout.capacity)
        pieces = _pieces(found, number, segment.layout.capacity)
        parts = sum(clip(it, number, segment.layout.capacity)[1] for it in found)
        if parts != sum(piece.length for piece in pieces) and not references.may_overlap:
            return False  # A copy would pass for sound.
    if any(one.offset + one.length > other.offset for one, other in pairwise(pieces)):
        return False
    if stripe is None or not pieces:
        return True
    image = Image(stripe, core.reader.disks(stripe))
    if core.reader.recover(image, cells_under(stripe, [piece[:2] for piece in pieces])).any():
        with core.lock:
            return core.catalog.get(number) is None
    pieces.reverse()
    while pieces:
        if blocked := _move_some(core, image, pieces):
            make_room(blocked)
    return True


def _move_some(core: Core, image: Image, pieces: list[Piece]) -> int:
    """Takes them from the end of the list. Returns the length that found no room, if any."""
    references = core.database.references
    with core.lock:
        core.check_writable()
        for _ in range(min(len(pieces), _AT_ONCE)):
            offset, length, stripe, position = pieces[-1]
            if not core.log.has_room(length, reserved=True):
                return length
            pieces.pop()
            core.catalog.touched.add(stripe)
            data = image.bytes_at(offset, length)
            while data:
                count, *place = core.log.append(data)
                to = place[0], place[1]
                references.repoint(stripe, position, count, to)
                references.join(*to, segment=to[0], capacity=0)
                position, data = position + count, data[count:]
    return 0


def clip(reference: Reference, stripe: int, capacity: int) -> tuple[int, int, int]:
    """Its part in one stripe: the offset there, the length, and how much of it comes before."""
    offset = (reference.stripe - stripe) * capacity + reference.position
    low, high = max(offset, 0), min(offset + reference.length, capacity)
    return low, high - low, low - offset


def _pieces(references: Iterable[Reference], stripe: int, capacity: int) -> list[Piece]:
    """In order, with those that overlap made one."""
    clipped = ((clip(it, stripe, capacity), it) for it in references)
    pieces: list[Piece] = []
    for piece in sorted(
        Piece(at, n, it.stripe, it.position + skip) for (at, n, skip), it in clipped
    ):
        last = pieces[-1] if pieces else None
        if last and last.stripe == piece.stripe and piece.offset < last.offset + last.length:
            length = max(last.length, piece.offset + piece.length - last.offset)
            pieces[-1] = last._replace(length=length)
        else:
            pieces.append(piece)
    return pieces

"""Frames: the numbered transactions of the journal."""

import struct
from dataclasses import dataclass
from typing import NamedTuple

from .records import Identity, identify

_HEADER = struct.Struct("<8Q")
_MAX_PARTS = 1 << 20


class Checkpoint(NamedTuple):
    """The parts to load, and the first frame to replay over them."""

    start: int
    first_part: int
    part_count: int

    @property
    def parts(self) -> range:
        return range(self.first_part, self.first_part + self.part_count)


class Anchor(NamedTuple):
    """A frame that a majority of the disks acknowledged: its session, and its sequence."""

    session: int
    sequence: int


@dataclass(frozen=True)
class Frame:
    """`epoch` ranks the sessions of one history; `session` is random and tells histories apart."""

    identity: Identity
    epoch: int
    session: int
    previous: int
    anchor: Anchor
    checkpoint: Checkpoint
    payload: bytes

    @property
    def sequence(self) -> int:
        return self.identity.number

    @property
    def rank(self) -> tuple[int, int]:
        return self.epoch, self.sequence

    @property
    def changes(self) -> memoryview:
        return memoryview(self.payload)[_HEADER.size :]


def next_frame(
    head: Frame | None, epoch: int, session: int, checkpoint: Checkpoint, changes: bytes
) -> Frame:
    if head is None:
        sequence, previous, anchor = 1, 0, Anchor(0, 0)
    else:
        sequence, previous = head.sequence + 1, head.identity.digest
        # Within a session a frame is written only after the one before was acknowledged.
        anchor = Anchor(session, head.sequence) if head.session == session else head.anchor
    payload = _HEADER.pack(epoch, session, previous, *anchor, *checkpoint) + changes
    return Frame(identify(sequence, payload), epoch, session, previous, anchor, checkpoint, payload)


def parse_frame(identity: Identity, payload: bytes) -> Frame | None:
    if len(payload) < _HEADER.size:
        return None
    epoch, session, previous, *rest = _HEADER.unpack_from(payload)
    anchor, checkpoint = Anchor(*rest[:2]), Checkpoint(*rest[2:])
    if not 0 < checkpoint.start <= identity.number or checkpoint.part_count > _MAX_PARTS:
        return None
    if max(identity.number, epoch, session, *rest) >= 1 << 62:
        return None
    return Frame(identity, epoch, session, previous, anchor, checkpoint, payload)

"""Writing a checkpoint while the pool is in use.

The tables are scanned a few rows at a time, so the result matches no single moment. Replaying the
frames written since the scan began makes it exact, and the frame that adopts it comes after them.
"""

import errno
import secrets
from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import partial

from ..database.database import Database
from ..database.privacy import Encoder
from ..format import names
from ..format.frames import Checkpoint
from ..format.records import Kind, seal
from ..format.tables import (
    ATTRIBUTES,
    CODES,
    ENVELOPES,
    RETAINED_ATTRIBUTES,
    TABLES,
    TAILS,
    compress_part,
)
from ..members.member import NO_SPACE, Member, Members, ask
from ..members.states import Event
from ..support.errors import os_error

_PART_BYTES = 4 << 20
_ROWS_AT_ONCE = {ATTRIBUTES: 128, RETAINED_ATTRIBUTES: 128, CODES: 4, TAILS: 128, ENVELOPES: 16}


def write_checkpoint(
    members: Members,
    database: Database,
    lock: AbstractContextManager[object],
    start: int,
    encoder: Encoder,
) -> tuple[Checkpoint, int]:
    """Put the parts, durably, on every member that stays current. Also returns their size."""
    first, count, size = secrets.randbits(61), 0, 0
    for batches in _parts(database, lock, encoder):
        blocks = seal(Kind.CHECKPOINT, members.seed, first + count, compress_part(batches))
        targets = members.writable()
        calls = ask(targets, partial(_store, first + count, blocks), members.majority)
        if any(error.errno in NO_SPACE for error in calls.failures.values()):
            raise os_error(errno.ENOSPC)  # The journal still serves; no disk need drop out.
        for member, error in calls.failures.items():
            member.fail(error)
        for member in members:
            if member not in calls.results:
                member.note(Event.MISSED_WRITE)
        if len(calls.results) < members.majority:
            raise os_error(errno.EIO, "fewer than a majority of the disks took the checkpoint")
        count, size = count + 1, size + len(blocks)
    return Checkpoint(start, first, count), size


def _store(part: int, blocks: bytes, member: Member) -> None:
    member.disk.store(names.checkpoint(part), [blocks])


def _parts(
    database: Database, lock: AbstractContextManager[object], encoder: Encoder
) -> Iterator[bytes]:
    batches = bytearray()
    for table in TABLES:
        last = None
        while True:
            with lock:
                rows = database.rows_after(table, last, _ROWS_AT_ONCE.get(table, 1024))
            if not rows:
                break
            last = rows[-1]
            batches += encoder.encode([(table, False, rows)])
            if len(batches) >= _PART_BYTES:
                yield bytes(batches)
                batches.clear()
    yield bytes(batches)

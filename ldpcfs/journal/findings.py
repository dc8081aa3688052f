"""What a scrub found in a pool that it may not write, left where the next process will look.

It is the changes that a writer would have committed, and holds only on top of the frame that the
scrub saw. The next writer commits them, which makes the file obsolete.
"""

import contextlib
import struct

from ..database.database import Database
from ..format import names
from ..format.frames import Frame
from ..format.records import Collector, Kind, seal
from ..format.tables import DAMAGE, FLAWS, SETTINGS, STRIPES
from ..members.member import Member, Members, ask
from .scan import JournalScan

TABLES = SETTINGS, STRIPES, DAMAGE, FLAWS
_HEAD = struct.Struct("<Q")
_LONGEST_BYTES = 256 << 20


def load_findings(members: Members, scan: JournalScan, head: Frame, database: Database) -> None:
    collector = Collector(Kind.FINDINGS, members.seed)
    holders = [it for it, replica in scan.replicas.items() if names.FINDINGS in replica.files]
    ask(holders, lambda it: collector.add(it.disk.read_file(names.FINDINGS, _LONGEST_BYTES)))
    mark = _HEAD.pack(head.identity.digest)
    # Each scrub adds to what the one before it found, so the longest is the newest.
    payloads = [payload for _, payload in collector.records() if payload.startswith(mark)]
    with contextlib.suppress(ValueError):
        database.redo(memoryview(max(payloads, key=len))[_HEAD.size :], TABLES)


def encode_findings(head: Frame, database: Database) -> bytes:
    return _HEAD.pack(head.identity.digest) + database.uncommitted(TABLES)


def save_findings(members: Members, payload: bytes) -> bool:
    """Returns whether any disk took them."""
    blocks = seal(Kind.FINDINGS, members.seed, 0, payload)

    def save(member: Member) -> None:
        member.disk.store(names.FINDINGS, [blocks])

    return len(blocks) <= _LONGEST_BYTES and bool(ask(members.voters(), save).results)

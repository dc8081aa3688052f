"""Reading the journal and the checkpoints from all disks, merging their copies block by block."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from ..disks.calls import call
from ..format import names
from ..format.frames import Frame, parse_frame
from ..format.records import BLOCK_BYTES, Collector, Identity, Kind, count_blocks
from ..format.tables import MAX_PART_BYTES
from ..members.member import Member, Members, ask
from .history import newest_first

MAX_PART_FILE_BYTES = 2 * MAX_PART_BYTES
_BARREN_BYTES = 16 << 20
"""After this much of a file without one good block, we stop reading it."""


@dataclass
class Holding:
    """What one disk has."""

    files: set[str]
    blocks: dict[Identity, set[int]] = field(default_factory=lambda: defaultdict(set))
    file_of: dict[Identity, str] = field(default_factory=dict)
    ends: dict[str, int] = field(default_factory=dict)
    """For each journal file, the offset after its last good block."""
    sizes: dict[str, int] = field(default_factory=dict)
    head: Frame | None = None

    def lacks(self, chain: Sequence[Frame]) -> int:
        """How many blocks of these frames it lacks."""
        identities = (frame.identity for frame in chain)
        return sum(count_blocks(it.length) - len(self.blocks.get(it, ())) for it in identities)

    def has_parts(self, parts: Iterable[int]) -> bool:
        return all(names.checkpoint(part) in self.files for part in parts)


@dataclass
class Survey:
    frames: dict[int, Frame]
    holdings: dict[Member, Holding]
    failures: dict[Member, OSError]


def survey_journal(members: Members) -> Survey:
    collector = Collector(Kind.FRAME, members.seed)

    def read(member: Member) -> Holding:
        holding = Holding(set(member.drive.files(names.META)))
        for name in sorted(holding.files):
            if names.first_sequence_of_journal(name) is None:
                continue
            holding.ends[name] = 0
            for start, window in member.drive.windows(name, 1 << 62):
                holding.sizes[name] = start + len(window)
                for offset, identity, index in collector.add(window):
                    holding.ends[name] = start + offset + BLOCK_BYTES
                    holding.blocks[identity].add(index)
                    holding.file_of[identity] = name
                if start - holding.ends[name] > _BARREN_BYTES:
                    break
        return holding

    calls = ask(members.readable(), read, needed=1)
    parsed = (parse_frame(*record) for record in collector.records())
    frames = {frame.identity.digest: frame for frame in parsed if frame}
    ranked = newest_first(frames.values())
    for holding in calls.results.values():
        holding.head = next((frame for frame in ranked if frame.identity in holding.blocks), None)
    return Survey(frames, calls.results, calls.failures)


def read_part(members: Members, part: int) -> bytes | None:
    """A checkpoint part, from as few disks as it takes."""
    collector = Collector(Kind.CHECKPOINT, members.seed)
    for member in nearest_first(member for member in members if member.present):
        try:
            drive, name = member.drive, names.checkpoint(part)
            data = call(drive, drive.read_file, name, MAX_PART_FILE_BYTES, patient=drive.stalled)
        except OSError:
            continue
        collector.add(data)
        if (payload := collector.find(part)) is not None:
            return payload
    return None


def nearest_first(members: Iterable[Member]) -> list[Member]:
    return sorted(members, key=lambda member: (member.drive.stalled, member.drive.disk.remote))

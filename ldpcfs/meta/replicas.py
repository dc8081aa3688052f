"""Checking each disk's copy of the metadata, and making it whole."""

from collections import Counter
from collections.abc import Sequence
from functools import partial

from ..format import names
from ..format.frames import Frame
from ..format.records import Kind, differing_blocks, seal
from ..members.member import Member, Members, ask, write_to
from .history import chain_to
from .journal import Journal, Segment
from .survey import Holding, Survey, read_part


class Unreadable(Exception):
    """Some of the metadata is damaged on every disk."""


def is_level(holding: Holding, head: Frame) -> bool:
    """Whether the disk has been given everything up to `head`, damaged since or not."""
    return holding.head is not None and holding.head.identity == head.identity


def count_bad_blocks(
    members: Members, head: Frame, survey: Survey, expected: Sequence[Member]
) -> dict[Member, int]:
    """For disks expected to have all up to `head`, the blocks of it that are wrong or absent."""
    level = [member for member in expected if member in survey.holdings]
    chain = _chain(head, survey)
    bad = Counter({member: survey.holdings[member].lacks(chain) for member in level})
    bad.update(survey.failures.keys())
    for part in head.checkpoint.parts:
        calls = ask(level, partial(_part_patches, part, _sealed_part(members, part)))
        bad.update({member: len(patches) for member, patches in calls.results.items()})
        bad.update(calls.failures.keys())
    return +bad


def catch_up(
    members: Members, journal: Journal, survey: Survey, targets: Sequence[Member], verify: bool
) -> list[Member]:
    """Give `targets` all that leads to the journal's head. Returns those that have it now.

    Checkpoint parts are read back only with `verify`, or on a disk that shows other faults.
    """
    head = journal.head
    if head is None:
        return list(targets)
    chain = _chain(head, survey)
    holdings = survey.holdings
    whole = {
        member
        for member in targets
        if is_level(holdings[member], head)
        and not holdings[member].lacks(chain)
        and holdings[member].has_parts(journal.parts)
    }
    healthy = list(targets)
    for part in journal.parts:
        doubted = [member for member in healthy if verify or member not in whole]
        if doubted:
            mended = write_to(doubted, partial(_mend_part, part, _sealed_part(members, part)))
            healthy = [member for member in healthy if member not in doubted or member in mended]
    blocks = b"".join(map(journal.sealed, chain)) if set(healthy) - whole else b""

    def level(member: Member) -> Segment:
        holding = holdings[member]
        member.drive.delete(() if member.writable else filter(names.is_draft, holding.files))
        if member in whole:
            name = holding.file_of[head.identity]
            member.drive.settle(name)
            member.drive.disk.evict(name)  # Pages that a failed write left would swallow the next.
            return Segment(name, holding.ends[name], holding.sizes[name])
        segment = journal.start_segment(member, head.checkpoint.start, blocks)
        member.drive.delete(holding.sizes)
        return segment

    segments = write_to(healthy, level)
    journal.segments |= segments
    journal.trim(segments)
    return list(segments)


def _chain(head: Frame, survey: Survey) -> list[Frame]:
    if (chain := chain_to(head, survey.frames)) is None:
        raise Unreadable
    return chain


def _sealed_part(members: Members, part: int) -> bytes:
    if (payload := read_part(members, part)) is None:
        raise Unreadable
    return seal(Kind.CHECKPOINT, members.seed, part, payload)


def _part_patches(part: int, blocks: bytes, member: Member) -> list[tuple[int, bytes]]:
    return differing_blocks(blocks, member.drive.read_file(names.checkpoint(part), len(blocks)))


def _mend_part(part: int, blocks: bytes, member: Member) -> None:
    member.drive.patch(names.checkpoint(part), _part_patches(part, blocks, member))

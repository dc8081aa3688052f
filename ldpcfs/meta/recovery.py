"""Rebuilding the working copy from the newest history that the disks hold."""

from dataclasses import dataclass

from ..errors import PoolError
from ..format.frames import Frame
from ..format.tables import expand_part
from ..members.member import Member, Members
from . import history
from .database import Database
from .survey import Holding, Survey, read_part, survey_journal


@dataclass
class Recovered:
    database: Database
    head: Frame
    survey: Survey
    checkpoint_bytes: int
    rolled_back: bool
    """Later changes were made, and their metadata cannot be read."""


def recover(members: Members) -> Recovered:
    survey = survey_journal(members)
    candidates = history.newest_first(survey.frames.values())
    unreadable = set()
    for head in candidates:
        if head.checkpoint in unreadable:
            continue
        chain = history.chain_to(head, survey.frames)
        if chain is None:
            continue
        loaded = _load(members, chain)
        if loaded is None:
            unreadable.add(head.checkpoint)
            continue
        database, checkpoint_bytes = loaded
        rolled_back = head is not candidates[0] or any(head.rank < it.floor for it in members)
        strays = [
            member
            for member, holding in survey.holdings.items()
            if not rolled_back and has_diverged(database, head, holding)
        ]
        if strays:
            database.close()
            raise _divergence(list(survey.holdings), strays)
        return Recovered(database, head, survey, checkpoint_bytes, rolled_back)
    found = ", ".join(member.location for member in members if member.present)
    raise PoolError(f"the pool's metadata cannot be read from the disks that are present: {found}")


def has_diverged(database: Database, head: Frame, holding: Holding) -> bool:
    sessions = database.query("SELECT * FROM sessions ORDER BY first_sequence")
    other = holding.head
    return other is not None and not history.contains(sessions, head.sequence, other.anchor)


def _load(members: Members, chain: list[Frame]) -> tuple[Database, int] | None:
    database, checkpoint_bytes = Database(), 0
    try:
        for part in chain[-1].checkpoint.parts:
            payload = read_part(members, part)
            if payload is None:
                database.close()
                return None
            checkpoint_bytes += len(payload)
            database.replay(expand_part(payload))
        for frame in chain:
            database.replay(frame.changes)
    except ValueError as error:
        database.close()
        raise PoolError(f"the pool's metadata is malformed: {error}") from None
    database.build_indexes()
    return database, checkpoint_bytes


def _divergence(present: list[Member], strays: list[Member]) -> PoolError:
    first, second = (
        ", ".join(member.location for member in present if (member in strays) == is_stray)
        for is_stray in (False, True)
    )
    return PoolError(
        f"the pool's history has diverged: [{first}] and [{second}] were each written without the "
        "other. Nothing was changed. Move one set away, and salvage from it what you need"
    )

"""Bringing disks into use: the members table, catching up, and starting a session."""

import logging
from collections.abc import Callable, Iterable
from functools import partial

from ..disks.drive import Drive
from ..errors import PoolError
from ..format.labels import MAX_DISKS
from ..format.tables import MEMBERS, SESSIONS
from ..members.locking import announce
from ..members.member import OFFLINE, Member, Members, write_to
from ..meta.database import Database
from ..meta.recovery import has_diverged
from ..meta.replicas import Unreadable, catch_up
from ..meta.survey import Survey, survey_journal
from .store import Store

log = logging.getLogger(__name__)
NO_MAJORITY = "fewer than a majority of the disks can be written"


def enrol(members: Members, database: Database, make_drive: Callable[[str], Drive]) -> None:
    """Labels only help to find disks. The members table says which belong, and in which slot."""
    listed = {member.id: member for member in members}
    enrolled = []
    for slot, disk, flags, errors in database.query("SELECT * FROM members"):
        if len(disk) != 16 or not 0 <= slot < MAX_DISKS:
            raise PoolError(f"the pool's metadata is malformed: disk {slot} has a bad number")
        member = listed.pop(disk.hex(), None)
        if member is None:
            member = Member(disk.hex(), make_drive(f"{members.all[0].location}.{disk.hex()[:8]}"))
        member.slot, member.flags = slot, flags
        member.drive.errors += errors
        if flags & OFFLINE:
            member.detach("")
        enrolled.append(member)
    for member in listed.values():
        if member.present:
            members.strangers[member.location] = "a disk removed from this pool"
        member.detach("")
    members.replace(enrolled)


def record(database: Database, member: Member) -> None:
    database.put(
        MEMBERS, (member.slot, bytes.fromhex(member.id), member.flags, member.drive.errors)
    )


def record_errors(store: Store) -> None:
    with store.lock:
        stored = dict(store.database.query("SELECT slot, errors FROM members"))
        for member in store.members:
            if stored.get(member.slot, member.drive.errors) != member.drive.errors:
                record(store.database, member)


def admit(
    store: Store, candidates: Iterable[Member], survey: Survey | None = None, verify: bool = False
) -> None:
    """Catch up present disks and make them current; with a majority, the store becomes writable.

    Nothing at all is written unless a majority is present.
    """
    members, journal = store.members, store.journal
    if len([member for member in members.readable() if not member.refused]) < members.majority:
        store.read_only = NO_MAJORITY
        return
    # A disk that is still slow shows it here, before commits have to wait for it.
    wanted = [member for member in candidates if member.readable and not member.refused]
    needed = members.majority - len(members.writable())
    responsive = write_to(wanted, partial(announce, members), needed)
    with store.checkpoint_lock, store.commit_lock:
        survey = survey or survey_journal(members)
        for member, error in survey.failures.items():
            member.fail(error)
        targets = [it for it in responsive if it in survey.holdings and _is_ours(store, it, survey)]
        if not journal.epoch and any(member.refused for member in members):
            store.read_only = "a disk with another history has turned up; mount the pool again"
            return
        try:
            level = catch_up(members, journal, survey, targets, verify)
        except Unreadable:
            if store.read_only:
                return
            store.checkpoint()  # The working copy is whole, whatever has happened to the disks.
            level = catch_up(members, journal, survey_journal(members), targets, verify)
        for member in level:
            member.current, member.full, member.problem = True, False, ""
        # A label comes last: a new disk has no say in what the history is until it holds it.
        members.label(members.writable(), journal.floor)
        if len(members.writable()) < members.majority:
            store.read_only = NO_MAJORITY
            return
        _resume(store)


def _is_ours(store: Store, member: Member, survey: Survey) -> bool:
    head, holding = store.journal.head, survey.holdings[member]
    if head is None or holding.head is None:
        return True
    with store.lock:
        foreign = has_diverged(store.database, head, holding)
    if foreign or (not store.journal.epoch and holding.head.rank > head.rank):
        log.error("%s holds changes that the other disks lack; leaving it alone", member.location)
        member.current, member.refused = False, True
        member.problem = "it holds changes that the other disks lack, so it is left alone"
    return not member.refused


def _resume(store: Store) -> None:
    journal = store.journal
    if not journal.epoch:
        # A majority now has a label of this revision, so no later session can take the same epoch.
        journal.begin_session(store.members.revision)
        with store.lock:
            store.database.put(SESSIONS, (journal.next_sequence, journal.session))
    store.commit()
    with store.lock:
        store.read_only = None
        store.log.retry()
        store.update_space()

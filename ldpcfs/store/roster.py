"""Bringing disks into use: the members table, catching up, and starting a session."""

import contextlib
import logging
from collections.abc import Callable, Iterable
from functools import partial

from ..disks.drive import Drive
from ..errors import PoolError
from ..format import names
from ..format.labels import MAX_DISKS
from ..format.tables import MEMBERS, SESSIONS
from ..members.locking import announce
from ..members.member import NO_SPACE, Member, Members, ask, write_to
from ..members.states import OURS, Event, State
from ..meta.database import Database
from ..meta.recovery import FORCED_AT, has_diverged
from ..meta.replicas import Unreadable, catch_up, is_level
from ..meta.survey import Survey, survey_journal
from .store import Store

log = logging.getLogger(__name__)
NO_MAJORITY = "fewer than a majority of the disks can be written"
OUTDATED = "disks with other changes have turned up; unmount the pool and mount it again"
BAD_METADATA = "bad_metadata_"
"""With a slot, the setting that counts the bad blocks that a scrub found outside its chunks."""
_OFFLINE, _LEAVING = 1, 2
_RESERVE_BYTES_PER_FILE, _FEWEST_FILES, _MOST_FILES = 256, 256, 8192


def enrol(members: Members, database: Database, make_drive: Callable[[str], Drive]) -> None:
    """Labels only help to find disks. The members table says which belong, and in which slot."""
    rows = database.query("SELECT * FROM members")
    listed = {member.id: member for member in members}
    former = [it for it in members if it.id not in {disk.hex() for _, disk, *_ in rows}]
    enrolled = []
    for slot, disk, flags, errors in rows:
        if len(disk) != 16 or not 0 <= slot < MAX_DISKS:
            raise PoolError(f"the pool's metadata is malformed: disk {slot} has a bad number")
        member = listed.get(disk.hex())
        if member is None:
            # A crash came between the labels and the table, so another disk has its place there.
            twin = former.pop(0) if former else None
            location = twin.location if twin else f"{members.all[0].location}.{disk.hex()[:8]}"
            member = Member(disk.hex(), make_drive(location), twin.mount_point if twin else "")
        member.slot, member.leaving = slot, bool(flags & _LEAVING)
        member.drive.errors += errors
        if flags & _OFFLINE:
            member.note(Event.TAKEN_OFFLINE)
        enrolled.append(member)
    for member in members:
        if member not in enrolled:
            if member.present:
                members.strangers[member.location] = "a disk removed from this pool"
            member.detach("")
    members.replace(enrolled)


def record(database: Database, member: Member) -> None:
    flags = member.offline * _OFFLINE | member.leaving * _LEAVING
    database.put(MEMBERS, (member.slot, bytes.fromhex(member.id), flags, member.drive.errors))


def record_errors(store: Store) -> None:
    with store.lock:
        stored = dict(store.database.query("SELECT slot, errors FROM members"))
        for member in store.members:
            if stored.get(member.slot, member.drive.errors) != member.drive.errors:
                record(store.database, member)


def needs_offline_disks(store: Store) -> bool:
    """Whether the other disks are too few to read the pool, or to write it."""
    members = store.members
    online = sum(member.present and not member.offline for member in members)
    with store.lock:
        tolerates = store.catalog.least_tolerance()
    return online < max(members.majority, len(members.all) - tolerates)


def appraise(store: Store, candidates: Iterable[Member], survey: Survey | None = None) -> None:
    """Before any session: find which of these disks have the newest frame, or another history."""
    survey, head = survey or survey_journal(store.members), store.journal.head
    for member in candidates:
        holding = survey.holdings.get(member)
        if holding and head and _is_ours(store, member, survey) and is_level(holding, head):
            member.note(Event.FOUND_LEVEL)


def is_outdated(store: Store) -> bool:
    """What was loaded from the first disks may not be the pool, now that others are here."""
    return not store.journal.epoch and any(it.state is State.DIVERGED for it in store.members)


def admit(
    store: Store, candidates: Iterable[Member], survey: Survey | None = None, verify: bool = False
) -> None:
    """Catch up present disks and make them current; with a majority, the store becomes writable.

    Nothing at all is written unless a majority is present.
    """
    members, journal = store.members, store.journal
    if is_outdated(store) or len(members.voters()) < members.majority:
        store.read_only = OUTDATED if is_outdated(store) else NO_MAJORITY
        return
    # A disk that is still slow shows it here, before commits have to wait for it.
    wanted = [member for member in candidates if member.state in OURS]
    needed = members.majority - len(members.writable())
    responsive = write_to(wanted, partial(_announce, members), needed)
    with store.checkpoint_lock, store.commit_lock:
        survey = survey or survey_journal(members)
        for member, error in survey.failures.items():
            member.fail(error)
        targets = [it for it in responsive if it in survey.holdings and _is_ours(store, it, survey)]
        if is_outdated(store):
            store.read_only = OUTDATED
            return
        with store.lock:
            damaged = store.database.settings_under(BAD_METADATA)
        verify = verify or any(member.slot in damaged for member in targets)
        try:
            level = catch_up(members, journal, survey, targets, verify)
        except Unreadable:
            if store.read_only:
                return
            store.checkpoint()  # The working copy is whole, whatever has happened to the disks.
            level = catch_up(members, journal, survey_journal(members), targets, verify)
        for member in level:
            member.note(Event.CAUGHT_UP)
            member.problem = ""
        # A label comes last: a new disk has no say in what the history is until it holds it.
        members.label(members.writable(), journal.floor)
        if len(members.writable()) < members.majority:
            store.read_only = NO_MAJORITY
            return
        with store.lock:
            for member in level:
                if member.writable and member.slot in damaged:
                    store.database.unset(f"{BAD_METADATA}{member.slot}")
        _resume(store)
    keep_reserve(store, (member for member in level if member.writable))


def keep_reserve(store: Store, members: Iterable[Member]) -> None:
    """Set space aside that can be given up to record deletions, when something else fills it."""
    with store.lock:
        sql = "SELECT count(*) FROM (SELECT 1 FROM inodes LIMIT ?)"
        ((files,),) = store.database.query(sql, _MOST_FILES)
    size = max(files, _FEWEST_FILES) * _RESERVE_BYTES_PER_FILE

    def allocate(member: Member) -> None:
        if member.drive.space.free > 4 * size:
            member.drive.disk.allocate(names.RESERVE, size)

    ask(members, allocate)


def _announce(members: Members, member: Member) -> None:
    """A full disk may still have room in its journal, so it is not turned away here."""
    if member.state is not State.FULL:
        try:
            return announce(members, member)
        except OSError as error:
            if error.errno not in NO_SPACE:
                raise
    member.drive.delete([names.RESERVE])
    try:
        announce(members, member)
    except OSError as error:
        if error.errno not in NO_SPACE:
            raise
    with contextlib.suppress(OSError):
        member.drive.measure()


def _is_ours(store: Store, member: Member, survey: Survey) -> bool:
    journal, theirs = store.journal, survey.holdings[member].head
    if journal.head is None or theirs is None or theirs.session == journal.session:
        return True
    with store.lock:
        foreign = has_diverged(store.database, journal.head, theirs)
    if foreign or (not journal.epoch and theirs.rank > journal.head.rank):
        log.error("%s holds changes that the other disks lack; leaving it alone", member.location)
        member.note(Event.FOUND_DIVERGED)
        member.problem = "it holds changes that the other disks lack, so it is left alone"
        return False
    return True


def _resume(store: Store) -> None:
    journal = store.journal
    if not journal.epoch:
        # A majority now has a label of this revision, so no later session can take the same epoch.
        journal.begin_session(store.members.revision)
        with store.lock:
            store.database.put(SESSIONS, (journal.next_sequence, journal.session))
            if journal.is_forced:
                store.database.set(FORCED_AT, journal.next_sequence)
    store.commit()
    with store.lock:
        store.read_only = None
        store.log.retry()
        store.update_space()

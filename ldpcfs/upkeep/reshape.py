"""Adding and removing disks, and changing the code. Stripes move by being appended to the log."""

import secrets
from collections import Counter
from collections.abc import Callable
from itertools import count

from ..codecs.code import Code
from ..disks.calls import call
from ..errors import PoolError
from ..format import names
from ..format.labels import MAX_DISKS
from ..format.tables import MEMBERS, Row
from ..members.blank import check_blank, claim, wipe
from ..members.member import Member
from ..members.states import OURS, Event, State
from ..pool import Pool
from ..store import roster
from ..store.catalog import number_of
from ..store.space import RESERVED_STRIPES
from ..stripes.layout import Layout
from ..support.text import counted, size_text
from ..turns import Progress
from .inventory import stripe_rows
from .mend import Mender
from .replace import check_can_spare, check_new_place, find_member, member_at, peek
from .watch import look_for

Selection = Callable[[Row], bool]

_STRIPES_PER_COMMIT = 16


def add_disk(pool: Pool, location: str) -> None:
    pool.require_writable()
    members, store = pool.members, pool.store
    if member := find_member(pool, location):
        if not member.leaving:
            raise PoolError(f"{location} is already a disk of this pool")
        member.leaving = False
        _record(pool, member)
        return
    if len(members.all) >= MAX_DISKS:
        raise PoolError(f"a pool cannot have more than {MAX_DISKS} disks")
    check_new_place(pool, location)
    slot = next(slot for slot in count() if slot not in members.by_slot)
    new = Member(secrets.token_hex(16), pool.environment.drive(location), slot=slot)
    new.leaving = True  # No stripe may be placed on it before its own row is durable.
    before = members.all
    try:
        label = peek(new.drive)
        # What an interrupted `add` or `remove` left behind is ours to overwrite.
        former = label and label.pool == members.pool and label.disk not in {it.id for it in before}
        unfinished = not label and _holds_no_chunk(new)
        check_blank(new.drive, ours=names.TOP_LEVEL if former or unfinished else ())
        claim(members, new)
        with pool.turns.roster_lock, store.checkpoint_lock, store.commit_lock:
            members.replace([*before, new])
            pool.admit([new])
            if not new.writable:
                raise PoolError(f"cannot write to {location}: {new.problem or store.read_only}")
    except PoolError:
        members.replace(before)
        new.detach("")
        raise
    members.strangers.pop(location, None)
    _record(pool, new)
    new.leaving = False
    _record(pool, new)


def remove_disk(pool: Pool, location: str, progress: Progress) -> None:
    pool.require_writable()
    members, store = pool.members, pool.store
    member, layout = member_at(pool, location), store.catalog.current
    staying = [it for it in members if it is not member and not it.leaving]
    if len(staying) < layout.width:
        raise PoolError(
            f"stripes are {layout.width} disks wide, and only {len(staying)} would be left; add a "
            "disk first, or narrow the stripes with `ldpcfs convert --width`"
        )

    def is_on_it(row: Row) -> bool:
        return member.slot in row[5]

    _check_majority_without(pool, member, len(members.all) - 1)
    _check_fit(pool, layout, is_on_it, staying)
    member.leaving = True
    _record(pool, member)
    _move(pool, is_on_it, "Moving", progress)
    with pool.turns.roster_lock, store.checkpoint_lock, store.commit_lock:
        _check_majority_without(pool, member, len(members.all) - 1)
        with store.lock:
            store.database.delete(MEMBERS, (member.slot,))
        store.commit()
        members.replace(it for it in members if it is not member)
        members.label(members.writable(), store.journal.floor)
    if member.state in OURS:
        wipe(member.drive)
    member.detach("")
    store.update_space()


def take_offline(pool: Pool, location: str) -> None:
    pool.require_writable()
    member, members = member_at(pool, location), pool.members
    _check_majority_without(pool, member, len(members.all))
    check_can_spare(pool, [member] if member.present else [])
    with pool.turns.roster_lock:
        member.note(Event.TAKEN_OFFLINE)
        _record(pool, member)
        pool.store.drain()
        member.detach("")
    pool.store.reader.clear()
    pool.store.update_space()


def bring_online(pool: Pool, location: str, progress: Progress) -> None:
    if not pool.may_write:
        pool.require_writable()
    member = member_at(pool, location)
    was_offline = member.offline
    with pool.turns.roster_lock:
        member.note(Event.BROUGHT_ONLINE)
        look_for(pool, [member])
        pool.admit(it for it in pool.members if not it.writable)
        # A full disk must stay in use, or deleting files would never give it room.
        is_back = member.state in (State.CURRENT, State.FULL)
        if not is_back and was_offline:
            member.note(Event.TAKEN_OFFLINE)
    if pool.store.read_only and member.readable:
        raise PoolError(
            f"{location} can be read, but {pool.store.read_only}; `ldpcfs-repair` brings it "
            "online and rebuilds the others"
        )
    if not is_back:
        problem = member.problem or pool.store.read_only or "it is not there"
        if member.offline:
            member.detach(member.problem)
        raise PoolError(
            f"cannot bring {location} online: {problem}; `repair --replace` rebuilds it"
        )
    _record(pool, member)
    Mender(pool, progress).rebuild(missing_only=True)


def convert(pool: Pool, code: Code, progress: Progress) -> None:
    pool.require_writable()
    store = pool.store
    staying = [member for member in pool.members if not member.leaving]
    if code.width > len(staying):
        raise PoolError(f"stripes {code.width} wide need more disks than the pool's {len(staying)}")
    with store.lock:
        number = number_of(store.database, code)

    def is_old(row: Row) -> bool:
        return bool(row[1] != number)

    _check_fit(pool, Layout(number, code), is_old, staying)
    with store.lock:
        store.log.close_stripe()
        store.catalog.adopt(code)
        store.update_space()
    _move(pool, is_old, "Converting", progress)


def _holds_no_chunk(member: Member) -> bool:
    """An `add` that was cut short before the label leaves metadata, but never a chunk."""
    drive = member.drive

    def check() -> bool:
        return names.CHUNKS in drive.disk.entries() and not any(drive.files(names.CHUNKS))

    try:
        return call(drive, check)
    except OSError:
        return False


def _record(pool: Pool, member: Member) -> None:
    with pool.store.lock:
        roster.record(pool.store.database, member)
        pool.store.update_space()
    pool.sync()


def _check_majority_without(pool: Pool, member: Member, disks: int) -> None:
    if 2 * len([it for it in pool.members.writable() if it is not member]) <= disks:
        raise PoolError(
            f"without {member.location}, fewer than a majority of the disks would be left; "
            "bring back or repair the others first"
        )


def _check_fit(pool: Pool, layout: Layout, selected: Selection, staying: list[Member]) -> None:
    store = pool.store
    if len([member for member in staying if member.writable]) < layout.width:
        raise PoolError("the new stripes would lack disks that are out of use; repair first")
    store.drain()
    pool.reclaimer.reap()
    live = 0
    returned: Counter[Member] = Counter()
    for row in filter(selected, stripe_rows(store)):
        with store.lock:
            live += store.catalog.live_in(row[0])
            old = store.catalog.layout(row[1])
        share = old.chunk_bytes * old.footprint(row[2]) // old.capacity
        returned.update({pool.members.by_slot[slot]: share for slot in row[5]})
    with store.lock:
        room = store.space.stripes_left(layout, returned, staying) - len(store.log.buffered)
    short = live - (room - RESERVED_STRIPES) * layout.capacity
    if short > 0:
        raise PoolError(f"the data would not fit: free {size_text(short)} first. Nothing was moved")


def _move(pool: Pool, selected: Selection, phase: str, progress: Progress) -> None:
    store, reclaimer = pool.store, pool.reclaimer
    pool.sync()  # Stripes that were already on their way to the disks now have rows.
    total, done = sum(row[2] for row in stripe_rows(store) if selected(row)), 0
    for index, row in enumerate(filter(selected, stripe_rows(store)), 1):
        reclaimer.relocate(row[0])
        if index % _STRIPES_PER_COMMIT == 0:
            reclaimer.reap()
            pool.sync()
        done += row[2]
        progress(phase, done, total)
    reclaimer.reap()
    if left := sum(map(selected, stripe_rows(store))):
        raise PoolError(
            f"{counted(left, 'stripe')} cannot be moved, because data in them is lost; delete or "
            "overwrite the files that `ldpcfs scrub` names, then run this again"
        )

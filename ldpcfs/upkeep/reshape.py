"""Adding and removing disks, and changing the code. Stripes move by being appended to the log."""

import secrets
from collections.abc import Callable
from itertools import count

from ..codecs.catalog import MAX_TOLERATES
from ..codecs.code import Code
from ..database.stripes import SegmentRow
from ..disks.deadlines import call
from ..format import names
from ..format.labels import MAX_DISKS
from ..members.claiming import check_empty, claim, wipe
from ..members.member import Member
from ..members.states import OURS, Event, State
from ..pool.pool import Pool
from ..stripes.layout import Layout
from ..support.errors import PoolError
from ..support.progress import Progress
from ..support.text import counted, size_text
from .hotplug import look_for
from .replace import check_can_spare, check_new_place, find_member, member_at, peek
from .stripe_repair import StripeRepairer

Selection = Callable[[SegmentRow], bool]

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
    new = Member(secrets.token_hex(16), pool.environment.disk(location), slot=slot)
    new.leaving = True  # No stripe may be placed on it before its own row is durable.
    before = members.all
    try:
        label = peek(new.disk)
        # What an interrupted `add` or `remove` left behind is ours to overwrite.
        former = label and label.pool == members.pool and label.disk not in {it.id for it in before}
        unfinished = not label and _holds_no_chunk(new)
        check_empty(new.disk, ours=names.TOP_LEVEL if former or unfinished else ())
        claim(members, new)
        with pool.membership_lock:
            store.membership.add(new)
    except PoolError:
        new.detach("")
        raise
    members.strangers.pop(location, None)
    _record(pool, new)
    new.leaving = False
    _record(pool, new)


def remove_disk(pool: Pool, location: str, progress: Progress) -> None:
    pool.require_writable()
    members, store = pool.members, pool.store
    member, layout = member_at(pool, location), store.stripes.current
    staying = [it for it in members if it is not member and not it.leaving]
    if len(staying) < layout.width:
        raise PoolError(
            f"stripes are {layout.width} disks wide, and only {len(staying)} would be left; add a "
            "disk first, or narrow the stripes with `ldpcfs convert --width`"
        )

    def is_on_it(row: SegmentRow) -> bool:
        return member.slot in row.slots

    members.check_majority_without(member, len(members.all) - 1)
    _check_fit(pool, layout, is_on_it, staying)
    member.leaving = True
    _record(pool, member)
    _move(pool, is_on_it, "Moving", progress)
    with pool.membership_lock:
        store.membership.remove(member)
    if member.state in OURS:
        wipe(member.disk)
    member.detach("")


def take_offline(pool: Pool, location: str) -> None:
    pool.require_writable()
    member, members = member_at(pool, location), pool.members
    members.check_majority_without(member, len(members.all))
    check_can_spare(pool, [member] if member.present else [])
    with pool.membership_lock:
        member.note(Event.TAKEN_OFFLINE)
        _record(pool, member)
        pool.store.stripes.drain()
        member.detach("")
    pool.store.membership.forget_reads()
    pool.store.membership.refresh(pool.may_write)


def bring_online(pool: Pool, location: str, progress: Progress) -> None:
    if not pool.may_write:
        pool.require_writable()
    member = member_at(pool, location)
    was_offline = member.offline
    with pool.membership_lock:
        member.note(Event.BROUGHT_ONLINE)
        look_for(pool, [member])
        pool.activate(it for it in pool.members if not it.writable)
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
    StripeRepairer(pool, progress).rebuild(missing_only=True)


def convert(pool: Pool, code: Code, progress: Progress) -> None:
    pool.require_writable()
    store = pool.store
    staying = [member for member in pool.members if not member.leaving]
    if code.width > len(staying):
        raise PoolError(f"stripes {code.width} wide need more disks than the pool's {len(staying)}")
    if code.tolerates > MAX_TOLERATES and pool.members.version == 1:
        raise PoolError(f"parity {code.tolerates} needs format 2; run `ldpcfs upgrade POOL` first")
    layout = store.stripes.layout_for(code)

    def is_old(row: SegmentRow) -> bool:
        is_ungrouped = pool.members.version > 1 and row.number < names.FIRST_SEGMENT
        return row.code != layout.number or is_ungrouped

    _check_fit(pool, layout, is_old, staying)
    store.stripes.adopt(code)
    _move(pool, is_old, "Converting", progress)


def upgrade(pool: Pool) -> None:
    """New stripes get the newest format. Old ones stay, until `convert` regroups them."""
    pool.require_writable()
    with pool.membership_lock:
        pool.store.membership.upgrade()
    pool.store.sync()


def _holds_no_chunk(member: Member) -> bool:
    """An `add` that was cut short before the label leaves metadata, but never a chunk."""
    disk = member.disk

    def check() -> bool:
        return names.CHUNKS in disk.entries() and not any(disk.files(names.CHUNKS))

    try:
        return call(disk, check)
    except OSError:
        return False


def _record(pool: Pool, member: Member) -> None:
    pool.store.membership.record(member)
    pool.store.sync()


def _check_fit(pool: Pool, layout: Layout, selected: Selection, staying: list[Member]) -> None:
    stripes = pool.store.stripes
    if len([member for member in staying if member.writable]) < layout.width:
        raise PoolError("the new stripes would lack disks that are out of use; repair first")
    stripes.drain()
    stripes.reap()
    if (short := stripes.shortfall(filter(selected, stripes.rows()), layout, staying)) > 0:
        raise PoolError(f"the data would not fit: free {size_text(short)} first. Nothing was moved")


def _move(pool: Pool, selected: Selection, phase: str, progress: Progress) -> None:
    store = pool.store
    pool.store.sync()  # Stripes that were already on their way to the disks now have rows.
    total, done = sum(row.length for row in store.stripes.rows() if selected(row)), 0
    committed = 0

    def on_progress(more: int) -> None:
        progress(phase, done + more, total)

    for row in filter(selected, store.stripes.rows()):
        store.stripes.relocate(row.number, on_progress)
        done += row.length
        if done - committed >= _STRIPES_PER_COMMIT * store.stripes.current.capacity:
            committed = done
            store.stripes.reap()
            pool.store.sync()
        progress(phase, done, total)
    store.stripes.reap()
    if left := sum(map(selected, store.stripes.rows())):
        raise PoolError(
            f"{counted(left, 'segment')} cannot be moved, because data in them is lost; delete or "
            "overwrite the files that `ldpcfs scrub` names, then run this again"
        )

"""Putting a new disk in a member's slot.

The new disk gets a new id. If it took the old one's, the old disk could come back as its twin, and
the two could vote for different histories.
"""

import contextlib
import secrets
from collections.abc import Sequence

from ..disks.deadlines import call
from ..disks.local import LocalDisk
from ..disks.locations import names_account, normalise, real_location
from ..disks.managed import ManagedDisk
from ..format import names
from ..format.labels import MAX_DISKS, Label, Whereabouts
from ..members.claiming import check_apart, check_empty, claim, prepare
from ..members.member import Member, label_on, write_label
from ..members.states import OURS, Event, State
from ..pool.pool import Pool
from ..support.errors import PoolError, cause
from .health import Health
from .hotplug import look_for

Retired = list[tuple[str, Whereabouts]]
"""Old disks that still answer, each with the location by which it was opened."""
Handovers = list[tuple[Member, str]]
"""Members that still work, each with the place of its successor."""


def member_at(pool: Pool, location: str) -> Member:
    if member := find_member(pool, location):
        return member
    raise PoolError(f"{location} is not a disk of this pool; `ldpcfs status` lists them")


def find_member(pool: Pool, location: str) -> Member | None:
    for member in pool.members:  # Following the path would wait for a drive that hangs.
        if member.location == location:
            return member
    given, real = normalise(location), real_location(location)
    by_name = (member for member in pool.members if member.location == given)
    by_place = (member for member in pool.members if member.real_location == real)
    return next(by_name, None) or next(by_place, None)


def check_new_place(pool: Pool, location: str, instead_of: Member | None = None) -> None:
    if pool.members.version == 1 and names_account(location):
        raise PoolError(
            "a disk with its own endpoint or profile needs a pool of format 2; "
            "run `ldpcfs upgrade POOL` first"
        )
    others = [member.location for member in pool.members if member is not instead_of]
    check_apart([location, *others, *filter(None, [pool.members.owner.mount_point])])


def check_can_spare(pool: Pool, leaving: Sequence[Member]) -> None:
    """Raise if files that can be read now could not be without these disks."""
    if not leaving:
        return
    now, then = (Health(pool).assess(without).losses.by_path() for without in ((), leaving))
    if now != then:
        raise PoolError(f"data would be unreadable without {leaving[0].location}; repair first")


def peek(disk: ManagedDisk) -> Label | None:
    def read() -> Label | None:
        disk.open()
        return label_on(disk)

    try:
        return call(disk, read)
    except OSError:
        return None


def replace_disks(pool: Pool, replacements: Sequence[tuple[str, str]]) -> tuple[Retired, Handovers]:
    """Put new disks in the slots of those that cannot be copied, and leave the rest to be.

    Every request is checked before any takes effect.
    """
    planned = [
        (replaced_member(pool, old, new), pool.environment.disk(new)) for old, new in replacements
    ]
    check_apart([disk.location for _, disk in planned])
    if len({member for member, _ in planned}) < len(planned):
        raise PoolError("one disk is named twice in --replace")
    for member, disk in list(planned):
        if member.present and member.real_location == real_location(disk.location):
            planned.remove((member, disk))
            member.note(Event.BROUGHT_ONLINE)
            pool.store.membership.record(member)
    with contextlib.ExitStack() as undo:
        labels, handovers = {}, []
        for member, disk in list(planned):
            undo.callback(disk.close)
            labels[member] = check_place(pool, member, disk)
            if can_hand_over(pool, member):
                disk.close()
                planned.remove((member, disk))
                handovers.append((member, disk.location))
        check_can_spare(pool, [member for member, _ in planned if member.present])
        for _, disk in planned:
            ready_place(pool, disk)
        undo.pop_all()
    retired = []
    for member, disk in planned:
        if (label := labels[member]) and label.disk == member.id and not member.present:
            _install(pool, member, disk, member.id)  # It has only moved.
            continue
        if member.readable and member.state is not State.DIVERGED:
            retired.append((member.location, member.whereabouts))
        _install(pool, member, disk, secrets.token_hex(16))
    return retired, handovers


def can_hand_over(pool: Pool, member: Member) -> bool:
    """Whether a disk can stay in use until its successor has been filled."""
    return member.state in OURS and not pool.store.read_only


def check_place(pool: Pool, member: Member, disk: ManagedDisk) -> Label | None:
    """Raise unless the member's successor may go there. Returns the label that is there."""
    check_new_place(pool, disk.location, instead_of=member)
    label = _check_vacant(pool, member, disk)
    if label and label.disk == member.id and member.readable and _is_same(member.disk, disk):
        raise PoolError(f"{disk.location} is another way to {member.location}, and not a new disk")
    return label


def _is_same(old: ManagedDisk, new: ManagedDisk) -> bool:
    """Return whether a file made on one shows on both. Through mergerfs, no path or lock tells.

    The old disk may be dying, so it is only asked, and patiently.
    """
    name = names.draft(secrets.randbits(32))
    try:
        call(new, _make_probe, new, name, patient=True)
        with contextlib.suppress(OSError):
            call(old, old.read, name, [(0, memoryview(bytearray(1)))], patient=True)
            return True
    except FileNotFoundError:
        pass  # It lacks a directory that the old disk has.
    except OSError as error:
        raise PoolError(f"cannot write to {new.location}: {cause(error)}") from None
    finally:
        with contextlib.suppress(OSError):
            call(new, new.delete, [name])
    return False


def _make_probe(disk: ManagedDisk, name: str) -> None:
    """Make a file that takes no space, and lies on the same drive as the disk's label.

    mergerfs may put a new file on any of its drives, but a link stays with its original.
    """
    if isinstance(disk.backend, LocalDisk):
        for label in names.LABELS:
            with contextlib.suppress(OSError):
                return disk.backend.link(label, name)
    disk.store(name, [])


def ready_place(pool: Pool, disk: ManagedDisk) -> None:
    prepare(pool.members, disk)
    try:
        call(disk, disk.store, names.OWNER, [b"\0"], patient=True)
    except OSError as error:
        raise PoolError(f"cannot write to {disk.location}: {cause(error)}") from None


def restore(pool: Pool, member: Member) -> None:
    """Make a disk in the member's own place, if it is missing."""
    disk = member.disk
    if member.present:
        claim(pool.members, member)
        return
    with contextlib.ExitStack() as undo:
        undo.callback(disk.close)
        if member.mount_point not in ("", disk.mount_point()):
            raise PoolError(
                f"{member.location} was on the filesystem at {member.mount_point}, which is "
                "probably not mounted. Mount it, or say where the disk goes with "
                f"--replace {member.location}=NEW"
            )
        label = _check_vacant(pool, member, disk)
        if label and label.disk == member.id:
            look_for(pool, [member])
            if not member.present:
                raise PoolError(f"cannot use {member.location}: {member.problem}")
        else:
            prepare(pool.members, disk)
            _install(pool, member, disk, secrets.token_hex(16))
        undo.pop_all()


def leave_forwarding_labels(pool: Pool, retired: Retired) -> None:
    """Tell each old disk where the pool has gone, and that what it holds is an earlier state."""
    if not retired or len(pool.members.all) >= MAX_DISKS:
        return
    labels = pool.store.membership.forwarding_labels(old for _, old in retired)
    for (location, old), label in zip(retired, labels, strict=True):
        fresh = pool.environment.disk(location)
        with contextlib.suppress(OSError):
            if (found := peek(fresh)) and found.disk == old.id:
                call(fresh, _relabel, fresh, label)
        fresh.close()


def _relabel(disk: ManagedDisk, label: Label) -> None:
    if disk.lock(exclusive=True):
        disk.measure()
        write_label(disk, label)
        disk.delete([names.OWNER])


def replaced_member(pool: Pool, old: str, new: str) -> Member:
    """If the command was interrupted and is run again, the member may be at `new` already."""
    if not find_member(pool, old) and (successor := find_member(pool, new)):
        with contextlib.closing(pool.environment.disk(old)) as disk:
            label = peek(disk)
        if label and label.pool == pool.members.pool:
            return successor
        raise PoolError(
            f"{old} is not a disk of this pool, and {new} is one already. If a replacement was "
            "interrupted, `ldpcfs repair` finishes it"
        )
    return member_at(pool, old)


def _install(pool: Pool, member: Member, disk: ManagedDisk, id: str) -> None:
    if disk is not member.disk:
        member.detach("")
    member.note(Event.BROUGHT_ONLINE)
    pool.members.strangers.pop(disk.location, None)
    pool.store.membership.substitute(member, id, disk)


def _check_vacant(pool: Pool, member: Member, disk: ManagedDisk) -> Label | None:
    """The place may be empty, or hold the member itself, a former member, or an unlabelled disk."""
    label = peek(disk)
    others = {other.id for other in pool.members if other is not member}
    if label and (label.pool != pool.members.pool or label.disk in others):
        raise PoolError(
            f"{disk.location} holds another disk, which was left alone. Say where the missing one "
            f"goes with --replace {member.location}=NEW"
        )
    if not label:
        check_empty(disk, ours=names.TOP_LEVEL)
    return label

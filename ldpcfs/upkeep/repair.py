"""`repair`: put a disk in the place of each missing one, then mend everything."""

from collections.abc import Sequence

from ..disks.calls import call
from ..disks.drive import Drive
from ..disks.locations import normalise
from ..errors import PoolError
from ..format import names
from ..format.labels import Label
from ..members.blank import check_apart, check_blank, claim
from ..members.member import OFFLINE, Member, label_on
from ..pool import Pool
from ..store import roster
from ..turns import Progress
from .health import Health
from .mend import Executor, Mender
from .watch import look_for, notice_departures


def repair(
    pool: Pool,
    progress: Progress,
    missing_only: bool = False,
    replacements: Sequence[tuple[str, str]] = (),
    executor: Executor | None = None,
) -> Health:
    if not pool.may_write:
        pool.require_writable()
    notes = []
    with pool.turns.roster_lock:
        notice_departures(pool)
        look_for(pool, pool.members)
        replaced = _replace(pool, replacements)
        for member in pool.members:
            if not member.flags & OFFLINE and not member.refused and not member.drive.stalled:
                try:
                    _restore(pool, member)
                except PoolError as error:
                    notes.append(str(error))
        pool.admit(pool.members, verify=not missing_only)
    if pool.store.read_only and notes:
        raise PoolError(notes[0])
    pool.require_writable()
    with pool.store.lock:
        for member in replaced:
            roster.record(pool.store.database, member)

    mender = Mender(pool, progress, executor)
    mender.rebuild(missing_only)
    if not missing_only:
        mender.patrol()
    pool.reclaimer.reap()
    health = Health(pool).assess()
    health.notes += notes
    health.mended = mender.mended
    return health


def member_at(pool: Pool, location: str) -> Member:
    for member in pool.members:
        if normalise(location) == member.location:
            return member
    raise PoolError(f"{location} is not a disk of this pool; `ldpcfs status` lists them")


def check_new_place(pool: Pool, location: str, instead_of: Member | None = None) -> None:
    others = [member.location for member in pool.members if member is not instead_of]
    check_apart([location, *others, *filter(None, [pool.members.owner.mount_point])])


def check_can_spare(pool: Pool, leaving: Sequence[Member]) -> None:
    """Raise if files that can be read now could not be without these disks."""
    if not leaving:
        return
    now, then = (Health(pool).assess(without).losses.by_path() for without in ((), leaving))
    if now != then:
        raise PoolError(f"data would be unreadable without {leaving[0].location}; repair first")


def peek(drive: Drive) -> Label | None:
    def read() -> Label | None:
        drive.disk.open()
        return label_on(drive)

    try:
        return call(drive, read)
    except OSError:
        return None


def _replace(pool: Pool, replacements: Sequence[tuple[str, str]]) -> list[Member]:
    """Point members at new places. Every request is checked before any takes effect."""
    planned = [(member_at(pool, old), pool.environment.drive(new)) for old, new in replacements]
    check_apart([drive.location for _, drive in planned])
    planned = [it for it in planned if not (it[0].present and it[0].location == it[1].location)]
    try:
        for member, drive in planned:
            check_new_place(pool, drive.location, instead_of=member)
            _check_vacant(pool, member, drive)
    finally:
        for _, drive in planned:
            drive.close()
    check_can_spare(pool, [member for member, _ in planned if member.present])
    for member, drive in planned:
        member.detach("")
        member.drive, member.mount_point = drive, drive.disk.mount_point()
        member.flags &= ~OFFLINE
        member.refused = False
    return [member for member, _ in planned]


def _restore(pool: Pool, member: Member) -> None:
    drive = member.drive
    try:
        if not member.present:
            if member.mount_point != drive.disk.mount_point() and member.mount_point:
                raise PoolError(
                    f"{member.location} was on the filesystem at {member.mount_point}, which is "
                    "probably not mounted. Mount it, or say where the disk goes with "
                    f"--replace {member.location}=NEW"
                )
            _check_vacant(pool, member, drive)
        claim(pool.members, member)
    finally:
        if not member.present:
            drive.close()


def _check_vacant(pool: Pool, member: Member, drive: Drive) -> None:
    """The place may be empty, or hold the member itself, or the remains of an unlabelled disk."""
    label = peek(drive)
    if label and (label.pool, label.disk) != (pool.members.pool, member.id):
        raise PoolError(
            f"{drive.location} holds another disk, which was left alone. Say where the missing one "
            f"goes with --replace {member.location}=NEW"
        )
    if not label:
        check_blank(drive, ours=names.TOP_LEVEL)

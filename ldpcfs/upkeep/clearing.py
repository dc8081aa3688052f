"""`disk clear`: deleting what a pool left on a disk that it no longer has."""

import contextlib

from ..disks.deadlines import call
from ..disks.locations import real_location
from ..disks.managed import ManagedDisk
from ..format import names
from ..format.labels import Label
from ..members.claiming import wipe
from ..members.discovery import discover
from ..members.locking import busy_error
from ..pool.pool import Pool
from ..support.errors import PoolError, cause
from .health import Health
from .replace import find_member, peek


def clear_disk(pool: Pool, location: str) -> None:
    """Only ldpcfs's own files go, and only from a disk whose label proves it a former member."""
    if find_member(pool, location):
        raise PoolError(f"{location} is a disk of this pool; replace or remove it first")
    with contextlib.closing(pool.environment.disk(location)) as disk:
        _check_retired(pool, location, peek(disk))
        if Health(pool).assess().report()["state"] != "healthy":
            raise PoolError(
                f"the pool is not healthy, and might yet need what {location} holds; "
                "`ldpcfs status` says what to do first"
            )
        try:
            if not call(disk, disk.lock, True, patient=True):
                raise busy_error(disk)
            wipe(disk)
            left = _our_files(disk)
        except OSError as error:
            raise PoolError(f"cannot clear {location}: {cause(error)}") from None
    if left:
        raise PoolError(f"cannot clear {location}: {min(left)} could not be deleted")
    pool.members.strangers.pop(location, None)


def _check_retired(pool: Pool, location: str, label: Label | None) -> None:
    ours, what = {member.id for member in pool.members}, ""
    if label is None:
        what = "has no readable label"
    elif label.pool != pool.members.pool:
        what = "is a disk of another pool"
    elif label.disk in ours:
        what = "is a copy of a disk that the pool still uses"
    elif label.revision > pool.members.revision or _has_its_own_pool(pool, location, label):
        what = "belongs to another copy of this pool"
    if what:
        raise PoolError(f"{location} {what}; nothing was deleted")


def _has_its_own_pool(pool: Pool, location: str, label: Label) -> bool:
    """A backup may date from before the disk was replaced. Its disks lead to each other."""
    try:
        _, listed, found = discover([location], pool.environment.disk)
    except PoolError:
        return False
    places = {member.real_location for member in pool.members}
    apart = [it for it in listed if it in found and real_location(it.location) not in places]
    return label.disk in {it.id for it in apart} and 2 * len(apart) > len(listed)


def _our_files(disk: ManagedDisk) -> set[str]:
    return set(call(disk, disk.entries, patient=True)) & set(names.TOP_LEVEL)

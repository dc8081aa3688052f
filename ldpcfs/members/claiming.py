"""Taking a place that holds no disk yet, without overwriting anything."""

import contextlib
from collections.abc import Collection, Sequence
from itertools import permutations

from ..disks.deadlines import call
from ..disks.locations import real_location
from ..disks.managed import ManagedDisk
from ..format import names
from ..support.errors import PoolError, cause
from ..support.mounts import is_within
from .locking import busy_error
from .member import Member, Members

HARMLESS = {"lost+found"}


def check_apart(locations: Sequence[str]) -> None:
    real = list(map(real_location, locations))
    for inner, outer in permutations(range(len(real)), 2):
        if is_within(real[inner], real[outer]):
            relation = "the same place as" if real[inner] == real[outer] else "inside"
            raise PoolError(f"{locations[inner]} is {relation} {locations[outer]}")


def check_empty(disk: ManagedDisk, ours: Collection[str] = ()) -> None:
    """Raise unless the place is absent, or holds nothing but the names in `ours`."""

    def entries() -> Sequence[str]:
        disk.open()
        return disk.entries()

    try:
        found = set(call(disk, entries, patient=True)) - HARMLESS - set(ours)
    except FileNotFoundError:
        return
    except OSError as error:
        raise PoolError(f"cannot use {disk.location}: {cause(error)}") from None
    if found & set(names.LABELS):
        raise PoolError(f"{disk.location} already holds a disk of a pool; nothing was overwritten")
    if found:
        raise PoolError(
            f"{disk.location} is not empty (it holds {min(found)}); nothing was overwritten"
        )


def claim(members: Members, member: Member) -> None:
    """Create the member's directories, lock them, and attach it."""
    prepare(members, member.disk)
    member.mount_point = member.disk.mount_point()
    member.attach(member.label)


def prepare(members: Members, disk: ManagedDisk) -> None:
    """Create a disk's directories, where they are absent, and lock it."""

    def take() -> None:
        disk.prepare(like=(member.disk for member in members))
        if not disk.lock(exclusive=True, version=members.version):
            raise busy_error(disk)
        disk.measure()

    try:
        call(disk, take, patient=True)
    except OSError as error:
        raise PoolError(f"cannot use {disk.location}: {cause(error)}") from None


def wipe(disk: ManagedDisk) -> None:
    """Remove our files from a disk that no pool needs. The labels go last, so a retry knows it."""

    def remove() -> None:
        disk.delete([*disk.files(names.CHUNKS), *disk.files(names.META)])
        disk.prune([names.CHUNKS, names.META])
        disk.delete([names.OWNER, *names.LABELS])

    with contextlib.suppress(OSError):
        call(disk, remove)

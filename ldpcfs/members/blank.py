"""Taking a place that holds no disk yet, without overwriting anything."""

import contextlib
from collections.abc import Collection, Sequence
from itertools import permutations

from ..disks.calls import call
from ..disks.drive import Drive
from ..disks.locations import real_location
from ..errors import PoolError, cause
from ..format import names
from ..support.mounts import is_within
from .locking import busy_error
from .member import Member, Members

_HARMLESS = {"lost+found"}


def check_apart(locations: Sequence[str]) -> None:
    real = list(map(real_location, locations))
    for inner, outer in permutations(range(len(real)), 2):
        if is_within(real[inner], real[outer]):
            relation = "the same place as" if real[inner] == real[outer] else "inside"
            raise PoolError(f"{locations[inner]} is {relation} {locations[outer]}")


def check_blank(drive: Drive, ours: Collection[str] = ()) -> None:
    """Raise unless the place is absent, or holds nothing but the names in `ours`."""

    def entries() -> Sequence[str]:
        drive.disk.open()
        return drive.disk.entries()

    try:
        found = set(call(drive, entries, patient=True)) - _HARMLESS - set(ours)
    except FileNotFoundError:
        return
    except OSError as error:
        raise PoolError(f"cannot use {drive.location}: {cause(error)}") from None
    if found & set(names.LABELS):
        raise PoolError(f"{drive.location} already holds a disk of a pool; nothing was overwritten")
    if found:
        raise PoolError(
            f"{drive.location} is not empty (it holds {min(found)}); nothing was overwritten"
        )


def claim(members: Members, member: Member) -> None:
    """Create the member's directories, lock them, and attach it."""
    prepare(members, member.drive)
    member.mount_point = member.drive.disk.mount_point()
    member.attach(member.label)


def prepare(members: Members, drive: Drive) -> None:
    """Create a disk's directories, where they are absent, and lock it."""
    drive.disk.user = drive.disk.user or next(
        filter(None, (it.drive.disk.user for it in members)), None
    )

    def take() -> None:
        drive.disk.prepare([names.META, names.CHUNKS])
        if not drive.disk.lock(exclusive=True):
            raise busy_error(drive)
        drive.measure()

    try:
        call(drive, take, patient=True)
    except OSError as error:
        raise PoolError(f"cannot use {drive.location}: {cause(error)}") from None


def wipe(drive: Drive) -> None:
    """Remove our files from a disk that no pool needs. The labels go last, so a retry knows it."""

    def remove() -> None:
        drive.delete([*drive.files(names.CHUNKS), *drive.files(names.META)])
        drive.disk.prune([names.CHUNKS, names.META])
        drive.delete([names.OWNER, *names.LABELS])

    with contextlib.suppress(OSError):
        call(drive, remove)

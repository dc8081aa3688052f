"""What keeps a disk that is not present from being rebuilt in its place, or brought online."""

import os
from collections.abc import Iterable
from functools import partial

from ..disks.managed import ManagedDisk
from ..format import names
from ..members.claiming import HARMLESS
from ..members.member import Member, ask, label_on
from ..pool.pool import Pool
from ..support.errors import cause
from ..support.mounts import mount_holding


def obstacles(pool: Pool, absent: Iterable[Member]) -> dict[Member, str]:
    """In words, or empty where there is none. Nothing is written, and no server is called."""
    found = {
        member: member.problem or "it does not answer in time" * member.disk.stalled
        for member in absent
    }
    local = [it for it in found if not (it.disk.remote or it.disk.stalled)]
    calls = ask(local, partial(_examine, pool))
    return found | calls.results | {it: cause(error) for it, error in calls.failures.items()}


def _examine(pool: Pool, member: Member) -> str:
    point = member.disk.mount_point()
    if member.mount_point not in ("", point):
        return f"no drive is mounted at {member.mount_point}"
    if member.offline:  # Its drive may be about to be unmounted, so nothing on it is opened.
        labels = (os.path.join(member.location, name) for name in names.LABELS)
        return "it was not found" if point and not any(map(os.path.exists, labels)) else ""
    disk = pool.environment.disk(member.location)
    try:
        disk.open()
        obstacle = _occupant(pool, member, disk)
    except FileNotFoundError:
        obstacle = ""
    finally:
        disk.close()
    return obstacle or (_unwritable(member.real_location) if point else "")


def _occupant(pool: Pool, member: Member, disk: ManagedDisk) -> str:
    if label := label_on(disk):
        others = {other.id for other in pool.members if other is not member}
        is_foreign = label.pool != pool.members.pool or label.disk in others
        return "another disk is in its place" if is_foreign else ""
    if disk.errors:
        return "its labels cannot be read: Input/output error"
    foreign = set(disk.entries()) - HARMLESS - set(names.TOP_LEVEL)
    return f"its place holds other files, such as {min(foreign)}" if foreign else ""


def _unwritable(location: str) -> str:
    while not os.path.lexists(location):
        location = os.path.dirname(location)
    if mount_holding(location).is_stopped:
        return "Read-only file system"
    writable = os.access(location, os.W_OK | os.X_OK, effective_ids=True)
    return "" if writable else f"{location} cannot be written"

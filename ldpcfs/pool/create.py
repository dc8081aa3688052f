"""Making a new pool."""

import contextlib
import os
import secrets
import stat
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

from ..codecs.code import Code
from ..disks.deadlines import call
from ..disks.locations import is_url
from ..disks.managed import ManagedDisk
from ..format import labels, names
from ..format.labels import MAX_DISKS
from ..fs.inodes import ROOT
from ..members.claiming import check_apart, check_empty, claim, wipe
from ..members.discovery import disks_in
from ..members.member import Member, Members, label_on
from ..store.store import Store
from ..support.errors import PoolError, cause
from ..support.progress import Progress, quietly
from .passphrases import new_key
from .pool import Environment, Pool

if TYPE_CHECKING:
    from ..format.keys import MasterKey


def create_pool(
    locations: Sequence[str],
    code: Code,
    environment: Environment | None = None,
    progress: Progress = quietly,
    compression: str = "none",
) -> Pool:
    """The disks must be absent or empty, or hold only what an unfinished creation left.

    If this fails, what it wrote is removed. `progress` counts steps, and the pool exists once it
    has been told of the last.
    """
    environment = environment or Environment()
    check_count(len(locations), code)
    check_apart(locations)
    members = Members(secrets.token_hex(16), (), version=labels.VERSION)
    members.features = labels.FEATURES - labels.ON_REQUEST
    members.features |= {compression} & labels.ON_REQUEST
    key = new_key(members, environment.passphrase)
    members.replace(
        Member(secrets.token_hex(16), environment.disk(location), slot=slot)
        for slot, location in enumerate(locations)
    )
    with contextlib.ExitStack() as undo:
        undo.callback(members.close)
        for member in members:
            _check_unused(member.disk)
        steps = len(locations) + 1
        for step, member in enumerate(members):
            progress("Creating", step, steps)
            if not is_url(member.location) and not os.path.lexists(member.location):
                undo.callback(_remove_if_empty, member.location)
            claim(members, member)
            _check_unused(member.disk)  # Now under the lock.
            undo.callback(_clear, member.disk)
            _on_disk(member.disk, _begin)
        pool = _format(members, code, environment, key, compression)
        undo.callback(pool.store.close)
        progress("Creating", steps, steps)
        for member in members:
            _on_disk(member.disk, _unmark)
        undo.pop_all()
    return pool


def check_count(disks: int, code: Code) -> None:
    if not code.width <= disks <= MAX_DISKS:
        raise PoolError(
            f"stripes {code.width} wide need from {code.width} to {MAX_DISKS} disks, not {disks}"
        )


def check_no_pool_in(directory: str, new_disks: Sequence[str]) -> None:
    """New disks beside, or inside, those of another pool would make the directory ambiguous."""
    for place in directory, *disks_in(directory):
        if any(os.path.lexists(os.path.join(place, name)) for name in names.LABELS) and not (
            place in new_disks and os.path.lexists(os.path.join(place, names.CREATING))
        ):
            raise PoolError(f"{directory} already holds a pool; nothing was overwritten")


def _check_unused(disk: ManagedDisk) -> None:
    def is_unfinished() -> bool:
        disk.open()
        if any(disk.files(names.CHUNKS)):
            return False
        if names.CREATING not in (entries := disk.entries()):
            return not {*names.LABELS, names.OWNER} & {*entries} and not any(disk.files(names.META))
        # Whoever opens a pool for writing gives it new labels first.
        label = label_on(disk)
        return label is None or label.revision == 1

    try:
        unfinished = call(disk, is_unfinished, patient=True)
    except OSError:
        unfinished = False
    check_empty(disk, ours=names.TOP_LEVEL if unfinished else ())


def _on_disk(disk: ManagedDisk, action: Callable[[ManagedDisk], None]) -> None:
    try:
        call(disk, partial(action, disk), patient=True)
    except OSError as error:
        raise PoolError(f"cannot write to {disk.location}: {cause(error)}") from None


def _begin(disk: ManagedDisk) -> None:
    """The mark is the first file to be written and the last to be removed."""
    disk.store(names.CREATING, [b"ldpcfs create has not finished with this disk.\n"])
    disk.delete([*names.LABELS, names.OWNER, *disk.files(names.META)])


def _unmark(disk: ManagedDisk) -> None:
    disk.delete_durably(names.CREATING)


def _clear(disk: ManagedDisk) -> None:
    wipe(disk)
    with contextlib.suppress(PoolError):
        _on_disk(disk, _unmark)


def _format(
    members: Members,
    code: Code,
    environment: Environment,
    key: "MasterKey | None",
    compression: str,
) -> Pool:
    pool = Pool(
        Store.create(members, code, environment.threaded, key, compression), True, environment
    )
    mode = stat.S_IFDIR | 0o755
    with pool.store.transaction():
        pool.inodes.create(mode, os.getuid(), os.getgid(), ROOT, time.time_ns()).links = 2
    pool.activate(members)
    if failed := next((member for member in members if not member.writable), None):
        problem = f"cannot write to {failed.location}: {failed.problem}"
    elif pool.store.read_only:
        problem = f"cannot write the new pool: {pool.store.read_only}"
    else:
        return pool
    pool.store.close()
    raise PoolError(problem)


def _remove_if_empty(path: str) -> None:
    with contextlib.suppress(OSError):
        os.rmdir(path)

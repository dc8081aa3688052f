"""Making a new pool."""

import contextlib
import os
import secrets
import stat
import time
from collections.abc import Sequence

from .codecs.code import Code
from .disks.locations import is_url
from .errors import PoolError, cause
from .format import labels, names
from .format.labels import MAX_DISKS
from .members.blank import check_apart, check_blank, claim, wipe
from .members.discovery import disks_in
from .members.member import Member, Members
from .meta.database import Database
from .meta.journal import Journal
from .pool import Environment, Pool
from .store import roster
from .store.catalog import register_code


def create_pool(
    locations: Sequence[str], code: Code, environment: Environment | None = None
) -> Pool:
    """The disks must be absent or empty. If this fails, they are left as they were."""
    environment = environment or Environment()
    check_count(len(locations), code)
    check_apart(locations)
    members = Members(secrets.token_hex(16), (), features=labels.FEATURES)
    members.replace(
        Member(secrets.token_hex(16), environment.drive(location), slot=slot)
        for slot, location in enumerate(locations)
    )
    with contextlib.ExitStack() as undo:
        undo.callback(members.close)
        for member in members:
            check_blank(member.drive)
        for member in members:
            if not is_url(member.location) and not os.path.lexists(member.location):
                undo.callback(_remove_if_empty, member.location)
            claim(members, member)
            check_blank(member.drive, ours=(names.META, names.CHUNKS))  # Now under the lock.
            undo.callback(wipe, member.drive)
        pool = _format(members, code, environment)
        undo.pop_all()
    return pool


def check_count(disks: int, code: Code) -> None:
    if not code.width <= disks <= MAX_DISKS:
        raise PoolError(
            f"stripes {code.width} wide need from {code.width} to {MAX_DISKS} disks, not {disks}"
        )


def check_no_pool_in(directory: str) -> None:
    """New disks beside, or inside, those of another pool would make the directory ambiguous."""
    for place in directory, *disks_in(directory):
        if any(os.path.lexists(os.path.join(place, name)) for name in names.LABELS):
            raise PoolError(f"{directory} already holds a pool; nothing was overwritten")


def _format(members: Members, code: Code, environment: Environment) -> Pool:
    database = Database()
    database.build_indexes()
    register_code(database, code)
    now = time.time_ns()
    database.set("scrubbed_at", now // 10**9)
    for member in members:
        roster.record(database, member)
    pool = Pool(members, database, Journal(members, None), 0, environment)
    root = pool.inodes.create(stat.S_IFDIR | 0o755, os.getuid(), os.getgid(), 1, now)
    root.links = 2
    pool.may_write = True
    try:
        roster.admit(pool.store, members)
        failed = next((member for member in members if not member.writable), None)
        problem = failed and f"cannot write to {failed.location}: {failed.problem}"
    except OSError as error:
        problem = f"cannot write the new pool: {cause(error)}"
    if problem:
        database.close()
        raise PoolError(problem)
    return pool


def _remove_if_empty(path: str) -> None:
    with contextlib.suppress(OSError):
        os.rmdir(path)

"""Getting a request to a pool: to the process that owns it, or else by opening it here."""

import contextlib
import os
import socket
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ..control.client import Connection, Unreachable
from ..control.paths import socket_path
from ..control.protocol import Request
from ..disks.managed import ManagedDisk
from ..disks.meter import metered
from ..format.labels import Owner
from ..members.discovery import discover, managed_disk_at
from ..members.locking import take
from ..mount.mount_points import mount_at, socket_of
from ..support.errors import PoolBusy, PoolError, cause
from ..support.progress import Progress, quietly

if TYPE_CHECKING:
    from ..codecs.code import Code


def perform(paths: Sequence[str], request: Request, progress: Progress = quietly) -> dict[str, Any]:
    if len(paths) == 1 and (mount := mount_at(paths[0])):
        try:
            return Connection(socket_of(mount), request).result(progress)
        except Unreachable:
            paths = [mount.source]  # The mount's process has died, or is another user's.
    try:
        return _perform_here(paths, request, progress)
    except PoolBusy as busy:
        if busy.socket is None:
            raise
        try:
            return Connection(busy.socket, request).result(progress)
        except Unreachable:
            raise busy from None


def code_of(paths: Sequence[str]) -> "Code":
    """The code that the pool's new stripes get."""
    from ..codecs.code import Code

    return Code.from_bytes(bytes.fromhex(perform(paths, Request("code"))["code"]))


def disks_of(paths: Sequence[str]) -> list[ManagedDisk | None]:
    """The pool's disks in the order of `status`, neither locked nor opened; None where missing."""
    if len(paths) == 1 and mount_at(paths[0]):
        paths = places_of(paths)
    _, listed, found = discover(paths, managed_disk_at)
    return [member.disk if member in found else None for member in listed]


def places_of(paths: Sequence[str]) -> list[str]:
    """Where the pool's disks are, or belong. Only labels are read."""
    if len(paths) == 1 and mount_at(paths[0]):
        return [disk["path"] for disk in perform(paths, Request("status"))["disks"]]
    return [member.location for member in discover(paths, managed_disk_at).listed]


def _perform_here(paths: Sequence[str], request: Request, progress: Progress) -> dict[str, Any]:
    owner = None
    if request.changes_pool:
        address = socket_path(f"process {os.getpid()}", os.geteuid())
        owner = Owner(os.getpid(), socket.gethostname(), "", address)
    try:
        with metered() as meter, contextlib.ExitStack() as stack:
            members = take(paths, managed_disk_at, request.changes_pool, owner)
            # These load numpy, which a command that only talks to a mount does without.
            from ..control.dispatch import run_job
            from ..control.readers import showing_jobs
            from ..control.server import ControlServer
            from ..pool.pool import Environment, Pool

            environment = Environment(
                passphrase=request.passphrase, may_stay_locked=not request.needs_key
            )
            pool = stack.enter_context(Pool.load(members, request.changes_pool, environment))
            if owner:  # So that `status` works during a long repair.
                stack.callback(ControlServer(pool).close)
            elif request.job in ("scrub", "salvage"):
                stack.enter_context(showing_jobs(pool))
            report = run_job(pool, request, progress)
    except OSError as error:
        raise PoolError(f"the {request.job} failed: {cause(error)}") from None
    report["bytes_read"] += meter.read
    report["bytes_written"] += meter.written
    return report

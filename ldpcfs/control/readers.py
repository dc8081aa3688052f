"""Letting `status` see a scrub or salvage of a pool that is not mounted.

Such a job shares the pool and writes nothing on its disks, so there is no owner to ask. It listens
on a socket that is named after the pool and its own process.
"""

import contextlib
import glob
import json
import os
import socket
from collections.abc import Iterator
from typing import Any

from ..pool.pool import Pool
from ..support.errors import PoolError
from .client import Connection, Unreachable, is_listening
from .listener import Listener
from .paths import is_private, socket_path
from .protocol import MAX_REQUEST_BYTES, Request

_ANSWER_SECONDS = 1


@contextlib.contextmanager
def showing_jobs(pool: Pool) -> Iterator[None]:
    """The job goes ahead even if the socket cannot be made."""

    def answer(connection: socket.socket) -> None:
        connection.settimeout(_ANSWER_SECONDS)
        with connection, contextlib.suppress(OSError):
            connection.recv(MAX_REQUEST_BYTES)
            connection.sendall(json.dumps({"running": pool.jobs.running()}).encode() + b"\n")

    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, PoolError):
            stack.callback(Listener(f"{_stem(pool)}.{os.getpid()}", "", answer).close)
        yield


def jobs_of_readers(pool: Pool) -> list[dict[str, Any]]:
    stem, jobs = _stem(pool), []
    for path in glob.glob(f"{stem}.*") if is_private(os.path.dirname(stem)) else ():
        with contextlib.suppress(OSError, PoolError):
            try:
                with contextlib.closing(Connection(path, Request("status"))) as connection:
                    if connection.answers_within(_ANSWER_SECONDS):
                        jobs += connection.next_message().get("running", [])
            except Unreachable:
                if not is_listening(path):  # Its process was killed.
                    os.unlink(path)
    return jobs


def _stem(pool: Pool) -> str:
    """A copy of the pool has the same id, but other places."""
    places = sorted(member.real_location for member in pool.members)
    return socket_path(f"reader of {pool.members.pool} at {places}", os.geteuid())

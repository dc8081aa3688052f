"""Answering commands on behalf of an open pool."""

import contextlib
import json
import logging
import os
import socket
import threading
import time
from typing import Any

from ..errors import PoolError, cause
from ..pool import Pool
from ..requests import MAX_REQUEST_BYTES, parse_request
from ..turns import Interrupted
from ..upkeep.jobs import run_job
from .places import private_directory

log = logging.getLogger(__name__)
_PROGRESS_SECONDS = 0.1
_CLIENT_SECONDS = 60


class ControlServer:
    """The socket is in a directory that only its user can enter. A job stops if its client goes."""

    def __init__(self, pool: Pool, extras: dict[str, Any] | None = None) -> None:
        self._pool, self._extras = pool, extras or {}
        self._path = pool.members.owner.socket
        self._awaiting_exit: list[socket.socket] = []
        self._listener = socket.socket(socket.AF_UNIX)
        private_directory()
        with contextlib.suppress(FileNotFoundError):
            os.unlink(self._path)
        self._listener.bind(self._path)
        os.chmod(self._path, 0o600)
        self._bound = os.stat(self._path)
        self._listener.listen()
        self._thread = threading.Thread(target=self._accept, name="control", daemon=True)
        self._thread.start()

    def announce_ending(self) -> None:
        """The kernel has let go of the mount."""
        for connection in self._awaiting_exit:
            with contextlib.suppress(OSError):
                _send(connection, {"ending": True})

    def close(self, error: str | None = None) -> None:
        """Call once the pool is closed: it tells those who wait for an unmount how that went."""
        with contextlib.suppress(OSError):
            if os.path.samestat(os.stat(self._path), self._bound):  # Not a later mount's.
                os.unlink(self._path)
        self._listener.shutdown(socket.SHUT_RDWR)
        self._thread.join()
        self._listener.close()
        for connection in self._awaiting_exit:
            with connection, contextlib.suppress(OSError):
                _send(connection, {"error": error} if error else {"result": {}})

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                connection, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=[connection], daemon=True).start()

    def _serve(self, connection: socket.socket) -> None:
        told_at = 0.0

        def progress(*state: Any) -> None:
            nonlocal told_at
            if time.monotonic() > told_at + _PROGRESS_SECONDS:
                told_at = time.monotonic()
                try:
                    _send(connection, {"progress": state})
                except OSError:
                    raise Interrupted from None

        connection.settimeout(_CLIENT_SECONDS)
        with connection, contextlib.suppress(OSError):
            with connection.makefile("rb") as lines:
                line = lines.readline(MAX_REQUEST_BYTES)
            answer: dict[str, Any]
            try:
                request = parse_request(line)
                if request.job == "exit":
                    self._awaiting_exit.append(connection.dup())
                    answer = {"process": os.getpid()}
                else:
                    answer = {"result": run_job(self._pool, request, progress) | self._extras}
            except PoolError as error:
                answer = {"error": str(error)}
            except Exception as error:
                log.exception("unexpected error in a job")
                answer = {"error": f"unexpected error: {cause(error)}; the mount's log has more"}
            _send(connection, answer)


def _send(connection: socket.socket, message: dict[str, Any]) -> None:
    connection.sendall(json.dumps(message).encode() + b"\n")

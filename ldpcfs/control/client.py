"""Asking the process that owns a pool to run a job."""

import contextlib
import errno
import json
import select
import socket
from collections.abc import Iterator
from itertools import islice
from typing import Any

from ..support.errors import PoolError, cause
from ..support.progress import Interrupted, Progress, quietly
from .protocol import Request

_POLL_SECONDS = 0.05
_POLLS_FOR_STOPPING = 100


class Unreachable(PoolError):
    """Nobody answers on the socket."""


class Connection:
    """The answer is lines of JSON: some with `progress`, then one with `result` or `error`."""

    def __init__(self, path: str, request: Request) -> None:
        with socket.socket(socket.AF_UNIX) as connection:
            try:
                connection.connect(path)
                connection.sendall(request.to_line())
            except OSError as error:
                raise Unreachable(
                    f"cannot reach the pool's owner at {path}: {cause(error)}"
                ) from None
            self._socket = connection.dup()
        self._lines = self._socket.makefile("rb", buffering=0)

    def answers_within(self, seconds: float) -> bool:
        waiting = select.poll()
        waiting.register(self._lines, select.POLLIN)
        return bool(waiting.poll(1000 * seconds))

    def next_message(self) -> dict[str, Any]:
        """Reads nothing beyond it, so that `answers_within` can tell if another has come."""
        try:
            return _parse(self._lines.readline())
        except OSError:
            return _parse(b"")

    def result(self, progress: Progress = quietly) -> dict[str, Any]:
        """If `progress` raises Interrupted, the job is asked to stop, and is given time to."""
        with contextlib.closing(self):
            messages = self._messages()
            try:
                while "result" not in (message := next(messages)):
                    progress(*message.get("progress", ("", 0, 0)))
            except Interrupted:
                with contextlib.suppress(OSError, PoolError):
                    self._socket.shutdown(socket.SHUT_WR)
                    for message in islice(messages, _POLLS_FOR_STOPPING):
                        if "result" in message:
                            return dict(message["result"])
                raise
            return dict(message["result"])

    def close(self) -> None:
        self._lines.close()
        self._socket.close()

    def _messages(self) -> Iterator[dict[str, Any]]:
        """An empty one stands for each moment of silence."""
        pending = bytearray()
        while True:
            if not self.answers_within(_POLL_SECONDS):
                yield {}
                continue
            try:
                data = self._socket.recv(1 << 20)
            except OSError:
                data = b""
            pending += data
            if b"\n" in data or not data:
                *lines, pending = (pending if data else pending + b"\n").split(b"\n")
                yield from map(_parse, lines)


def is_listening(path: str) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        return probe.connect_ex(path) in (0, errno.EAGAIN)


def _parse(line: bytes | bytearray) -> dict[str, Any]:
    try:
        message = json.loads(line)
    except (ValueError, RecursionError):
        message = None
    if not isinstance(message, dict):
        raise PoolError("the process that owns the pool ended before it answered")
    if "error" in message:
        raise PoolError(str(message["error"]))
    return message

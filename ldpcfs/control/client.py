"""Asking the process that owns a pool to run a job."""

import io
import json
import select
import socket
from typing import Any

from ..errors import PoolError, cause
from ..requests import Request
from ..turns import Progress, quietly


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
            self._lines = connection.makefile("rb", buffering=0)

    def answers_within(self, seconds: float) -> bool:
        waiting = select.poll()
        waiting.register(self._lines, select.POLLIN)
        return bool(waiting.poll(1000 * seconds))

    def next_message(self) -> dict[str, Any]:
        """Reads nothing beyond it, so that `answers_within` can tell if another has come."""
        return _parse(self._lines)

    def result(self, progress: Progress = quietly) -> dict[str, Any]:
        with io.BufferedReader(self._lines) as lines:
            while "result" not in (message := _parse(lines)):
                if "progress" in message:
                    progress(*message["progress"])
            return dict(message["result"])

    def close(self) -> None:
        self._lines.close()


def _parse(lines: io.IOBase) -> dict[str, Any]:
    try:
        message = json.loads(lines.readline())
    except (OSError, ValueError, RecursionError):
        message = None
    if not isinstance(message, dict):
        raise PoolError("the process that owns the pool ended before it answered")
    if "error" in message:
        raise PoolError(str(message["error"]))
    return message

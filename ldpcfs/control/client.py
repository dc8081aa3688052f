"""Asking the process that owns a pool to run a job."""

import json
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
            self._lines = connection.makefile("rb")

    def next_message(self) -> dict[str, Any]:
        try:
            message = json.loads(self._lines.readline())
        except (OSError, ValueError, RecursionError):
            message = None
        if not isinstance(message, dict):
            raise PoolError("the process that owns the pool ended before it answered")
        if "error" in message:
            raise PoolError(str(message["error"]))
        return message

    def result(self, progress: Progress = quietly) -> dict[str, Any]:
        with self._lines:
            while "result" not in (message := self.next_message()):
                if "progress" in message:
                    progress(*message["progress"])
            return dict(message["result"])

    def close(self) -> None:
        self._lines.close()

"""Running the user's program for each event, one at a time and never through a shell."""

import contextlib
import json
import logging
import os
import queue
import shutil
import signal
import subprocess
import threading
from typing import Any

from ..support.errors import PoolError, cause
from ..support.mounts import resolve_outside
from ..support.text import printable

log = logging.getLogger(__name__)
TIMEOUT_SECONDS = 60.0
_CLOSING_SECONDS = 5
_MOST_WAITING = 1000
_OUTPUT_BYTES = 500


def find_program(name: str, mount_point: str) -> str:
    """Its full path. Raises PoolError unless a mount at this point could run it."""
    path = name if "/" in name else shutil.which(name)
    if path and not resolve_outside(path, mount_point):
        raise PoolError(f"the alert program {path} must not be inside the pool that it reports on")
    if not path or not os.path.isfile(path):
        hint = "; it gets no arguments, so put those in a script" if " " in name else ""
        raise PoolError(f"there is no alert program {name}{hint}")
    if not os.access(path, os.X_OK):
        raise PoolError(f"the alert program {path} is not executable; `chmod +x` makes it so")
    return os.path.abspath(path)


class Alerts:
    """A program that fails or hangs is logged, and never holds up the pool."""

    def __init__(self, program: str, timeout: float = TIMEOUT_SECONDS) -> None:
        self._program, self._timeout = program, timeout
        self._waiting: queue.Queue[dict[str, Any] | None] = queue.Queue()
        self._process: subprocess.Popen[bytes] | None = None
        self._is_closed = False
        self._thread = threading.Thread(target=self._run, name="alerts", daemon=True)
        self._thread.start()

    def send(self, event: dict[str, Any]) -> None:
        if self._waiting.qsize() < _MOST_WAITING:
            self._waiting.put(event)
        else:
            log.warning("no alert was sent for %s: too many are waiting", event["event"])

    def close(self, seconds: float = _CLOSING_SECONDS) -> None:
        """Those that are waiting get a few seconds."""
        self._waiting.put(None)
        self._thread.join(seconds)
        self._is_closed = True
        if self._thread.is_alive():
            log.warning("the mount is ending, and some alerts were not sent")
            self._kill()

    def _run(self) -> None:
        while (event := self._waiting.get()) and not self._is_closed:
            try:
                failure = self._call(event)
            except OSError as error:
                failure = cause(error)
            if failure:
                log.warning(
                    "the alert program %s failed for %s: %s", self._program, event["event"], failure
                )

    def _call(self, event: dict[str, Any]) -> str:
        """Its streams are files in memory: a pipe could be held open by whatever it starts."""
        variables = {"LDPCFS_EVENT": event["event"], "LDPCFS_MESSAGE": printable(event["message"])}
        with (
            open(os.memfd_create("event"), "w+b") as given,
            open(os.memfd_create("output"), "w+b") as output,
        ):
            given.write(json.dumps(event).encode() + b"\n")
            given.seek(0)
            process = self._process = subprocess.Popen(
                [self._program],
                stdin=given,
                stdout=output,
                stderr=output,
                env=os.environ | variables,
                start_new_session=True,
            )
            try:
                status = process.wait(self._timeout)
            except subprocess.TimeoutExpired:
                self._kill()
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(_CLOSING_SECONDS)
                return f"it was killed after {self._timeout:g} seconds"
            output.seek(max(output.seek(0, os.SEEK_END) - _OUTPUT_BYTES, 0))
            words = os.fsdecode(output.read(_OUTPUT_BYTES)).strip()
        return f"exit status {status}{words and ': '}{words}" if status else ""

    def _kill(self) -> None:
        if (process := self._process) and process.returncode is None:
            with contextlib.suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL)

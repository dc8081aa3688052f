"""The order in which a drive gets read-ahead and background work.

A hard drive is quick only while its requests come in order, so these go to it one at a time.
Requests that a user waits for do not queue here. They only hold background work back.
"""

import contextvars
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from ..support.workers import Workers

_QUIET_SECONDS = 0.02
"""A user's next request usually comes this soon, and would find the heads moved away."""
_PERIOD_SECONDS, _TURN_SECONDS = 2.0, 0.4
"""However busy users are, background work gets a turn in each period, on all drives at once."""

is_background = contextvars.ContextVar("is_background", default=False)


@contextmanager
def in_background() -> Iterator[None]:
    """The calls that this block starts give way to all others."""
    token = is_background.set(True)
    try:
        yield
    finally:
        is_background.reset(token)


class Scheduler:
    """Entering it with `with` marks a request that someone is waiting for."""

    def __init__(self) -> None:
        self.progress = [0.0]
        """When the queue last moved, or was held back on purpose. It is the clock of all in it."""
        self._worker = Workers("scheduler", 1)
        self._read_ahead: deque[Callable[[], None]] = deque()
        self._background: deque[Callable[[], None]] = deque()
        self._urgent: set[int] = set()
        self._quiet_at = 0.0

    @property
    def is_idle(self) -> bool:
        return not self._worker.unfinished

    def submit(self, work: Callable[[], None]) -> None:
        """Outside `in_background`, it is read-ahead."""
        if self.is_idle:
            self.progress[0] = time.monotonic()
        queue = self._background if is_background.get() else self._read_ahead
        queue.append(partial(contextvars.copy_context().run, work))
        self._worker.submit(self._run_next)

    def __enter__(self) -> None:
        if not is_background.get():
            self._urgent.add(threading.get_ident())

    def __exit__(self, *_: object) -> None:
        if not is_background.get():
            self._urgent.discard(threading.get_ident())
            self._quiet_at = time.monotonic() + _QUIET_SECONDS

    def _run_next(self) -> None:
        while True:
            self.progress[0] = now = time.monotonic()
            is_quiet = not (self._read_ahead or self._urgent or now < self._quiet_at)
            if self._background and (is_quiet or now % _PERIOD_SECONDS < _TURN_SECONDS):
                return self._background.popleft()()
            if self._read_ahead:
                return self._read_ahead.popleft()()
            time.sleep(_QUIET_SECONDS / 4)

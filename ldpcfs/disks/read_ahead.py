"""The read-ahead that one drive has been asked for."""

import contextlib
import threading
from collections.abc import Callable
from functools import partial

from .scheduler import Scheduler

_STEP_BYTES = 4 << 20


class ReadAhead:
    """A stream that overtook its own read-ahead would have the heads jump between the two. So
    this says what is still queued, and readers wait for it.
    """

    def __init__(self, scheduler: Scheduler, read: Callable[[str, int, int], None]) -> None:
        self._scheduler, self._read = scheduler, read
        self._queued: dict[tuple[str, int], threading.Event] = {}

    def request(self, name: str, start: int, end: int) -> None:
        for low in range(start - start % _STEP_BYTES, end, _STEP_BYTES):
            done = self._queued[name, low] = threading.Event()
            self._scheduler.submit(partial(self._step, name, low, start, end, done))

    def pending(self, name: str, end: int) -> threading.Event | None:
        """If the byte before this offset is still to come: what is set once it has."""
        if not self._queued:
            return None
        return self._queued.get((name, (end - 1) // _STEP_BYTES * _STEP_BYTES))

    def _step(self, name: str, low: int, start: int, end: int, done: threading.Event) -> None:
        try:
            with contextlib.suppress(OSError), self._scheduler:
                self._read(name, max(low, start), min(low + _STEP_BYTES, end))
        finally:
            if self._queued.get((name, low)) is done:
                del self._queued[name, low]
            done.set()

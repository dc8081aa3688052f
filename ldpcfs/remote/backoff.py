"""How long to pause before a request is tried again, and when to give up."""

import random
import threading
import time
from collections.abc import Iterator

FEWEST_ATTEMPTS = 3
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.1, 1.6
_QUIET_SECONDS = 25


def pauses() -> Iterator[float]:
    """They are random, so that requests which were turned away together do not return together."""
    limit = _FIRST_PAUSE_SECONDS
    while True:
        yield random.uniform(limit / 2, limit)
        limit = min(2 * limit, _LONGEST_PAUSE_SECONDS)


class Trouble:
    """Since when a server has failed in each way, without a success or a quiet spell between.

    Requests share this, or each would wait anew for a server that stays in trouble.
    """

    def __init__(self) -> None:
        self._began: dict[type, float] = {}
        self._noted_at, self._lock = 0.0, threading.Lock()

    def note(self, kind: type) -> float:
        """Returns when it began."""
        with self._lock:
            now = time.monotonic()
            if now > self._noted_at + _QUIET_SECONDS:
                self._began.clear()
            self._noted_at = now
            return self._began.setdefault(kind, now)

    def end(self) -> None:
        with self._lock:
            self._began.clear()

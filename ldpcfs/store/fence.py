"""Keeping a commit from falling between two changes that must survive a crash together."""

import threading
import time
from collections.abc import Hashable

_LONGEST_SECONDS = 0.05


class Fence:
    """For a caller who cannot know if a second change will follow. The store's lock is held."""

    def __init__(self, changed: threading.Condition) -> None:
        self._changed = changed
        self._raised: dict[Hashable, float] = {}
        self._crossing = False

    def hold(self, key: Hashable) -> None:
        """Keep commits back until `release`, or for a moment. This may wait for one to pass."""
        self.release(key)
        while self._crossing:
            self._changed.wait()
        self._raised[key] = time.monotonic() + _LONGEST_SECONDS

    def release(self, key: Hashable) -> None:
        if self._raised.pop(key, None) and self._crossing:
            self._changed.notify_all()

    def cross(self) -> None:
        if self._raised:
            self._crossing = True
            while (delay := max(self._raised.values(), default=0) - time.monotonic()) > 0:
                self._changed.wait(delay)
            self._raised.clear()
            self._crossing = False
            self._changed.notify_all()

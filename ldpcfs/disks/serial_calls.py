"""Running very quick calls one after another on one thread."""

import contextlib
import threading
from collections import deque
from collections.abc import Callable

from ..support.workers import Workers
from .managed import ManagedDisk

Waiting = deque[tuple[ManagedDisk, Callable[[], None]]]
Starter = Callable[[Waiting], None]

_QUICK_SECONDS = 0.004
_PAUSE_CALLS = 64


class SerialCalls:
    """Waking a thread for each disk costs more than a small sync on a fast device.

    If the calls turn out to be slow, the rest get threads of their own. If that keeps happening,
    so do the next batches.
    """

    def __init__(self) -> None:
        self._workers = Workers("serial", 64)
        self._pause = self._strikes = 0

    def run(self, head_start: Callable[[], None], waiting: Waiting) -> None:
        """Returns when every call has been started. The head start is first, or left out."""
        if self._pause:
            self._pause -= 1
        else:
            running = threading.Lock()
            running.acquire()

            def in_turn() -> None:
                head_start()
                with contextlib.suppress(IndexError):
                    while True:
                        waiting.popleft()[1]()
                running.release()

            self._workers.submit(in_turn)
            self._strikes = 0 if running.acquire(timeout=_QUICK_SECONDS) else self._strikes + 1
            self._pause = _PAUSE_CALLS if self._strikes > 2 else 0
        with contextlib.suppress(IndexError):
            while True:
                disk, work = waiting.popleft()
                disk.workers.submit(work)

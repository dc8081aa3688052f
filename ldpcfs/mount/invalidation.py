"""Telling the kernel of the few changes that it does not see for itself."""

import threading
import time
from collections.abc import Sequence
from functools import partial

from ..support.workers import Workers
from . import libfuse
from .binding import Binding

_ENDING_SECONDS = 5


class Invalidation:
    """To drop a page or a name, the kernel may need the answer to another request. So that is done
    from threads of its own, which no request waits behind.
    """

    def __init__(self, binding: Binding) -> None:
        self._binding, self._ending = binding, False
        self._workers = Workers("invalidate", 8)

    def drop_status(self, number: int) -> None:
        """Drop what `stat` shows, also from replies that are on their way. This never waits.

        After most changes the kernel drops only what it has, and would keep such a reply for a day.
        """
        self._drop_pages(number, -1)

    def changed(self, number: int, name: bytes | None = None) -> None:
        """Soon drop all that is cached of an inode, and with it one name if it is a directory."""
        self._workers.submit(partial(self._drop_all, number, name))

    def refused(self, number: int, start: int, length: int) -> None:
        """Soon drop the pages of a write that has failed, which may hold its bytes."""
        self._workers.submit(partial(self._drop_pages, number, start, length))

    def drop_now(self, changes: Sequence[tuple[int, bytes | None]]) -> None:
        """As `changed` for each, but it waits. The caller holds no lock that a request needs."""
        done = threading.Event()

        def drop() -> None:
            try:
                for change in changes:
                    self._drop_all(*change)
            finally:
                done.set()

        self._workers.submit(drop)
        while not done.wait(0.1) and not self._ending:
            pass

    def end(self) -> None:
        """A thread that waits in the kernel for an answer that never comes cannot be killed."""
        self._ending = True
        give_up = time.monotonic() + _ENDING_SECONDS
        while self._workers.unfinished and time.monotonic() < give_up:
            time.sleep(0.005)

    def _drop_all(self, number: int, name: bytes | None) -> None:
        if self._binding.session and not self._ending:
            if name is not None:
                libfuse.invalidate_entry(self._binding.session, number, name, len(name))
            self._drop_pages(number)

    def _drop_pages(self, number: int, start: int = 0, length: int = 0) -> None:
        """With no length, up to the end."""
        if not self._ending:
            libfuse.invalidate_inode(self._binding.session, number, start, length)

"""Keeping the kernel's view of hard links coherent.

libfuse gives each name of a file its own kernel inode, with its own cached attributes and pages.
So when a file changes through one name, the others must be invalidated.
"""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

from ..pool import Pool
from ..support.workers import Workers

Entry = tuple[int, bytes]
"""A directory and a name in it."""

CACHE_SECONDS = 1.0
_WAIT_SECONDS = 0.1


@dataclass(slots=True)
class Handle:
    number: int
    entry: Entry


class Aliases:
    def __init__(self, pool: Pool, invalidate: Callable[[bytes], object]) -> None:
        self._pool, self._invalidate = pool, invalidate
        self._lock = pool.store.lock
        self._workers = Workers("invalidate", 8)
        self.handles: dict[int, Handle] = {}
        self.watched: dict[int, dict[Entry, float]] = {}
        """Files with several names: when the kernel's attributes for each name expire."""
        self.uncacheable: set[int] = set()
        """Files whose pages, under a name that was not open at the time, may be stale."""
        self._prune_at = 1024

    def seen(self, number: int, entry: Entry) -> None:
        with self._lock:
            now = time.monotonic()
            if len(self.watched) > self._prune_at:
                self._prune(now)
            self.watched.setdefault(number, {})[entry] = now + 2 * CACHE_SECONDS

    def renamed(self, moves: dict[Entry, Entry]) -> None:
        with self._lock:
            for handle in list(self.handles.values()):
                handle.entry = moves.get(handle.entry, handle.entry)

    def changed(
        self, number: int, through: Entry | None, content: bool = False, surely: bool = True
    ) -> None:
        """Call without the store's lock. `through` is the name that the kernel already knows of."""
        with self._lock:
            names = self.watched.get(number)
            if names is None:
                return
            if content:
                self.uncacheable.add(number)
            now = time.monotonic()
            entries = {entry for entry, expiry in names.items() if expiry > now}
            entries |= {it.entry for it in list(self.handles.values()) if it.number == number}
            if surely:  # The kernel must ask again for these names, and they will be seen then.
                self.watched[number] = {it: end for it, end in names.items() if it == through}
            entries -= {through}
        if entries:
            self.invalidate(entries).wait(_WAIT_SECONDS)

    def invalidate(self, entries: set[Entry]) -> threading.Event:
        """From a helper thread, because the kernel may need a page that our caller has locked."""
        paths = [self._pool.tree.path_of(*entry) for entry in entries]
        done = threading.Event()

        def work() -> None:
            for path in filter(None, paths):
                self._invalidate(path)
            done.set()

        self._workers.submit(work)
        return done

    def _prune(self, now: float) -> None:
        self.watched = {
            number: names
            for number, names in self.watched.items()
            if number in self._pool.inodes.open_counts or max(names.values(), default=0) > now
        }
        self._prune_at = 2 * len(self.watched) + 1024

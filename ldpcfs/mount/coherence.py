"""Open files, and keeping the kernel's caches true when a file changes behind them.

That happens in two ways. libfuse gives each name of a hard-linked file its own kernel inode, with
its own attributes and pages. And the descriptor that created a file may write past the page cache.
"""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import Any

from ..pool import Pool
from ..support.workers import Workers

Entry = tuple[int, bytes]
"""A directory and a name in it."""

CACHE_SECONDS = 1.0
_WAIT_SECONDS = 0.1


@dataclass(slots=True)
class Handle:
    """A `direct` handle's writes bypass the page cache."""

    number: int
    entry: Entry
    direct: bool


class Coherence:
    def __init__(self, pool: Pool, invalidate: Callable[[bytes], object]) -> None:
        self._pool, self._invalidate = pool, invalidate
        self._lock = pool.store.lock
        self._workers = Workers("invalidate", 8)
        self._keys = count(1)
        self.handles: dict[int, Handle] = {}
        self.watched: dict[int, dict[Entry, float]] = {}
        """Files that can change behind a cache: when the attributes under each name expire."""
        self._written_directly: set[int] = set()
        self._uncacheable: set[int] = set()
        """Files whose pages, under a name that was not open at the time, may be stale."""
        self._prune_at = 1024

    def open(self, number: int, entry: Entry, file: Any, direct: bool = False) -> None:
        """Under the lock. Only a file that is new, and so has no pages, may be opened `direct`."""
        if self._pool.files.open(number).links > 1 or number in self._written_directly:
            self.seen(number, entry)
        file.fh = key = next(self._keys)
        self.handles[key] = Handle(number, entry, direct)
        if direct:
            file.direct_io = True
            self._written_directly.add(number)
        else:
            file.keep_cache = number not in self._uncacheable

    def release(self, key: int) -> None:
        with self._lock:
            handle = self.handles.pop(key)
            if handle.direct:
                self._written_directly.remove(handle.number)
            self._pool.files.release(handle.number)

    def seen(self, number: int, entry: Entry) -> None:
        with self._lock:
            now = time.monotonic()
            if len(self.watched) > self._prune_at:
                self._prune(now)
            self.watched.setdefault(number, {})[entry] = now + 2 * CACHE_SECONDS

    def renamed(self, moves: dict[Entry, Entry]) -> None:
        """Under the lock."""
        for handle in self.handles.values():
            handle.entry = moves.get(handle.entry, handle.entry)

    def changed(
        self,
        number: int,
        through: Entry | None,
        content: bool = False,
        direct: bool = False,
        surely: bool = True,
    ) -> None:
        """Without the lock. The kernel knows of the change under the name `through`, though not
        in its pages if it was `direct`. Unless `surely`, the invalidation may miss.
        """
        with self._lock:
            names = self.watched.get(number)
            if names is None:
                return
            if content:
                self._uncacheable.add(number)
            now = time.monotonic()
            entries = {entry for entry, end in names.items() if end > now and entry != through}
            entries |= {
                handle.entry
                for handle in self.handles.values()
                if handle.number == number
                and (handle.entry != through or (direct and not handle.direct))
            }
            if surely:  # The kernel must ask again for these names, and they will be seen then.
                self.watched[number] = {it: end for it, end in names.items() if it == through}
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

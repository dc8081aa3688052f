"""Letting one job at a time change a pool, and background work give way to it."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ..support.errors import PoolError
from ..support.progress import Interrupted, Progress
from .activity import Activity


class JobLock:
    """One job changes the pool at a time. Background work gives way to a user's job."""

    def __init__(self) -> None:
        self.closing = threading.Event()
        self._changed = threading.Condition()
        self._job: str | None = None
        self._in_background = False
        self._running = 0
        self._activities: list[Activity] = []
        self.on_finish: Callable[[str, dict[str, Any] | None], None] = lambda job, report: None
        """Told of each job that has ended, with its report unless it ran in the background."""

    @contextmanager
    def job(self, name: str, changes: bool) -> Iterator[None]:
        with self._changed:
            self.check()
            if changes:
                if self._job:
                    raise PoolError(f"the pool is busy with a {self._job}; try again when it ends")
                self._job = name
            self._running += 1
            self._changed.wait_for(lambda: not (changes and self._in_background))
        try:
            yield
        finally:
            with self._changed:
                self._running -= 1
                self._job = None if changes else self._job
                self._changed.notify_all()

    @contextmanager
    def background(self) -> Iterator[Progress]:
        """Yields a progress callback that raises Interrupted when the work must give way."""

        def give_way(phase: str = "", done: int = 0, total: int = 0) -> None:
            if self._job or self.closing.is_set():
                raise Interrupted

        with self._changed:
            give_way()
            self._in_background = True
        try:
            yield give_way
        finally:
            with self._changed:
                self._in_background = False
                self._changed.notify_all()

    @contextmanager
    def shown(self, name: str, progress: Progress, background: bool = False) -> Iterator[Progress]:
        """Yields `progress`, made to keep `running` up to date as well."""
        activity = Activity(name, background)

        def both(phase: str, done: int, total: int) -> None:
            activity.advance(phase, done, total)
            progress(phase, done, total)

        self._activities.append(activity)
        try:
            yield both
        finally:
            self._activities.remove(activity)

    def running(self) -> list[dict[str, Any]]:
        """Work in the background is listed once it has found something to do."""
        jobs = [activity.describe() for activity in list(self._activities)]
        return [job for job in jobs if job["phase"] or not job["background"]]

    def check(self) -> None:
        if self.closing.is_set():
            raise Interrupted("stopped, because the pool is being closed; run the command again")

    def close(self) -> None:
        """Ask all work to stop, and wait until it has."""
        with self._changed:
            self.closing.set()
            self._changed.wait_for(lambda: not self._running and not self._in_background)

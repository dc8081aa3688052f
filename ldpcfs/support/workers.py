"""Threads that start on demand and never hold up the exit of the process."""

import contextvars
import logging
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future
from queue import Empty, SimpleQueue
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

log = logging.getLogger(__name__)
_IDLE_SECONDS = 10


class Workers:
    """Unlike ThreadPoolExecutor's, these are not joined at exit: a disk may never answer."""

    def __init__(self, name: str, limit: int) -> None:
        self._name, self._limit = name, limit
        self._queue: SimpleQueue[tuple[contextvars.Context, Callable[[], object]]] = SimpleQueue()
        self._lock = threading.Lock()
        self._threads = 0
        self.unfinished = 0

    def submit(self, work: Callable[[], object]) -> None:
        with self._lock:
            self.unfinished += 1
            if self._threads < min(self.unfinished, self._limit):
                self._threads += 1
                threading.Thread(target=self._serve, name=self._name, daemon=True).start()
        self._queue.put((contextvars.copy_context(), work))

    def _serve(self) -> None:
        while True:
            try:
                context, work = self._queue.get(timeout=_IDLE_SECONDS)
            except Empty:
                with self._lock:
                    if self._threads > self.unfinished:
                        self._threads -= 1
                        return
                continue
            try:
                context.run(work)
            except Exception:
                log.exception("unexpected error in %s", self._name)
            del context, work
            with self._lock:
                self.unfinished -= 1


def in_parallel(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Generator[Result, None, None]:
    """Like `map`, with up to `threads` calls under way. None is left running afterwards."""
    if threads <= 1:
        yield from map(function, items)
        return
    workers = Workers("parallel", threads)
    running: deque[Future[Result]] = deque()

    def start(item: Item) -> None:
        future: Future[Result] = Future()

        def work() -> None:
            try:
                future.set_result(function(item))
            except BaseException as error:
                future.set_exception(error)

        running.append(future)
        workers.submit(work)

    try:
        for item in items:
            start(item)
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        for future in running:
            future.exception()

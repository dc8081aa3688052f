"""Keeping signals out of work that must not be cut short."""

import os
import sys
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, TypeVar, cast

Result = TypeVar("Result")
_Answer = SimpleQueue[tuple[Any, BaseException | None]]


class Shield:
    """A signal's handler may raise between any two steps of the main thread, and of no other. So
    the main thread's calls run on a thread of their own, in order. A caller who is interrupted
    gets the exception at once, and the call goes on to its end before the next begins.
    """

    def __init__(self) -> None:
        self._calls: SimpleQueue[tuple[Callable[[], object] | None, _Answer]] = SimpleQueue()
        self._process: int | None = os.getpid()
        """Where the thread runs. `is_alive` would not do: a signal can make it false for good."""
        threading.Thread(target=self._serve, name="shield", daemon=True).start()

    def run(self, work: Callable[[], Result]) -> Result:
        # The thread does not survive a fork, and is frozen while the interpreter shuts down.
        if (
            threading.current_thread() is not threading.main_thread()
            or self._process != os.getpid()
            or sys.is_finalizing()
        ):
            return work()
        answer: _Answer = SimpleQueue()
        self._calls.put((work, answer))
        result, error = answer.get()
        if error is None:
            return cast(Result, result)
        try:
            raise error
        finally:
            del error  # Otherwise it and its traceback would keep each other alive.

    def retire(self) -> None:
        """End the thread. Later calls run on their caller's."""
        self._process = None
        self._calls.put((None, SimpleQueue()))

    def _serve(self) -> None:
        while True:
            work, answer = self._calls.get()
            if work is None:
                return
            try:
                answer.put((work(), None))
            except BaseException as error:
                answer.put((None, error))
            del work, answer

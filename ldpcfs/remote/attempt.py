"""One attempt at a request. It may take any time, as long as its bytes keep moving."""

import asyncio
import time
from collections.abc import Callable, Coroutine
from contextvars import ContextVar
from typing import Any, TypeVar

Result = TypeVar("Result")

STEP_BYTES = 256 << 10


class Attempt:
    def __init__(self, guard: Callable[[], None], on_step: Callable[[], None]) -> None:
        self._guard, self._on_step = guard, on_step
        self._stepped_at, self._bytes = time.monotonic(), 0

    def moved(self, count: int) -> None:
        """Note bytes that were sent or received. Raises if the request must not go on."""
        self._guard()
        self._bytes += count
        if self._bytes >= STEP_BYTES:
            self._stepped_at, self._bytes = time.monotonic(), 0
            self._on_step()

    async def run(self, request: Coroutine[Any, Any, Result], seconds: float) -> Result:
        """TimeoutError if that many seconds pass without a step."""
        current.set(self)
        task = asyncio.create_task(request)
        while not task.done():
            left = self._stepped_at + seconds - time.monotonic()
            if left <= 0:
                task.cancel()
                await asyncio.gather(task, return_exceptions=True)
                raise TimeoutError
            await asyncio.wait([task], timeout=left)
        return task.result()


current: ContextVar[Attempt] = ContextVar("attempt")

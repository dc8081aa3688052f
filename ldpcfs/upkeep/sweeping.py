"""Running a scrub's or a repair's tasks, in this process or elsewhere, and telling its progress."""

import contextlib
from collections.abc import Callable, Iterable

from ..pool.pool import Pool
from ..stripes.sweep import Results, Task, sweep

Executor = Callable[[Iterable[Task]], Results]
"""Runs `sweep` in some other place."""

_WORKING_BYTES = 64 << 20


def swept(
    pool: Pool,
    tasks: Iterable[Task],
    total: int,
    progress: Callable[[int, int], None],
    executor: Executor | None,
    at_once: int,
) -> "contextlib.closing[Results]":
    """`progress` is told the bytes of payload done, and the total. It may raise to stop it."""
    examined = finished = 0

    def on_stripe(length: int) -> None:
        nonlocal examined
        examined += length
        progress(max(examined, finished), total)

    def results() -> Results:
        nonlocal finished
        disks_of = pool.store.stripes.disks_of
        run = executor(tasks) if executor else sweep(tasks, disks_of, at_once, on_stripe)
        with contextlib.closing(run):
            for task, report in run:
                yield task, report
                finished += task.segment.length
                progress(max(examined, finished), total)

    return contextlib.closing(results())


def stripes_at_once(pool: Pool) -> int:
    """Enough to keep the processors and the disks busy, within a bound on memory."""
    if not pool.environment.threaded:
        return 1
    return max(min(_WORKING_BYTES // pool.store.stripes.current.memory_bytes, 6), 2)

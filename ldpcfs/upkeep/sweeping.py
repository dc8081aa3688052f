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
    done = 0

    def advance(length: int) -> None:
        nonlocal done
        done += length
        progress(done, total)

    def results() -> Results:
        disks_of = pool.store.stripes.disks_of
        run = executor(tasks) if executor else sweep(tasks, disks_of, at_once, advance)
        with contextlib.closing(run):
            for task, report in run:
                yield task, report
                looked_at = 0 if executor else sum(map(task.segment.length_of, report))
                if rest := task.segment.length - looked_at:
                    advance(rest)

    return contextlib.closing(results())


def stripes_at_once(pool: Pool) -> int:
    """Enough to keep the processors and the disks busy, within a bound on memory."""
    if not pool.environment.threaded:
        return 1
    return max(min(_WORKING_BYTES // pool.store.stripes.current.memory_bytes, 6), 2)

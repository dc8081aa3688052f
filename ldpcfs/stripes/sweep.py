"""Checking or repairing segments, with every disk read in order and all of them at once.

This needs no pool, so it can run in any process.
"""

import contextlib
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..disks.deadlines import Calls
from ..disks.managed import ManagedDisk
from ..disks.scheduler import in_background
from ..support.buffers import borrow
from ..support.workers import in_parallel
from .repair import Findings, Repair, check_stripe, plan_repair
from .rewriting import Rewriter, is_absent
from .segment import Segment
from .stripe import Disks, Stripe

Chunk = NDArray[np.uint8]


@dataclass(frozen=True)
class Task:
    """Without `writable` columns, the segment is only checked. With `missing_only`, just two
    kinds of stripe are looked at: the `damaged`, and the incomplete as far as a rebuild needs.
    """

    segment: Segment
    writable: list[int] | None = None
    missing_only: bool = False
    damaged: frozenset[int] = frozenset()


Report = dict[int, Findings]
"""For each stripe that was looked at."""
Results = Generator[tuple[Task, Report], None, None]


def sweep(
    tasks: Iterable[Task],
    disks_of: Callable[[Segment], Disks],
    at_once: int,
    on_stripe: Callable[[int], None],
) -> Results:
    """Yields the tasks in order, each once its writes are durable.

    Up to `at_once` stripes are under way. `on_stripe` is told the length of each, and may raise
    to stop the work. No write is left running afterwards.
    """
    visits: deque[_Visit] = deque()

    def steps() -> Iterator[_Step]:
        for task in tasks:
            visits.append(visit := _Visit(task, disks_of(task.segment)))
            yield from (_Step(visit, number) for number in visit.numbers)

    try:
        with contextlib.closing(in_parallel(_Step.examine, steps(), at_once)) as examined:
            for count, (step, outcome) in enumerate(examined):
                step.visit.take(step.stripe.number, outcome, count)
                # The next segment is read while the last one is synced.
                while visits and visits[0].is_over(count + 1 - at_once):
                    yield visits[0].task, visits.popleft().report()
                on_stripe(step.stripe.length)
        while visits:
            yield visits[0].task, visits.popleft().report()
    finally:
        for visit in visits:
            visit.wait()


class _Visit:
    """One task under way."""

    def __init__(self, task: Task, disks: Disks) -> None:
        self.task, self.disks, segment = task, disks, task.segment
        self.numbers = [
            number
            for number in segment.numbers()
            if not task.missing_only
            or number in task.damaged
            or segment.flaws.get(number, segment.incomplete).intersection(task.writable or ())
        ]
        self.absent = {
            column
            for column in segment.incomplete.intersection(task.writable or ())
            if (disk := disks[column]) and is_absent(disk, segment.name)
        }
        self._outcomes: dict[int, Findings | Repair] = {}
        self._rewriters: dict[int, Rewriter] = {}
        self._last_step = -1

    def take(self, number: int, outcome: Findings | Repair, step: int) -> None:
        self._outcomes[number], self._last_step = outcome, step
        for column, pieces in outcome.take_writes() if isinstance(outcome, Repair) else ():
            if column not in self._rewriters:
                disk, name = self.disks[column], self.task.segment.name
                assert disk is not None
                self._rewriters[column] = Rewriter(disk, name, column in self.absent)
            self._rewriters[column].add(pieces)
        if len(self._outcomes) == len(self.numbers):
            for rewriter in self._rewriters.values():
                rewriter.finish()

    def is_over(self, by_step: int) -> bool:
        is_examined = len(self._outcomes) == len(self.numbers)
        return is_examined and (not self._rewriters or self._last_step <= by_step)

    def wait(self) -> dict[int, OSError]:
        return {column: error for column, it in self._rewriters.items() if (error := it.wait())}

    def report(self) -> Report:
        failures = self.wait()
        return {
            number: outcome.findings(failures) if isinstance(outcome, Repair) else outcome
            for number, outcome in self._outcomes.items()
        }


class _Step:
    """One stripe. Making it queues its reads, which is what puts them in order."""

    def __init__(self, visit: _Visit, number: int) -> None:
        self.visit, self.stripe = visit, visit.task.segment.stripe(number)
        self._reads: Calls[int, Chunk] = Calls()
        self._missing_only = visit.task.missing_only and number not in visit.task.damaged
        with in_background():
            for column, disk in enumerate(visit.disks):
                # Skipping cells saves nothing on a drive, but it does over a network.
                is_skipped = self._missing_only and (
                    column in self.stripe.incomplete or not (disk and disk.is_scheduled)
                )
                if disk and not (disk.stalled or is_skipped or column in visit.absent):
                    self._reads.start(column, disk, read_chunk, disk, self.stripe, column)

    def examine(self) -> tuple["_Step", Findings | Repair]:
        visit, task = self.visit, self.visit.task
        chunks = self._reads.wait() | dict.fromkeys(visit.absent, np.empty(0, np.uint8))
        del self._reads
        with in_background():
            if task.writable is None:
                return self, check_stripe(self.stripe, visit.disks, chunks)
            return self, plan_repair(
                self.stripe, visit.disks, chunks, task.writable, self._missing_only
            )


def read_chunk(disk: ManagedDisk, stripe: Stripe, column: int) -> Chunk:
    """As the device holds it."""
    chunk = borrow(stripe.layout.chunk_bytes)[: stripe.chunk_bytes(column)]
    (count,) = disk.read(stripe.name, [(stripe.offset(column), chunk.data)], direct=True)
    return chunk[:count]

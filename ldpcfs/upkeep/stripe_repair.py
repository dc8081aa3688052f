"""Repairing the stripes of an open pool, and recording what came of it."""

import contextlib
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain

from ..members.member import Member, ask
from ..pool.pool import Pool
from ..stripes.repair import Findings, repair_stripe
from ..stripes.stripe import Stripe, columns_in
from ..support.progress import Progress
from ..support.workers import in_parallel
from .inventory import Inventory
from .losses import Losses
from .scrub import stripes_at_once

_COMMIT_SECONDS = 2


@dataclass
class Task:
    stripe: Stripe
    writable: list[int]
    missing_only: bool


Executor = Callable[[Iterable[Task]], Iterator[tuple[Task, Findings]]]
"""Runs `repair_stripe` for each task, here or elsewhere, and yields the results in order."""


class StripeRepairer:
    """What it has done is committed every few seconds, so a repair that is killed resumes."""

    def __init__(self, pool: Pool, progress: Progress, executor: Executor | None = None) -> None:
        self._pool, self._store, self._progress = pool, pool.store, progress
        self._executor = executor or self._run_here
        self.at_once = stripes_at_once(pool)
        self.repaired: Counter[int] = Counter()
        """For each slot, the blocks rewritten."""
        self._checked: set[int] = set()

    def rebuild(self, missing_only: bool) -> None:
        """Repair the stripes known to be short of chunks, those nearest to loss first."""
        store = self._store
        store.stripes.drain()
        inventory = Inventory(store)
        inventory.sweep()
        inventory.mark_absent()
        writable = {member.slot for member in self._pool.members.writable()}
        queue, suspects = [], store.stripes.suspects()
        for number, code, length, _, mask, slots in store.stripes.rows():
            short = {slots[column] for column in columns_in(mask, len(slots))}
            short |= suspects.get(number, set())
            tolerates = store.stripes.layout(code).code.tolerates
            if short & writable:
                margin = tolerates - len(short | (set(slots) - writable))
                queue.append((margin, number, length))
        numbers = [number for _, number, _ in sorted(queue)]
        self.repair("Rebuilding", numbers, sum(length for *_, length in queue), missing_only)
        self._checked = set() if missing_only else set(numbers)

    def scrub_and_repair(self, resume_only: bool = False) -> None:
        """Check and repair every stripe, beginning where the last scrub was interrupted.

        With `resume_only`, the stripes which that one had reached are not checked again.
        """
        store = self._store
        cursor = store.scrubs.cursor()

        def rows() -> Iterator[tuple[int, int]]:
            ahead = (row for row in store.stripes.rows() if row.number >= cursor)
            behind = (
                row for row in store.stripes.rows() if row.number < cursor and not resume_only
            )
            return (
                (row.number, row.length)
                for row in chain(ahead, behind)
                if row.number not in self._checked
            )

        total = sum(length for _, length in rows())
        self.repair("Scrubbing", (number for number, _ in rows()), total, keep_place=True)
        store.scrubs.finish()
        self._pool.store.sync()

    def repair(
        self,
        phase: str,
        numbers: Iterable[int],
        total: int,
        missing_only: bool = False,
        keep_place: bool = False,
    ) -> None:
        store, done, committed_at = self._store, 0, time.monotonic()
        for task, findings in self._executor(self._tasks(numbers, missing_only)):
            self._apply(task.stripe, findings)
            done += task.stripe.length
            if time.monotonic() > committed_at + _COMMIT_SECONDS:
                if keep_place:
                    store.scrubs.set_cursor(task.stripe.number + 1)
                self._pool.store.sync()
                committed_at = time.monotonic()
            self._progress(phase, done, total)
        store.membership.record_errors()
        self._pool.store.sync()

    def _tasks(self, numbers: Iterable[int], missing_only: bool) -> Iterator[Task]:
        store, by_slot = self._store, self._pool.members.by_slot
        for number in numbers:
            if stripe := store.stripes.load(number):
                suspect = store.stripes.is_suspect(number)
                scattered = store.stripes.damage(stripe) is not None
                members = list(map(by_slot.get, stripe.slots))
                if suspect:  # What a read found wrong may be only in the page cache.
                    readable = (member for member in members if member and member.readable)
                    ask(readable, partial(_evict, stripe.name))
                writable = [c for c, member in enumerate(members) if member and member.writable]
                yield Task(stripe, writable, missing_only and not suspect and not scattered)

    def _run_here(self, tasks: Iterable[Task]) -> Iterator[tuple[Task, Findings]]:
        def run(task: Task) -> tuple[Task, Findings]:
            disks = self._store.stripes.disks_of(task.stripe)
            return task, repair_stripe(task.stripe, disks, task.writable, task.missing_only)

        return in_parallel(run, tasks, self.at_once)

    def _apply(self, stripe: Stripe, findings: Findings) -> None:
        store, number = self._store, stripe.number
        members = [self._pool.members.by_slot[slot] for slot in stripe.slots]
        remaining = store.stripes.record_repair(stripe, findings)
        for column, error in findings.failures.items():
            # The stripe may have died, and its chunk been deleted, while that was being written.
            if remaining is not None or not isinstance(error, FileNotFoundError):
                members[column].fail(error)
        for column in findings.repaired:
            self.repaired[stripe.slots[column]] += findings.bad.get(column, 0)
        if remaining is None:
            return
        for column in findings.bad.keys() - stripe.incomplete:
            members[column].disk.errors += findings.bad[column]
        stuck = any(members[column].writable for column in remaining)
        if stuck and not Losses(self._pool).add_cells(number, findings.lost):
            # Only bytes that no file uses are lost. Moving the others out restores their safety.
            with contextlib.suppress(OSError):
                self._pool.store.stripes.relocate(number)


def _evict(name: str, member: Member) -> None:
    member.disk.evict(name)

"""What runs on a Dask worker: checking or repairing a batch of segments, with no pool open."""

import asyncio
import contextlib
import errno
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from distributed import get_worker

from ..codecs.code import Code
from ..database.stripes import SegmentRow
from ..disks.base import Buffer
from ..disks.deadlines import Calls
from ..disks.locations import disk_at
from ..disks.managed import ManagedDisk
from ..disks.meter import Meter, metered
from ..format import names
from ..format.labels import MAX_FILE_BYTES, pool_seed
from ..members.member import label_on
from ..stripes.layout import Layout
from ..stripes.segment import Segment
from ..stripes.stripe import columns_in
from ..stripes.sweep import Report, Task, sweep
from ..support.errors import PoolError, cause, os_error

_AT_ONCE = 2
_running: list[str] = []
"""The job of each batch that this process is working on."""
_stopped: set[str] = set()


@dataclass(frozen=True)
class Place:
    """A disk as the client sees it. A copy of the disk soon differs in `revision` or `owner`."""

    location: str
    disk: str
    revision: int
    owner: bytes


@dataclass(frozen=True)
class Site:
    job: str
    pool: str
    places: dict[int, Place]
    """By slot."""


@dataclass(frozen=True)
class Order:
    """A `Task` without its code, which is sent once for a batch."""

    row: SegmentRow
    holes: int
    flaws: dict[int, frozenset[int]]
    writable: list[int] | None
    missing_only: bool
    damaged: frozenset[int]

    @classmethod
    def of(cls, task: Task) -> "Order":
        it = task.segment
        return cls(it.row(), it.holes, it.flaws, task.writable, task.missing_only, task.damaged)


@dataclass
class Outcome:
    """With a `problem`, the reports are incomplete and must not be used."""

    reports: list[Report] = field(default_factory=list)
    meter: Meter = field(default_factory=Meter)
    problem: str = ""


class _Permit:
    """Ends when the client says so, or when the scheduler cancels the task because it has gone."""

    def __init__(self, job: str) -> None:
        worker = get_worker()
        self._job, self._task = job, worker.state.tasks.get(worker.get_current_task())

    def holds(self) -> bool:
        return bool(self._task and self._task.state != "cancelled" and self._job not in _stopped)


class _Borrowed(ManagedDisk):
    """Written under the client's lock, so each write first makes sure that the client has it."""

    def __init__(self, place: Place, permit: _Permit | None) -> None:
        super().__init__(disk_at(place.location))
        self.place, self._permit = place, permit

    def enter(self, pool: str) -> None:
        self.open()
        label, place = label_on(self), self.place
        if not label or (label.pool, label.disk) != (pool, place.disk):
            raise PoolError(f"cannot reach {place.location}: the pool's disk is not there")
        if label.revision != place.revision or not self._has_same_owner():
            raise PoolError(f"cannot reach {place.location}: it finds another copy of the disk")

    def patch(self, name: str, pieces: Sequence[tuple[int, Buffer]]) -> None:
        self._check_permit()
        super().patch(name, pieces)

    def fill(self, name: str, pieces: Sequence[tuple[int, Buffer]], is_new: bool) -> None:
        self._check_permit()
        super().fill(name, pieces, is_new)

    def recover_fill(self, name: str, error: OSError) -> OSError:
        self._check_permit()
        return super().recover_fill(name, error)

    def store(self, name: str, parts: Sequence[Buffer]) -> None:
        self._check_permit()
        super().store(name, parts)

    def _check_permit(self) -> None:
        permit = self._permit
        if not (permit and self.place.owner and self._has_same_owner() and permit.holds()):
            raise os_error(errno.ENOLCK, "the worker may no longer write to it")

    def _has_same_owner(self) -> bool:
        return self.read_file(names.OWNER, MAX_FILE_BYTES) == self.place.owner


def run_batch(site: Site, codes: dict[int, bytes], orders: list[Order]) -> Outcome:
    outcome, permit = Outcome(), _Permit(site.job)

    def go_on(_: int) -> None:
        if not permit.holds():
            raise PoolError("was told to stop")

    _running.append(site.job)
    try:
        with metered() as outcome.meter, _borrowed(site, permit) as disks:
            tasks = (_task(order, site, codes) for order in orders)
            results = sweep(tasks, lambda it: list(map(disks.get, it.slots)), _AT_ONCE, go_on)
            outcome.reports = [report for _, report in results]
            for disk in disks.values():
                if disk.stalled:
                    raise PoolError(f"cannot reach {disk.location}: it does not answer in time")
            # A disk that went away meanwhile has made good cells look bad.
            if any(it.bad or it.failures for each in outcome.reports for it in each.values()):
                _enter_all(site, disks)
    except PoolError as error:
        outcome.problem = str(error)
    finally:
        _running.remove(site.job)
    return outcome


async def probe(site: Site) -> Outcome:
    """Whether this worker reaches every disk. The worker's loop, which calls it, must not wait."""

    def visit() -> Outcome:
        try:
            with metered() as meter, _borrowed(site, None):
                return Outcome(meter=meter)
        except PoolError as error:
            return Outcome(problem=str(error))

    return await asyncio.to_thread(visit)


def stop(job: str) -> bool:
    """Start no more writes for this job. Returns whether one may still be under way."""
    _stopped.add(job)
    return job in _running


def _task(order: Order, site: Site, codes: dict[int, bytes]) -> Task:
    number, code, length, salt, mask, slots = order.row
    layout, incomplete = _layout(code, codes[code]), columns_in(mask, len(slots))
    segment = Segment(number, layout, length, salt, incomplete, slots, pool_seed(site.pool))
    segment.holes, segment.flaws, writable = order.holes, order.flaws, order.writable
    if writable is not None:
        writable = [column for column in writable if slots[column] in site.places]
    return Task(segment, writable, order.missing_only, order.damaged)


@lru_cache(maxsize=8)
def _layout(number: int, description: bytes) -> Layout:
    return Layout(number, Code.from_bytes(description))


@contextlib.contextmanager
def _borrowed(site: Site, permit: _Permit | None) -> Iterator[dict[int, _Borrowed]]:
    disks = {slot: _Borrowed(place, permit) for slot, place in site.places.items()}
    try:
        _enter_all(site, disks)
        yield disks
    finally:
        for disk in disks.values():
            disk.close()


def _enter_all(site: Site, disks: dict[int, _Borrowed]) -> None:
    calls: Calls[str, None] = Calls()
    for disk in disks.values():
        calls.start(disk.location, disk, disk.enter, site.pool)
    calls.wait(needed=len(disks))
    for location, error in sorted(calls.failures.items()):
        raise PoolError(f"cannot reach {location}: {cause(error)}")

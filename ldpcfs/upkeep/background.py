"""What a pool that stays open does by itself."""

import logging
import threading
import time
from collections.abc import Callable, Mapping

from ..members.member import Member
from ..members.states import State
from ..pool.pool import Pool
from ..support.errors import PoolError, cause
from ..support.progress import Interrupted, Progress, quietly
from .consistency import check_consistency, remember_inconsistencies
from .hotplug import look_for, notice_departures
from .snapshot_schedule import follow_schedule
from .stripe_repair import StripeRepairer

log = logging.getLogger(__name__)
SCRUB_INTERVAL_SECONDS = 7 * 86400
_LONGEST_DELAY_SECONDS = 2
_LONGEST_BACKOFF_SECONDS = 60
_CLOCK_SLACK_SECONDS = 3600
_ROOM_BYTES = 512 << 10
_SCRUB_REST = 9
"""While users are reading or writing, a scrub rests this many times as long as it works."""


class Background:
    """Each task has a thread, so that a long one does not delay a commit."""

    def __init__(
        self,
        pool: Pool,
        scrub_interval: float = SCRUB_INTERVAL_SECONDS,
        snapshots: Mapping[str, int] | None = None,
    ) -> None:
        self._pool, self._store, self.scrub_interval = pool, pool.store, scrub_interval
        self._schedule = snapshots or {}
        self._stopping = threading.Event()
        self._catch_up_due = True
        self._retries: dict[Member, tuple[float, float]] = {}
        self._free_at_retry: dict[Member, int] = {}
        tasks = {
            pool.store.commit_if_due: 0.2,
            pool.store.checkpoint_if_due: 0.2,
            self._reclaim: 1.0,
            self._watch: 1.0,
            self._repair: 0.5,
            self._snapshots: 1.0,
        }
        self._threads = [
            threading.Thread(target=self._repeat, args=task, name="background", daemon=True)
            for task in tasks.items()
        ]
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        self._stopping.set()
        for thread in self._threads:
            thread.join()

    def _repeat(self, task: Callable[[], None], seconds: float) -> None:
        delay = seconds
        while not self._stopping.wait(delay):
            try:
                task()
                delay = seconds
            except Interrupted:
                pass
            except Exception as error:
                expected = isinstance(error, OSError | PoolError)
                log.error("%s: %s", task.__name__.strip("_"), cause(error), exc_info=not expected)
                delay = min(2 * delay, _LONGEST_DELAY_SECONDS)

    def _reclaim(self) -> None:
        if not self._store.read_only:
            self._pool.store.stripes.reap()
            self._pool.store.stripes.compact(stop=self._stopping.is_set)

    def _snapshots(self) -> None:
        progress = self._stoppable(quietly)
        self._pool.snapshots.finish(progress)
        follow_schedule(self._pool, self._schedule, progress)

    def _watch(self) -> None:
        pool, store, now = self._pool, self._store, time.monotonic()
        notice_departures(pool, routine=True)
        astray = [
            member
            for member in pool.members
            if not (member.writable if pool.may_write else member.readable)
            and not member.offline
            and member.state is not State.DIVERGED
            and (now >= self._retries.get(member, (0, 0))[0] or self._has_gained_room(member))
        ]
        if astray or (pool.may_write and store.read_only):
            self._recall(astray)
        if not store.read_only:
            store.membership.record_errors()
            store.membership.retry_writes()

    def _has_gained_room(self, member: Member) -> bool:
        free = member.disk.space.free
        return (
            member.state is State.FULL and free > self._free_at_retry.get(member, 0) + _ROOM_BYTES
        )

    def _recall(self, astray: list[Member]) -> None:
        pool = self._pool
        with pool.membership_lock:
            astray = [member for member in astray if member in pool.members.all]
            look_for(pool, astray)
            tried = [member for member in astray if member.readable]
            may_resume = len(pool.members.writable()) >= pool.members.majority
            # Activating writes labels, which would keep the drives of a degraded pool awake.
            if pool.may_write and (tried or (may_resume and self._store.read_only)):
                pool.activate(tried)
                self._catch_up_due |= any(it.state in (State.CURRENT, State.FULL) for it in tried)
        for member in (it for it in astray if it in tried or it.disk.backend.billed):
            # A disk waits longer each time if it fails again soon after it was let in, or if
            # looking for it costs money.
            last, backoff = self._retries.get(member, (0, 0))
            recent = time.monotonic() < last + _LONGEST_BACKOFF_SECONDS
            backoff = min(2 * backoff, _LONGEST_BACKOFF_SECONDS) if recent and backoff else 1
            self._retries[member] = time.monotonic() + backoff, backoff
            self._free_at_retry[member] = member.disk.space.free

    def _repair(self) -> None:
        pool, store = self._pool, self._store
        if store.read_only:
            return
        with pool.jobs.background() as give_way:
            self._repair_what_is_known(give_way)
            age = time.time() - store.scrubs.finished_at()
            # If the clock has been set back, the last scrub's time tells us nothing.
            if self.scrub_interval and not -_CLOCK_SLACK_SECONDS < age <= self.scrub_interval:
                with pool.jobs.shown("scrub", give_way, background=True) as progress:
                    self._log_repairs(self._scrub(progress))
                pool.jobs.on_finish("scrub", None)

    def _repair_what_is_known(self, give_way: Progress) -> None:
        pool = self._pool
        with pool.jobs.shown("repair", self._stoppable(give_way), background=True) as progress:
            repairer = StripeRepairer(pool, progress)
            if self._catch_up_due:
                self._catch_up_due = False
                try:
                    repairer.rebuild(missing_only=True)
                except Exception:
                    self._catch_up_due = True
                    raise
            if suspects := pool.store.stripes.suspects():
                repairer.repair("Repairing", suspects, 0)
        self._log_repairs(repairer)
        if +repairer.repaired:
            pool.jobs.on_finish("repair", None)

    def _log_repairs(self, repairer: StripeRepairer) -> None:
        for slot, blocks in (+repairer.repaired).items():
            log.info("rewrote %d blocks on %s", blocks, self._pool.members.by_slot[slot].location)

    def _scrub(self, give_way: Progress) -> StripeRepairer:
        store, progress = self._store, self._stoppable(give_way)
        requests, resumed_at = store.data.requests, time.monotonic()

        def rest(phase: str, done: int, total: int) -> None:
            nonlocal requests, resumed_at
            if store.data.requests != requests:
                self._stopping.wait(min(_SCRUB_REST * (time.monotonic() - resumed_at), 1))
            requests, resumed_at = store.data.requests, time.monotonic()
            progress(phase, done, total)
            if store.stripes.suspects() or self._catch_up_due:
                raise Interrupted  # Known damage comes first.

        repairer = StripeRepairer(self._pool, rest)
        repairer.at_once = 1
        repairer.scrub_and_repair(resume_only=True)
        remember_inconsistencies(self._pool, check_consistency(self._pool, progress))
        with self._pool.membership_lock:
            self._pool.activate(self._pool.members.writable(), verify=True)
        return repairer

    def _stoppable(self, give_way: Progress) -> Progress:
        def progress(phase: str, done: int, total: int) -> None:
            give_way(phase, done, total)
            if self._stopping.is_set():
                raise Interrupted

        return progress

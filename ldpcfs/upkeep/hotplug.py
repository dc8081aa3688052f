"""Noticing that disks have gone, and that they have come back."""

import contextlib
import errno
import logging
import time
from collections.abc import Iterable

from ..disks.managed import SPIN_UP_DEADLINES, ManagedDisk
from ..format.names import LABELS
from ..format.records import BLOCK_BYTES
from ..members.locking import attach
from ..members.member import Member, ask, label_on
from ..members.states import Event
from ..pool.pool import Pool
from ..support.errors import PoolError, cause
from ..support.progress import Progress

log = logging.getLogger(__name__)
_SECOND_LOOK_SECONDS = 0.5


def notice_departures(pool: Pool, routine: bool = False) -> None:
    """Open descriptors outlive a deleted directory, so each disk is looked for by its path.

    A `routine` look spares the disks whose requests are billed. One failure is looked into again.
    """

    def look(disk: ManagedDisk, routine: bool) -> None:
        if routine:
            disk.watch()
        else:
            disk.check()
        disk.measure()

    def probe(member: Member) -> None:
        try:
            look(member.disk, routine)
        except OSError:
            if member.disk.remote:
                time.sleep(_SECOND_LOOK_SECONDS)
            look(member.disk, routine=False)

    members, store = pool.members, pool.store
    with pool.membership_lock:
        for member, error in ask(members.readable(), probe, members.majority).failures.items():
            if error.errno != errno.ETIMEDOUT:
                log.warning("%s is gone: %s", member.location, cause(error))
                member.detach("" if error.errno == errno.ENOENT else cause(error))
                store.membership.forget_reads()
    for member in members:
        member.disk.count_hang()
    store.membership.refresh(pool.may_write)


def look_for(pool: Pool, candidates: Iterable[Member], even_offline: bool = False) -> None:
    """Make readable again those of these disks that are back in their place and answer in time."""
    idle = [it for it in candidates if (even_offline or not it.offline) and it.disk.is_idle]
    slow = [member for member in idle if member.present and member.disk.stalled]
    calls = ask(slow, lambda member: label_on(member.disk))
    for member in calls.results:
        member.disk.resume()
        member.note(Event.ANSWERED)
    for member, error in calls.failures.items():
        if error.errno != errno.ETIMEDOUT:
            member.detach(cause(error))
    absent = [member for member in idle if not member.present]
    with contextlib.suppress(PoolError):
        attach(pool.members, absent)
    back = [member for member in absent if member.present]
    for member in back:
        log.info("%s is back", member.location)
        pool.store.membership.forget_reads()
    if (back or calls.results) and not pool.store.has_session:
        pool.store.membership.compare_histories([*back, *calls.results])


def wake(pool: Pool, progress: Progress) -> None:
    """Before work that judges the disks: spin them all up, and wait for any that is doing so."""
    members = pool.members
    slow = [member for member in members if member.present and member.disk.stalled]
    give_up = time.monotonic() + SPIN_UP_DEADLINES * pool.environment.deadline
    while not all(member.disk.is_idle for member in slow) and time.monotonic() < give_up:
        progress("Waiting for a slow disk", 0, 0)
        time.sleep(0.05)
    for member in members:
        member.disk.expect_sleep()
    ask(members.readable(), lambda it: it.disk.read_file(LABELS[0], BLOCK_BYTES), needed=1)
    if slow:
        with pool.membership_lock:
            look_for(pool, slow)
            if pool.store.has_session:
                pool.activate(slow)

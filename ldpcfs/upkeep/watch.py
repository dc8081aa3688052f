"""Noticing that disks have gone, and that they have come back."""

import contextlib
import errno
import logging
from collections.abc import Iterable

from ..errors import PoolError, cause
from ..format import names
from ..members.locking import attach
from ..members.member import OFFLINE, Member, ask, label_on
from ..pool import Pool
from ..store.roster import NO_MAJORITY

log = logging.getLogger(__name__)


def notice_departures(pool: Pool) -> None:
    """Open descriptors outlive a deleted directory, so each disk is looked for by its path."""

    def probe(member: Member) -> None:
        member.drive.disk.check(names.LABELS)
        member.drive.measure()

    members, store = pool.members, pool.store
    with pool.turns.roster_lock:
        for member, error in ask(members.readable(), probe, members.majority).failures.items():
            if error.errno != errno.ETIMEDOUT:
                log.warning("%s is gone: %s", member.location, cause(error))
                member.detach("" if error.errno == errno.ENOENT else cause(error))
                store.reader.clear()
    if pool.may_write and len(members.writable()) < members.majority and not store.read_only:
        log.error("the pool is read-only: %s", NO_MAJORITY)
        store.read_only = NO_MAJORITY
    store.update_space()


def look_for(pool: Pool, candidates: Iterable[Member]) -> None:
    """Make readable again those of these disks that are back in their place and answer in time."""
    idle = [it for it in candidates if not it.flags & OFFLINE and it.drive.is_idle]
    slow = [member for member in idle if member.present and member.drive.stalled]
    calls = ask(slow, lambda member: label_on(member.drive))
    for member in calls.results:
        member.current = member.drive.stalled = False
    for member, error in calls.failures.items():
        if error.errno != errno.ETIMEDOUT:
            member.detach(cause(error))
    absent = [member for member in idle if not member.present]
    with contextlib.suppress(PoolError):
        attach(pool.members, absent)
    for member in absent:
        if member.present:
            log.info("%s is back", member.location)
            member.refused = False
            pool.store.reader.clear()

"""Taking snapshots on a schedule, and deleting those that it no longer keeps."""

import logging
import time
from collections.abc import Mapping

from ..pool.pool import Pool
from ..support.progress import Progress
from ..support.schedules import PERIODS

log = logging.getLogger(__name__)
_MONDAY = 4 * 86400
"""Periods are counted from here, in UTC."""


def follow_schedule(pool: Pool, counts: Mapping[str, int], progress: Progress) -> None:
    """Take one of each kind in each of its periods, unless nothing has changed since the last.

    Which are the oldest is known from their numbers, so a wrong clock deletes no more than a right
    one. Only those that a schedule took are ever deleted.
    """
    snapshots, store = pool.snapshots, pool.store
    for kind, count in counts.items():
        if store.read_only or store.frozen:
            return
        period, now = PERIODS[kind], time.time()
        kept = [it for it in snapshots.all() if it.period == period]
        is_due = not kept or (
            (kept[-1].created // 10**9 - _MONDAY) // period != (now - _MONDAY) // period
            and snapshots.has_changes_since(kept[-1])
        )
        if count and is_due and store.may_grow:
            kept.append(snapshots.create(period=period))
            log.info("took the snapshot %s", kept[-1].name.decode())
        for snapshot in kept[: max(len(kept) - count, 0)]:
            snapshots.delete(snapshot.name, progress)

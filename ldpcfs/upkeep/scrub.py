"""Verifying every block on every disk. Nothing is changed, but what is found is remembered."""

import os
from collections.abc import Callable, Iterable, Iterator

from ..pool.pool import Pool
from ..stripes.repair import Findings, check_stripe
from ..stripes.stripe import Stripe
from ..support.progress import Progress
from ..support.workers import in_parallel
from .consistency import check_consistency, remember_inconsistencies
from .health import Health

_WORKING_BYTES = 128 << 20

Checker = Callable[[Iterable[Stripe]], Iterator[tuple[Stripe, Findings]]]
"""Runs `check_stripe` for each stripe in some other place."""


def scrub(pool: Pool, progress: Progress, checker: Checker | None = None) -> Health:
    stripes, scrubs, health = pool.store.stripes, pool.store.scrubs, Health(pool)
    bad_metadata, is_whole = scrubs.check_metadata()
    health.found.update(bad_metadata)
    if not is_whole:
        health.notes.append("some metadata is damaged on every disk; repair before unmounting")

    def check(stripe: Stripe) -> tuple[Stripe, Findings]:
        return stripe, check_stripe(stripe, stripes.disks_of(stripe))

    total, done = sum(row.length for row in stripes.rows()), 0
    loaded = filter(None, (stripes.load(row.number) for row in stripes.rows()))
    checked = checker(loaded) if checker else in_parallel(check, loaded, stripes_at_once(pool))
    for stripe, findings in checked:
        done += stripe.length
        progress("Scrubbing", done, total)
        if not (findings.bad or stripe.incomplete or findings.lost.any()):
            continue
        # A chunk that was never written is not damage, though none of its blocks is right.
        unwritten = stripe.incomplete if stripes.damage(stripe) is None else ()
        if stripes.record_scrub(stripe, findings):
            for column in findings.bad.keys() - unwritten:
                health.found[stripe.slots[column]] += findings.bad[column]
            health.losses.add_cells(stripe.number, findings.lost)
    health.inconsistencies = check_consistency(pool, progress)
    remember_inconsistencies(pool, health.inconsistencies)
    if not pool.store.read_only and all(member.writable for member in pool.members):
        scrubs.finish()
    if not scrubs.save():
        health.notes.append("these findings could not be recorded, so `status` may not show them")
    health.was_scrubbed = True
    return health.assess()


def stripes_at_once(pool: Pool) -> int:
    """Enough to keep the processors and the disks busy, within a bound on memory."""
    if not pool.environment.threaded:
        return 1
    fit = _WORKING_BYTES // pool.store.stripes.current.memory_bytes
    return max(min(fit, 2 * (os.cpu_count() or 1), 8), 1)

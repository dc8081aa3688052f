"""Verifying every block on every disk. Nothing is changed, but what is found is remembered."""

from functools import partial

from ..pool.pool import Pool
from ..stripes.repair import Findings
from ..stripes.stripe import Stripe
from ..stripes.sweep import Task
from ..support.progress import Progress
from .consistency import check_consistency, remember_inconsistencies
from .health import Health
from .sweeping import Executor, stripes_at_once, swept


def scrub(pool: Pool, progress: Progress, executor: Executor | None = None) -> Health:
    stripes, scrubs, health = pool.store.stripes, pool.store.scrubs, Health(pool)
    bad_metadata, is_whole = scrubs.check_metadata()
    health.found.update(bad_metadata)
    if not is_whole:
        health.notes.append("some metadata is damaged on every disk; repair before unmounting")

    total, told = sum(row.length for row in stripes.rows()), partial(progress, "Scrubbing")
    tasks = map(Task, filter(None, (stripes.segment(row.number) for row in stripes.rows())))
    with swept(pool, tasks, total, told, executor, stripes_at_once(pool)) as results:
        for task, report in results:
            for number, findings in report.items():
                _record(health, task.segment.stripe(number), findings)
    health.inconsistencies = check_consistency(pool, progress)
    remember_inconsistencies(pool, health.inconsistencies)
    if not pool.store.read_only and all(member.writable for member in pool.members):
        scrubs.finish()
    if not scrubs.save():
        health.notes.append("these findings could not be recorded, so `status` may not show them")
    health.was_scrubbed = True
    return health.assess()


def _record(health: Health, stripe: Stripe, findings: Findings) -> None:
    stripes = health.pool.store.stripes
    if not (findings.bad or stripe.incomplete or findings.lost.any()):
        return
    # A chunk that was never written is not damage, though none of its blocks is right.
    unwritten = stripe.incomplete if stripes.damage(stripe) is None else ()
    if stripes.record_scrub(stripe, findings):
        for column in findings.bad.keys() - unwritten:
            health.found[stripe.slots[column]] += findings.bad[column]
        health.losses.add_cells(stripe.number, findings.lost)

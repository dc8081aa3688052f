"""Verifying every block on every disk. Nothing is changed, but what is found is remembered."""

import os
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator

from ..format import names
from ..format.labels import MAX_FILE_BYTES, read_label
from ..format.records import differing_blocks
from ..members.member import Member, ask
from ..meta.replicas import Unreadable, count_bad_blocks
from ..meta.survey import survey_journal
from ..pool import Pool
from ..store.store import Store
from ..stripes.mending import Findings, check_stripe
from ..stripes.stripe import Stripe
from ..support.workers import in_parallel
from ..turns import Progress
from . import findings as memory
from .consistency import check_consistency
from .health import Health, keeps_up
from .inventory import stripe_rows

_WORKING_BYTES = 128 << 20

Checker = Callable[[Iterable[Stripe]], Iterator[tuple[Stripe, Findings]]]
"""Runs `check_stripe` for each stripe in some other place."""


def scrub(pool: Pool, progress: Progress, checker: Checker | None = None) -> Health:
    store, health = pool.store, Health(pool)
    known = memory.uncommitted_findings(pool)
    _check_metadata(health)
    total, done = sum(row[2] for row in stripe_rows(store)), 0

    def stripes() -> Iterator[Stripe]:
        for row in stripe_rows(store):
            with store.lock:
                stripe = store.catalog.from_row(row)
            yield stripe

    def check(stripe: Stripe) -> tuple[Stripe, Findings]:
        return stripe, check_stripe(stripe, store.reader.drives(stripe))

    checked = (
        checker(stripes()) if checker else in_parallel(check, stripes(), stripes_at_once(pool))
    )
    for stripe, findings in checked:
        done += stripe.length
        progress("Scrubbing", done, total)
        if not (findings.bad or stripe.incomplete or findings.lost.any()):
            continue
        with store.lock:
            if store.catalog.load(stripe.number) is None:
                continue  # It was deleted while we read it.
            was_damaged = store.catalog.damage(stripe) is not None
        for column in findings.bad.keys() - (() if was_damaged else stripe.incomplete):
            health.found[stripe.slots[column]] += findings.bad[column]
        health.losses.add_cells(stripe.number, findings.lost)
        memory.remember_damage(pool, stripe, findings.bad, findings.erased)
    health.inconsistencies = check_consistency(pool, progress)
    memory.remember_inconsistencies(pool, health.inconsistencies)
    if not store.read_only and len(pool.members.writable()) == len(pool.members.all):
        with store.lock:
            note_scrubbed(store)
    if not memory.make_durable(pool, known):
        health.notes.append("these findings could not be recorded, so `status` may not show them")
    health.was_scrubbed = True
    return health.assess()


def note_scrubbed(store: Store) -> None:
    store.database.set("scrub_cursor", 0)
    store.database.set("scrubbed_at", int(time.time()))
    store.database.set("scrubs", store.database.setting("scrubs") + 1)


def stripes_at_once(pool: Pool) -> int:
    """Enough to keep the processors and the disks busy, within a bound on memory."""
    if not pool.environment.threaded:
        return 1
    fit = _WORKING_BYTES // pool.store.catalog.current.memory_bytes
    return max(min(fit, 2 * (os.cpu_count() or 1), 8), 1)


def _check_metadata(health: Health) -> None:
    pool, store = health.pool, health.pool.store
    with store.checkpoint_lock, store.commit_lock:
        assert store.journal.head is not None
        calls = ask(pool.members.readable(), _count_bad_label_blocks)
        blocks = Counter(calls.results | {it: 1 for it in calls.failures if it.readable})
        expected = [member for member in pool.members if keeps_up(member)]
        try:
            bad = count_bad_blocks(
                pool.members, store.journal.head, survey_journal(pool.members), expected
            )
        except Unreadable:
            bad = dict.fromkeys(expected, 1)
            health.notes.append("some metadata is damaged on every disk; repair before unmounting")
    blocks.update(bad)
    by_slot = {member.slot: count for member, count in blocks.items()}
    health.found.update(by_slot)
    memory.remember_bad_metadata(pool, by_slot)


def _count_bad_label_blocks(member: Member) -> int:
    files = [member.drive.read_file(name, MAX_FILE_BYTES) for name in names.LABELS]
    labels = [read_label([content]) for content in files]
    return sum(
        len(differing_blocks(label.to_file(), content)) if label and label.disk == member.id else 1
        for label, content in zip(labels, files, strict=True)
    )

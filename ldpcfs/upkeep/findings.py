"""Remembering what a scrub has found, so that `status` knows it too."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np

from ..codecs.code import Mask
from ..meta.findings import encode_findings, save_findings
from ..pool import Pool
from ..store.roster import BAD_METADATA
from ..stripes.stripe import Stripe
from .consistency import check_inodes
from .inconsistency import Inconsistency

_INCONSISTENT = "inconsistent_"
_MOST_INODES = 100_000


def damage_in(stripe: Stripe, columns: Collection[int], erased: Mask) -> Mask:
    damage = np.zeros_like(erased)
    for cells in (stripe.layout.columns[column] for column in columns):
        damage[cells] = erased[cells]
    return damage


def remember_damage(pool: Pool, stripe: Stripe, bad: Collection[int], erased: Mask) -> None:
    """`stripe` is as it was when the scrub read it; a repair may have been at it since."""
    catalog = pool.store.catalog
    with pool.store.lock:
        if now := catalog.get(stripe.number):
            found = set(bad) - stripe.incomplete
            if found or (now.incomplete == stripe.incomplete and catalog.damage(now) is not None):
                columns = now.incomplete | found
                catalog.mark(stripe.number, columns, damage_in(stripe, columns, erased))


def remember_bad_metadata(pool: Pool, blocks: Mapping[int, int]) -> None:
    """By slot, for the disks that were checked."""
    with pool.store.lock:
        known = pool.store.database.settings_under(BAD_METADATA)
        pool.store.database.set_all_under(BAD_METADATA, known | dict(blocks))


def remember_inconsistencies(pool: Pool, found: Iterable[Inconsistency]) -> None:
    worst_first = sorted(found, key=lambda it: not it.ranges)[:_MOST_INODES]
    with pool.store.lock:
        pool.store.database.set_all_under(_INCONSISTENT, {it.inode: 1 for it in worst_first})


def known_inconsistencies(pool: Pool) -> list[Inconsistency]:
    """Those that are still there: their files may have been deleted or overwritten since."""
    with pool.store.lock:
        inodes = pool.store.database.settings_under(_INCONSISTENT)
    return check_inodes(pool, inodes)


def uncommitted_findings(pool: Pool) -> bytes:
    """For a pool with no session, what a later `make_durable` is compared with."""
    store = pool.store
    with store.lock:
        assert store.journal.head is not None
        return b"" if store.journal.epoch else encode_findings(store.journal.head, store.database)


def make_durable(pool: Pool, before: bytes) -> bool:
    """Returns whether the next process will know the findings."""
    if pool.store.journal.epoch:
        if not pool.store.read_only:
            pool.sync()
        return not pool.store.read_only
    after = uncommitted_findings(pool)
    return after == before or save_findings(pool.members, after)

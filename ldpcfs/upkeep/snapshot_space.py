"""How much file data only one snapshot keeps, which deleting that snapshot would free."""

import time
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from ..database.references import Reference
from ..pool.pool import Pool
from ..support.progress import Progress

_AT_ONCE = 256
_OTHERS = 0
"""In the place of a snapshot's number: the current files, or several snapshots."""

_Use = tuple[int, int, int]
"""The start and the end of some bytes in a stripe, and who keeps them."""


def exclusive_bytes(pool: Pool, progress: Progress) -> Counter[int]:
    """By snapshot number. It looks at each retained extent, and at no other stripes than theirs."""
    store, totals, stripe = pool.store, Counter[int](), None
    while True:
        progress("Measuring the snapshots", 0, 0)
        with store.transaction():
            if (stripe := store.snapshots.next_stripe(stripe)) is None:
                return totals
            references = store.snapshots.references_to(stripe)
        uses: list[_Use] = []
        for first in range(0, len(references), _AT_ONCE):
            time.sleep(0)  # Or this thread takes the lock again before one that waits for it can.
            with store.transaction():
                for reference in references[first : first + _AT_ONCE]:
                    uses += _uses(pool, reference)
        totals.update(_used_by_one(uses))


def _uses(pool: Pool, it: Reference) -> Iterator[_Use]:
    """An older snapshot sees no more of an extent than a newer one, so two tell all."""
    span, shift = (it.start, it.start + it.length), it.position - it.start
    if it.snapshot is None:
        yield it.position, it.position + it.length, _OTHERS
        return
    viewers = pool.store.snapshots.viewers(it.owner[0], it.snapshot, span)
    for snapshot, spans in islice(viewers, 2):
        yield from ((low + shift, high + shift, snapshot.number) for low, high in spans)


def _used_by_one(uses: list[_Use]) -> Counter[int]:
    edges = [(low, 1, who) for low, _, who in uses] + [(high, -1, who) for _, high, who in uses]
    totals, users, reached = Counter[int](), Counter[int](), 0
    for position, change, who in sorted(edges):
        if len(users) == 1 and _OTHERS not in users:
            totals[next(iter(users))] += position - reached
        users[who] += change
        if not users[who]:
            del users[who]
        reached = position
    return totals

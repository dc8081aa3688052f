"""Comparing the chunk files on each disk with those that the metadata expects."""

import contextlib
from array import array
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ..errors import cause
from ..format import names
from ..format.tables import STRIPES, Row
from ..members.member import Member, ask
from ..members.states import State
from ..store.reclaim import delete_files
from ..store.store import Store

Numbers = NDArray[np.int64]

_AT_ONCE = 1024
_FURTHEST_LEFTOVER = 1 << 20


def stripe_rows(store: Store) -> Iterator[Row]:
    """The stripes that were begun before this call, without holding the lock for long."""
    last, horizon = None, store.log.next_number
    while True:
        with store.lock:
            rows = store.database.rows_after(STRIPES, last, _AT_ONCE)
        yield from (row for row in rows if row[0] < horizon)
        if len(rows) < _AT_ONCE or rows[-1][0] >= horizon:
            return
        last = rows[-1]


class Inventory:
    """Reads directories, never chunks. On a pool in use, it may name stripes since deleted."""

    def __init__(self, store: Store) -> None:
        self._store = store
        placed: dict[bytes, array[int]] = defaultdict(lambda: array("q"))
        for number, *_, slots in stripe_rows(store):
            placed[slots].append(number)

        def expected_on(member: Member) -> Numbers:
            parts = [numbers for slots, numbers in placed.items() if member.slot in slots]
            return np.concatenate([np.zeros(0, np.int64), *parts])

        calls = ask(store.members.readable(), _list_chunks, needed=1)
        self.unlistable = {
            member: cause(error) for member, error in calls.failures.items() if member.readable
        }
        probed = ask(self.unlistable, lambda member: _probe(member, expected_on(member)), needed=1)
        self.absent: dict[int, set[int]] = {}
        """For each slot that answers, the stripes whose chunks are not there."""
        self._unexpected: dict[Member, Numbers] = {}
        for member, listed in (calls.results | probed.results).items():
            expected = expected_on(member)
            self.absent[member.slot] = set(np.setdiff1d(expected, listed).tolist())
            self._unexpected[member] = np.setdiff1d(listed, expected)

    def absent_columns(self, number: int, slots: bytes) -> set[int]:
        return {c for c, slot in enumerate(slots) if number in self.absent.get(slot, ())}

    def mark_absent(self) -> None:
        """Record absent chunks as incomplete, so that one half rebuilt is not taken for whole."""
        store = self._store
        for number in set().union(*self.absent.values()):
            with store.lock:
                if stripe := store.catalog.get(number):
                    columns = self.absent_columns(number, stripe.slots)
                    if (damage := store.catalog.damage(stripe)) is not None:
                        damage = damage | stripe.layout.code.erased_by(columns)
                    store.catalog.mark(number, stripe.incomplete | columns, damage)
        store.commit()

    def sweep(self) -> None:
        """Delete chunks that a crash, or the absence of their disk, left behind."""
        store, leftovers = self._store, defaultdict(list)
        for member, numbers in self._unexpected.items():
            for number in numbers.tolist() if member.state in (State.CURRENT, State.FULL) else ():
                with store.lock:
                    if (
                        number in store.log.buffered
                        or number > store.log.next_number + _FURTHEST_LEFTOVER
                    ):
                        continue
                    # No new stripe may take this number while its old chunk is being deleted.
                    store.log.next_number = max(store.log.next_number, number + 1)
                    stripe = store.catalog.load(number)
                if stripe is None or member.slot not in stripe.slots:
                    leftovers[member].append(names.chunk(number))
        if leftovers:
            store.commit()  # The metadata that drops them must be durable first.
            delete_files(leftovers)
            store.update_space()


def _list_chunks(member: Member) -> Numbers:
    numbers = map(names.stripe_of_chunk, member.drive.files(names.CHUNKS))
    return np.fromiter((number for number in numbers if number is not None), np.int64)


def _probe(member: Member, expected: Numbers) -> Numbers:
    """Where a directory cannot be listed, its files may still open."""
    found = []
    for number in expected.tolist():
        with contextlib.suppress(OSError):
            member.drive.read(names.chunk(number), [(0, memoryview(bytearray(1)))])
            found.append(number)
    return np.array(found, np.int64)

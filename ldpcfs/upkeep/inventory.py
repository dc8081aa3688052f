"""Comparing the chunk files on each disk with those that the metadata expects."""

import errno
from array import array
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from ..format import names
from ..members.member import Member, ask
from ..store.store import Store
from ..support.errors import cause

Numbers = NDArray[np.int64]
_NOT_THERE = (errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.ELOOP)
_UNREADABLE = (errno.EACCES, errno.EPERM, errno.EIO, errno.EUCLEAN, errno.EBADMSG)


class Inventory:
    """Reads directories, never chunks. On a pool in use, it may name stripes since deleted."""

    def __init__(self, store: Store) -> None:
        self._store = store
        placed: dict[bytes, array[int]] = defaultdict(lambda: array("q"))
        for number, *_, slots in store.stripes.rows():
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
        for number in set().union(*self.absent.values()):
            slots = [slot for slot, numbers in self.absent.items() if number in numbers]
            self._store.stripes.record_absent(number, slots)
        self._store.sync()

    def sweep(self) -> None:
        unexpected = {member: numbers.tolist() for member, numbers in self._unexpected.items()}
        self._store.stripes.delete_leftovers(unexpected)


def _list_chunks(member: Member) -> Numbers:
    numbers = map(names.stripe_of_chunk, member.disk.files(names.CHUNKS))
    return np.fromiter((number for number in numbers if number is not None), np.int64)


def _probe(member: Member, expected: Numbers) -> Numbers:
    """Where a directory cannot be listed, its files may still open."""
    found = []
    for number in expected.tolist():
        try:
            member.disk.read(names.chunk(number), [(0, memoryview(bytearray(1)))])
            found.append(number)
        except OSError as error:
            if error.errno not in _NOT_THERE + _UNREADABLE:
                raise  # A lost connection, for one, says nothing about the chunk.
    return np.array(found, np.int64)

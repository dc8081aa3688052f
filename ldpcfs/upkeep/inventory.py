"""Comparing the segments' files on each disk with those that the metadata expects."""

import errno
import posixpath
import random
from array import array
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np
from numpy.typing import NDArray

from ..database.stripes import SegmentRow
from ..format import names
from ..members.member import Member, ask
from ..store.store import Store
from ..support.errors import cause

Numbers = NDArray[np.int64]
_NOT_THERE = (errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.ELOOP)
_UNREADABLE = (errno.EACCES, errno.EPERM, errno.EIO, errno.EUCLEAN, errno.EBADMSG)
_SAMPLES, _SAMPLE_SEGMENTS = 3, 256


class Inventory:
    """Reads directories, never chunks. On a pool in use, it may name segments since deleted.

    A pool with over `most_files` on all its disks together is only sampled.
    """

    def __init__(self, store: Store, most_files: int | None = None) -> None:
        self._store, stripes = store, store.stripes
        files = stripes.count_segments() * stripes.current.width
        self._is_whole = most_files is None or files <= most_files
        placed: dict[bytes, array[int]] = defaultdict(lambda: array("q"))
        for number, *_, slots in stripes.rows() if self._is_whole else self._sample():
            placed[slots].append(number)
        directories = {names.CHUNKS}
        if not self._is_whole:
            directories = {posixpath.dirname(names.chunk(it)) for it in chain(*placed.values())}

        def expected_on(member: Member) -> Numbers:
            parts = [numbers for slots, numbers in placed.items() if member.slot in slots]
            return np.concatenate([np.zeros(0, np.int64), *parts])

        calls = ask(store.members.readable(), lambda it: _list(it, directories), needed=1)
        self.unlistable = {
            member: cause(error) for member, error in calls.failures.items() if member.readable
        }
        probed = ask(self.unlistable, lambda member: _probe(member, expected_on(member)), needed=1)
        self.absent: dict[int, set[int]] = {}
        """For each slot that answers, the segments whose files are not there."""
        self._unexpected: dict[Member, Numbers] = {}
        for member, listed in (calls.results | probed.results).items():
            expected = expected_on(member)
            self.absent[member.slot] = set(np.setdiff1d(expected, listed).tolist())
            self._unexpected[member] = np.setdiff1d(listed, expected)

    def segments(self) -> set[int]:
        """Those that lack a file."""
        return set().union(*self.absent.values())

    def absent_columns(self, number: int, slots: bytes) -> set[int]:
        return {c for c, slot in enumerate(slots) if number in self.absent.get(slot, ())}

    def mark_absent(self) -> None:
        for number in self.segments():
            slots = [slot for slot, numbers in self.absent.items() if number in numbers]
            self._store.stripes.record_absent(number, slots)
        self._store.sync()

    def sweep(self) -> None:
        assert self._is_whole
        unexpected = {member: numbers.tolist() for member, numbers in self._unexpected.items()}
        self._store.stripes.delete_leftovers(unexpected)

    def _sample(self) -> Iterator[SegmentRow]:
        """The oldest, and some runs of others. A disk that was emptied cannot escape that."""
        stripes = self._store.stripes
        count = stripes.count_segments()
        for index in 0, *(random.randrange(max(count, 1)) for _ in range(_SAMPLES - 1)):
            yield from islice(stripes.rows(stripes.nth_segment(index)), _SAMPLE_SEGMENTS)


def _list(member: Member, directories: set[str]) -> Numbers:
    numbers = map(names.stripe_of_chunk, chain(*map(member.disk.files, directories)))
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

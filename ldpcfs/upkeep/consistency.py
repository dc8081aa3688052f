"""Checking that the metadata agrees with itself, while the pool is in use.

Tables are scanned a batch at a time for candidates. Each candidate is then examined in one
transaction, so a change that is made meanwhile is never mistaken for a fault.
"""

import contextlib
import time
from collections.abc import Iterable, Iterator

from ..database.audit import LEAST, MOST, Audit, Name
from ..format.packs import PACKED
from ..format.tables import ENTRIES, EXTENTS, Row
from ..fs.inodes import ROOT
from ..pool.pool import Pool
from ..support.progress import Progress, quietly
from .inconsistency import Examiner, Fault, Inconsistency, is_well_formed
from .snapshot_consistency import SnapshotInspection

_PHASE = "Checking the metadata"
_BATCH = 1024
_MOST_REMEMBERED = 100_000


def check_consistency(pool: Pool, progress: Progress = quietly) -> list[Inconsistency]:
    """All that is wrong, by inode. Of a tree that is cut off, only the top is named."""
    with inspecting(pool, progress) as inspection:
        found: dict[int, list[Inconsistency]] = {}
        doubtful = set(inspection.snapshots.candidates())
        for number in inspection.candidates():
            if findings := inspection.examine(number):
                found[number] = findings
            if findings or pool.store.frozen:
                doubtful.add(number)
        current = [finding for number in sorted(found) for finding in found[number]]
        return current + inspection.snapshots.examine(doubtful)


def check_inodes(pool: Pool, numbers: Iterable[int]) -> list[Inconsistency]:
    """What is wrong with these inodes now. Unless there are none, it reads through all entries."""
    if not (wanted := sorted(set(numbers))):
        return []
    with inspecting(pool, quietly, wanted) as inspection:
        return inspection.examine_all(wanted)


def remember_inconsistencies(pool: Pool, found: Iterable[Inconsistency]) -> None:
    worst_first = sorted(found, key=lambda it: not it.ranges)[:_MOST_REMEMBERED]
    pool.store.scrubs.set_inconsistent_inodes(
        [*unexaminable(pool), *(it.inode for it in worst_first)]
    )


def unexaminable(pool: Pool) -> list[int]:
    """The inodes that a scrub found inconsistent, and that cannot be looked at without the key."""
    known = pool.store.scrubs.inconsistent_inodes() if pool.store.locked else []
    return [number for number in known if number != PACKED]


def known_inconsistencies(pool: Pool) -> list[Inconsistency]:
    """Those that are still there: their files may have been deleted or overwritten since."""
    return check_inodes(pool, pool.store.scrubs.inconsistent_inodes())


@contextlib.contextmanager
def inspecting(
    pool: Pool, progress: Progress, only: Iterable[int] | None = None
) -> Iterator["Inspection"]:
    with pool.store.transaction():
        audit = pool.store.audit(everything=only is None)
    try:
        for number in only or ():
            with pool.store.transaction():
                audit.want(number)
        inspection = Inspection(pool, audit, progress)
        key: Row | None = LEAST, b""
        while key:
            with inspection.step():
                key = audit.index_names(key, _BATCH)
        yield inspection
    finally:
        with contextlib.suppress(OSError), pool.store.transaction():
            audit.close()


class Inspection:
    def __init__(self, pool: Pool, audit: Audit, progress: Progress) -> None:
        self._pool, self._audit, self._progress = pool, audit, progress
        self.examiner = Examiner(audit)
        self.snapshots = SnapshotInspection(pool, audit, self.step)

    @contextlib.contextmanager
    def step(self) -> Iterator[None]:
        """One transaction, with every change in the tables."""
        self._progress(_PHASE, 0, 0)
        time.sleep(0)  # Or this thread takes the lock again before one that waits for it can.
        with self._pool.store.transaction():
            self._pool.inodes.flush()
            yield

    def fills(self) -> dict[int, int]:
        return self._pool.store.data.unsealed()

    def examine(self, number: int) -> list[Inconsistency]:
        if self._pool.store.locked and number != PACKED:
            return []
        with self.step():
            if self._pool.store.frozen and number != PACKED:
                return []  # The current rows are half rewritten, and no reader sees them.
            found = self.examiner.examine(number, self.fills())
        if number == PACKED and (holes := self._unstored()):
            found.append(Inconsistency(number, [], Fault.NO_BLOCKS, holes))
        return found

    def examine_all(self, numbers: list[int]) -> list[Inconsistency]:
        """In the snapshots too."""
        current = [finding for number in numbers for finding in self.examine(number)]
        return current + self.snapshots.examine(numbers)

    def candidates(self) -> Iterator[int]:
        yield ROOT
        yield from self._from_entries()
        yield from self._from_extents()
        yield from self._from_inodes()
        if self._unstored():
            yield PACKED

    def _unstored(self) -> list[tuple[int, int]]:
        holes = self._pool.store.repacker.unstored(lambda: self._progress(_PHASE, 0, 0))
        return [(start, end - start) for start, end in holes]

    def _from_entries(self) -> Iterator[int]:
        key: Row | None = LEAST, b""
        while key:
            with self.step():
                rows = self._audit.entries_with_types(key, _BATCH)
                key = self._audit.key_after(ENTRIES, key, _BATCH)
            yield from {row[0] for row in rows if row[4] is None}
            for parent, name, inode, kind, parent_kind, true_kind in rows:
                if kind != true_kind or not is_well_formed(Name(parent, name, kind, parent_kind)):
                    yield inode

    def _from_extents(self) -> Iterator[int]:
        key: Row | None = LEAST, LEAST
        before: set[int] = set()
        while key:
            with self.step():
                inodes = self._audit.doubtful_extents(key, _BATCH, self.fills())
                key = self._audit.key_after(EXTENTS, key, _BATCH)
            yield from inodes - before
            before = inodes

    def _from_inodes(self) -> Iterator[int]:
        first = LEAST
        while first <= MOST:
            with self.step():
                last = self._audit.last_of_batch(first, _BATCH)
                inodes = self._audit.doubtful_inodes(first, last)
            yield from inodes
            first = last + 1

"""Finding the files of snapshots whose extents lead nowhere, or are missing."""

import stat
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager

from ..database.audit import LEAST, Audit
from ..database.snapshots import Snapshot
from ..format.tables import RETAINED_EXTENTS, Row
from ..fs.paths import paths_of
from ..fs.snapshots import node_of, numbers_in
from ..pool.pool import Pool
from .inconsistency import Fault, Inconsistency
from .losses import Range, merged

_BATCH = 256
_Faults = dict[Fault, list[Range]]


class SnapshotInspection:
    """Nothing that it finds can be cured, except by deleting the snapshot."""

    def __init__(
        self, pool: Pool, audit: Audit, step: Callable[[], AbstractContextManager[None]]
    ) -> None:
        self._pool, self._store, self._audit, self._step = pool, pool.store, audit, step

    def candidates(self) -> Iterator[int]:
        """Those that what is retained casts doubt on. A snapshot may share a current fault too."""
        key: Row | None = LEAST, LEAST, LEAST
        while key:
            with self._step():
                inodes = self._audit.doubtful_retained(key, _BATCH, self._store.data.unsealed())
                key = self._audit.key_after(RETAINED_EXTENTS, key, _BATCH)
            yield from inodes
        key = LEAST, LEAST
        while key:
            with self._step():
                inodes, key = self._store.snapshots.short_of_extents(key, _BATCH)
            yield from inodes

    def examine(self, numbers: Iterable[int]) -> list[Inconsistency]:
        pool, found = self._pool, dict[int, _Faults]()
        snapshots = pool.snapshots.all()
        for number in sorted(numbers) if snapshots else ():
            known: dict[object, _Faults] = {}
            for snapshot in (it for it in snapshots if 0 < number < it.next_inode):
                with self._step():
                    if faults := self._faults(snapshot, number, known):
                        found[node_of(snapshot.number, number)] = faults
        paths = defaultdict(list)
        for path, node in paths_of(pool, pool.snapshots, found):
            paths[node].append(path)
        return [
            Inconsistency(inode, sorted(paths[node]), fault, ranges, snapshot_number)
            for node in paths
            for snapshot_number, inode in [numbers_in(node)]
            for fault, ranges in found[node].items()
        ]

    def _faults(self, snapshot: Snapshot, number: int, known: dict[object, _Faults]) -> _Faults:
        """`known` has those of the versions that other snapshots see."""
        if self._store.snapshots.find(snapshot.number) is None:
            return {}
        files = self._pool.snapshots.view(snapshot)
        if not (inode := files.inodes.find(number)) or not stat.S_ISREG(inode.mode):
            return {}
        version = self._store.snapshots.version_of(number, snapshot), inode.size, inode.allocated
        if version not in known:
            fills, ranges = self._store.data.unsealed(), defaultdict(list)
            reached = total = 0
            while extents := files.store.data.extents_from(number, reached, _BATCH):
                for extent in extents:
                    ranges[Fault.NO_EXTENTS].append((reached, extent[0] - reached))
                    if not self._audit.fits(extent, fills):
                        ranges[Fault.NO_STRIPE].append(extent[:2])
                    reached, total = extent[0] + extent[1], total + extent[1]
            ranges[Fault.NO_EXTENTS].append((reached, inode.size - reached))
            if total >= inode.allocated:  # Otherwise nothing says which of the holes were data.
                del ranges[Fault.NO_EXTENTS]
            joined = {it: merged([each for each in ranges[it] if each[1] > 0]) for it in ranges}
            known[version] = {it: [(at, n) for at, n in joined[it]] for it in joined if joined[it]}
        return known[version]

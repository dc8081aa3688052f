"""From lost cells to the paths and byte ranges that users know."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np

from ..codecs.code import CELL_BYTES, Mask
from ..database.references import Reference
from ..format.packs import PACKED
from ..fs.paths import paths_of
from ..fs.snapshots import node_of
from ..pool.pool import Pool

Range = tuple[int, int]
"""Offset and length."""
_MOST_IN_FULL = 100_000
"""With this many files, a loss is named only in the newest place that has it."""


class Losses:
    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._ranges: dict[int, list[Range]] = defaultdict(list)

    def add_cells(self, stripe: int, lost: Mask) -> bool:
        """Returns whether any file uses these cells."""
        if not lost.any():
            return False
        used = False
        for it in self._pool.store.stripes.extents_in(stripe):
            for offset, size in ranges_in(lost, it.position, it.length):
                used |= self._add(it._replace(start=it.start + offset, length=size))
        return used

    def add_ranges(self, node: int, ranges: list[Range]) -> None:
        if ranges:
            self._ranges[node] += ranges

    @property
    def are_unnamed(self) -> bool:
        """Whether data is lost, and only the key could tell whose."""
        return self._pool.store.locked and bool(self._ranges)

    def by_path(self) -> list[dict[str, Any]]:
        """A file with several names is listed under each, and so in each snapshot."""
        if not self._pool.store.locked:
            for it in in_packs(self._pool, self._ranges.pop(PACKED, [])):
                self._add(it)
        paths = paths_of(self._pool, self._pool.snapshots, self._ranges)
        return describe((path, self._ranges[node]) for path, node in paths)

    def _add(self, extent: Reference) -> bool:
        """Returns whether any file has these bytes."""
        places = places_of(self._pool, extent, len(self._ranges) >= _MOST_IN_FULL)
        for node, ranges in places:
            self._ranges[node] += ranges
        return bool(places)


def places_of(
    pool: Pool, it: Reference, only_newest: bool = False
) -> list[tuple[int, list[Range]]]:
    """The files that have an extent, current ones and those of snapshots, each with its parts."""
    inode, span = it.owner[0], (it.start, it.start + it.length)
    current = [(inode, [(it.start, it.length)])] if it.snapshot is None else []
    with pool.store.transaction():
        earlier = (
            (node_of(snapshot.number, inode), [(low, high - low) for low, high in spans])
            for snapshot, spans in pool.store.snapshots.viewers(inode, it.snapshot, span)
        )
        return list(islice(chain(current, earlier), 1 if only_newest else None))


def in_packs(pool: Pool, stored: list[Range]) -> Iterator[Reference]:
    """The parts of extents that are lost with these ranges of the inode `PACKED`."""
    for offset, length in merged(stored):
        with pool.store.transaction():
            found = pool.store.data.packed_in(offset, length)
        yield from found


def describe(files: Iterable[tuple[bytes, list[Range]]]) -> list[dict[str, Any]]:
    """The `lost` list of a report. A byte that is not UTF-8 becomes a lone surrogate."""
    return [
        {"path": path.decode(errors="surrogateescape"), "ranges": merged(ranges)}
        for path, ranges in sorted(files)
    ]


def ranges_in(cells: Mask, position: int, length: int) -> Iterator[Range]:
    """The parts of a range of a stripe that lie in these cells, as offsets from its start."""
    first = position // CELL_BYTES
    window = cells[first : -(-(position + length) // CELL_BYTES)]
    if window.any():
        edges = np.flatnonzero(np.diff(window, prepend=False, append=False))
        for low, high in ((edges + first) * CELL_BYTES - position).reshape(-1, 2).tolist():
            yield max(low, 0), min(high, length) - max(low, 0)


def merged(ranges: list[Range]) -> list[list[int]]:
    result: list[list[int]] = []
    for offset, length in sorted(ranges):
        if result and offset <= sum(result[-1]):
            result[-1][1] = max(result[-1][1], offset + length - result[-1][0])
        else:
            result.append([offset, length])
    return result

"""From lost cells to the paths and byte ranges that users know."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..codecs.code import CELL_BYTES, Mask
from ..format.packs import PACKED
from ..format.tables import EXTENTS
from ..pool.pool import Pool

Range = tuple[int, int]
"""Offset and length."""


class Losses:
    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._ranges: dict[int, list[Range]] = defaultdict(list)

    def add_cells(self, stripe: int, lost: Mask) -> bool:
        """Returns whether any file uses these cells."""
        if not lost.any():
            return False
        used = False
        for inode, start, length, position in self._pool.store.stripes.extents_in(stripe):
            for offset, size in ranges_in(lost, position, length):
                self._ranges[inode].append((start + offset, size))
                used = True
        return used

    def add_ranges(self, inode: int, ranges: list[Range]) -> None:
        if ranges:
            self._ranges[inode] += ranges

    @property
    def are_unnamed(self) -> bool:
        """Whether data is lost, and only the key could tell whose."""
        return self._pool.store.locked and bool(self._ranges)

    def by_path(self) -> list[dict[str, Any]]:
        """A file with several names is listed under each."""
        if not self._pool.store.locked:
            for inode, part in in_files(self._pool, self._ranges.pop(PACKED, [])):
                self._ranges[inode].append(part)
        paths = self._pool.tree.paths_of(self._ranges) if self._ranges else ()
        return describe((path, self._ranges[inode]) for path, inode in paths)


def in_files(pool: Pool, stored: list[Range]) -> Iterator[tuple[int, Range]]:
    """The inodes and ranges that are lost with these ranges of the inode `PACKED`."""
    for offset, length in merged(stored):
        with pool.store.transaction():
            found = pool.store.data.packed_in(offset, length)
        yield from ((it.owner[0], (it.start, it.length)) for it in found if it.table is EXTENTS)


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

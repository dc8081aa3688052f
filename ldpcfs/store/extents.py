"""Extents: which bytes of which stripe make up each file. The caller holds the store's lock."""

from ..format.tables import EXTENTS
from ..meta.database import Database

Extent = tuple[int, int, int, int]
"""Start in the file, length, stripe, position in the stripe."""

END = (1 << 63) - 1
_NONE = (0, 0, 0, 0, 0)
_AT_ONCE = 4096
_SELECT = (
    "SELECT start, length, stripe, position FROM extents WHERE inode = ? AND start < ? AND start "
    ">= coalesce((SELECT max(start) FROM extents WHERE inode = ? AND start <= ?), 0) "
    "ORDER BY start"
)
"""It takes the inode and the end of the range, then the inode again and the start."""
_FROM = f"{_SELECT} LIMIT {_AT_ONCE}"


class Extents:
    """The extents of a file never overlap. What they do not cover is a hole."""

    def __init__(self, database: Database, touched: set[int]) -> None:
        self._database, self._touched = database, touched
        self._last = _NONE

    def covering(self, inode: int, start: int, end: int) -> list[Extent]:
        """The extents in a range, cut to fit it."""
        found = []
        while True:
            rows = self._database.query(_FROM, inode, end, inode, start)
            for first, length, stripe, position in rows:
                low, high = max(first, start), min(first + length, end)
                if low < high:
                    found.append((low, high - low, stripe, position + low - first))
            if len(rows) < _AT_ONCE:
                return found
            start = rows[-1][0] + rows[-1][1]

    def following(self, inode: int, start: int, count: int) -> list[Extent]:
        """At least `count` of the extents that end after `start`, if there are so many."""
        rows = self._database.query(f"{_SELECT} LIMIT ?", inode, END, inode, start, count + 1)
        return [row for row in rows if row[0] + row[1] > start]

    def in_stripe(self, stripe: int, limit: int = -1) -> list[tuple[int, int, int, int]]:
        """Inode, start in the file, length and position of the extents that point into a stripe."""
        return self._database.query(
            "SELECT inode, start, length, position FROM extents WHERE stripe = ? "
            "ORDER BY position LIMIT ?",
            stripe,
            limit,
        )

    def assign(self, inode: int, extent: Extent, over_hole: bool = False) -> int:
        """Point a range at new bytes. Returns how many bytes of the range were not a hole."""
        start, length, stripe, position = extent
        replaced = 0
        if not over_hole:
            rows = self._database.query(_FROM, inode, start + length, inode, start)
            replaced = self._cut(inode, start, start + length, rows)
        # Only the extent that was written last can end where this one begins in the log.
        owner, first, size, other, at = self._last
        if at + size == position and first + size == start and owner == inode and other == stripe:
            start, length, position = first, size + length, at
        self._last = inode, start, length, stripe, position
        self._database.put(EXTENTS, self._last)
        return replaced

    def punch(self, inode: int, start: int, end: int = END) -> int:
        """Make a range a hole. Returns how many bytes of it were not one."""
        if start >= end:
            return 0
        self._database.apply()
        self._last = _NONE
        return self._cut(inode, start, end, self._database.query(_FROM, inode, end, inode, start))

    def drop(self, inodes: list[int]) -> None:
        """All the extents of some hundreds of files."""
        marks = ", ".join("?" * len(inodes))
        sql = f"SELECT DISTINCT stripe FROM extents WHERE inode IN ({marks})"
        self._touched.update(stripe for (stripe,) in self._database.query(sql, *inodes))
        self._last = _NONE
        for inode in inodes:
            self._database.delete(EXTENTS, (inode, 0, END))

    def _cut(self, inode: int, start: int, end: int, rows: list[Extent]) -> int:
        database, removed = self._database, 0
        while True:
            low = high = None
            for first, length, stripe, position in rows:
                last = first + length
                if last <= start:
                    continue
                self._touched.add(stripe)
                removed += min(last, end) - max(first, start)
                if first < start:
                    database.put(EXTENTS, (inode, first, start - first, stripe, position))
                else:
                    low, high = first if low is None else low, first + 1
                if last > end:
                    database.put(EXTENTS, (inode, end, last - end, stripe, position + end - first))
            if low is not None:
                database.delete(EXTENTS, (inode, low, high))
            if len(rows) < _AT_ONCE:
                return removed
            rows = database.query(_FROM, inode, end, inode, start)

"""Extents: which bytes of which stripe make up each file. The caller holds the store's lock."""

from ..database.extents import Extent, ExtentRows

END = (1 << 63) - 1
_NONE = (0, 0, 0, 0, 0)
_AT_ONCE = 4096


class Extents:
    """The extents of a file never overlap. What they do not cover is a hole."""

    def __init__(self, rows: ExtentRows, touched: set[int]) -> None:
        self._rows, self._touched = rows, touched
        self._last = _NONE

    def covering(self, inode: int, start: int, end: int) -> list[Extent]:
        """The extents in a range, cut to fit it."""
        found = []
        while True:
            rows = self._rows.around(inode, start, end, _AT_ONCE)
            for first, length, stripe, position in rows:
                low, high = max(first, start), min(first + length, end)
                if low < high:
                    found.append((low, high - low, stripe, position + low - first))
            if len(rows) < _AT_ONCE:
                return found
            start = rows[-1][0] + rows[-1][1]

    def following(self, inode: int, start: int, count: int) -> list[Extent]:
        """At least `count` of the extents that end after `start`, if there are so many."""
        rows = self._rows.around(inode, start, END, count + 1)
        return [row for row in rows if row[0] + row[1] > start]

    def assign_later(self, inode: int, extent: Extent) -> None:
        """For a caller who need not know what was there."""
        self._rows.defer(self.assign, inode, extent)

    def assign(self, inode: int, extent: Extent, over_hole: bool = False) -> int:
        """Point a range at new bytes. Returns how many bytes of the range were not a hole."""
        start, length, stripe, position = extent
        replaced = 0
        if not over_hole:
            rows = self._rows.around(inode, start, start + length, _AT_ONCE)
            replaced = self._cut(inode, start, start + length, rows)
        # Only the extent that was written last can end where this one begins in the log.
        owner, first, size, other, at = self._last
        if at + size == position and first + size == start and owner == inode and other == stripe:
            start, length, position = first, size + length, at
        self._last = inode, start, length, stripe, position
        self._rows.put(self._last)
        return replaced

    def punch(self, inode: int, start: int, end: int = END) -> int:
        """Make a range a hole. Returns how many bytes of it were not one."""
        if start >= end:
            return 0
        self._rows.settle()
        self._last = _NONE
        return self._cut(inode, start, end, self._rows.around(inode, start, end, _AT_ONCE))

    def drop(self, inodes: list[int]) -> None:
        """All the extents of some hundreds of files."""
        self._touched.update(self._rows.stripes_of(inodes))
        self._last = _NONE
        for inode in inodes:
            self._rows.remove(inode, 0, END)

    def _cut(self, inode: int, start: int, end: int, rows: list[Extent]) -> int:
        removed = 0
        while True:
            low, high = None, 0
            for first, length, stripe, position in rows:
                last = first + length
                if last <= start:
                    continue
                self._touched.add(stripe)
                removed += min(last, end) - max(first, start)
                if first < start:
                    self._rows.put((inode, first, start - first, stripe, position))
                else:
                    low, high = first if low is None else low, first + 1
                if last > end:
                    self._rows.put((inode, end, last - end, stripe, position + end - first))
            if low is not None:
                self._rows.remove(inode, low, high)
            if len(rows) < _AT_ONCE:
                return removed
            rows = self._rows.around(inode, start, end, _AT_ONCE)

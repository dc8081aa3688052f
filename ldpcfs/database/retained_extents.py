"""The old contents of the ranges of files that have changed since a snapshot.

The first change to a byte after a snapshot retains where that byte was, or that it was a hole,
under that snapshot's number. As with rows, a snapshot sees the version with the lowest number that
is not below its own. Versions are of bytes and not of rows, so compaction may cut and move the rows
of either table as it likes.
"""

from collections.abc import Iterator
from functools import cache

from ..format.tables import RETAINED_EXTENTS
from .connection import Connection, marks
from .extents import Extent, ExtentRows
from .snapshots import NO_SNAPSHOT, Snapshot, SnapshotRows

HOLE = -(1 << 63)
"""In the place of a stripe."""
END = (1 << 63) - 1
Span = tuple[int, int]
"""A start and an end in a file."""

_AT_ONCE = 1024
_REMEMBERED = 4096
_OF_FILE = "FROM retained_extents WHERE inode = ?1 AND snapshot = ?2"


@cache
def _around(limit: int) -> str:
    return (
        f"SELECT start, length, stripe, position {_OF_FILE} AND start < ?4 AND "
        f"start >= coalesce((SELECT max(start) {_OF_FILE} AND start <= ?3), 0) "
        f"ORDER BY start LIMIT {limit:d}"
    )


class Overlay:
    """A range of a file, filled in from one layer of extents after another.

    Memory stays bounded because `end` comes down when a layer has `limit` extents or more.
    """

    def __init__(self, start: int, end: int, limit: int | None = None) -> None:
        self.end, self.gaps, self.limit = end, [(start, end)], limit or _AT_ONCE
        self.found: list[Extent] = []

    @property
    def wanted(self) -> Span:
        return self.gaps[0][0], self.gaps[-1][1]

    def limit_to(self, end: int) -> None:
        self.end = end = min(self.end, end)
        self.gaps = [(low, min(high, end)) for low, high in self.gaps if low < end]
        self.found = [part_of(it, it[0], end) for it in self.found if it[0] < end]

    def fill(self, layer: list[Extent]) -> list[Extent]:
        """From extents in rising order. Returns the parts of them that were used."""
        if len(layer) >= self.limit:
            self.limit_to(max(sum(layer[-1][:2]), self.wanted[0] + 1))
        used, gaps, index = [], [], 0
        for low, high in self.gaps:
            while low < high and index < len(layer) and layer[index][0] < high:
                part = part_of(layer[index], low, high)
                if part[1] > 0:
                    gaps += [(low, part[0])] if low < part[0] else []
                    used.append(part)
                    low = part[0] + part[1]
                index += low < high
            gaps += [(low, high)] if low < high else []
        self.gaps = gaps
        self.found += used
        return used


class RetainedExtents:
    def __init__(self, connection: Connection, snapshots: SnapshotRows, rows: ExtentRows) -> None:
        self._connection, self._snapshots, self._rows = connection, snapshots, rows
        self._retained: dict[int, Span] = {}
        """A range of each recent file that needs no more retaining, so appends need no query."""
        self._retained_for = NO_SNAPSHOT

    def retain(self, inode: int, start: int, end: int, holes: bool = True) -> None:
        """Before a range is changed. Its holes may be left out if it is about to be one."""
        newest = self._snapshots.newest
        if not 0 < inode < newest.next_inode or start >= end:
            return
        if newest is not self._retained_for or len(self._retained) > _REMEMBERED:
            self._retained, self._retained_for = {}, newest
        low, high = self._retained.get(inode, (0, 0))
        if low <= start and end <= high:
            return
        reached = start
        while reached < end:
            overlay = self._fill_from_versions(inode, newest.number, Overlay(reached, end))
            old, reached = self._fill_from_current(inode, overlay), overlay.end
            if holes and overlay.gaps:
                if overlay.gaps[-1][1] == end < END:  # Further writes are likely to follow.
                    reached = self._end_of_hole(inode, newest.number, end)
                    overlay.gaps[-1] = overlay.gaps[-1][0], reached
                old += [(low, high - low, HOLE, 0) for low, high in overlay.gaps]
            self._put(inode, newest.number, old)
        if holes:
            self._retained[inode] = start, reached

    def retain_all(self, inodes: list[int]) -> None:
        """Before some hundreds of files are dropped. Most have not changed since the snapshot."""
        newest, query = self._snapshots.newest, self._connection.query
        if not (old := [inode for inode in inodes if 0 < inode < newest.next_inode]):
            return
        sql = f"SELECT DISTINCT inode FROM retained_extents WHERE inode IN ({marks(old)})"
        changed = {inode for (inode,) in query(f"{sql} AND +snapshot >= ?", *old, newest.number)}
        for inode in changed:
            self.retain(inode, 0, END, holes=False)
        whole = [inode for inode in old if inode not in changed]
        sql = "SELECT inode, ?, start, length, stripe, position FROM extents WHERE inode IN"
        if rows := query(f"{sql} ({marks(whole)})", newest.number, *whole):
            self._connection.put_now(RETAINED_EXTENTS, rows)

    def fill(self, overlay: Overlay, inode: int, snapshot: Snapshot | None) -> None:
        """With the extents, in order, that a snapshot sees, or with None the current ones."""
        if snapshot is None:
            self._fill_from_current(inode, overlay)
        elif inode < snapshot.next_inode:
            self._fill_from_versions(inode, snapshot.number, overlay)
            self._fill_from_current(inode, overlay)
            overlay.found = sorted(it for it in overlay.found if it[2] != HOLE)

    def viewers(
        self, inode: int, number: int | None, span: Span
    ) -> Iterator[tuple[Snapshot, list[Span]]]:
        """The snapshots that see an extent, newest first, each with the parts that it sees.

        `number` is the snapshot under which the extent is retained, or None if it is current.
        """
        spans = [span]
        for snapshot in reversed(self._snapshots.before(END if number is None else number + 1)):
            if not 0 < inode < snapshot.next_inode:
                return
            if snapshot.number != number:
                spans = [gap for it in spans for gap in self._gaps(inode, snapshot.number, *it)]
            if not spans:
                return
            if snapshot.name:
                yield snapshot, spans

    def next_inode(self, inode: int) -> int | None:
        """The first from this one on that has retained extents."""
        sql = "SELECT min(inode) FROM retained_extents WHERE inode >= ?"
        found: int | None = self._connection.query(sql, inode)[0][0]
        return found

    def next_version(self, inode: int, number: int) -> int | None:
        """The first snapshot from this one on under which any of a file is retained."""
        sql = "SELECT min(snapshot) FROM retained_extents WHERE inode = ? AND snapshot >= ?"
        found: int | None = self._connection.query(sql, inode, number)[0][0]
        return found

    def pass_on(self, deleted: int, heir: Snapshot, limit: int, touched: set[int]) -> int:
        """Drop some extents of a deleted snapshot, and give the one before it the parts that it
        has no version of. Returns how many there were, and adds their stripes to `touched`.
        """
        sql = "SELECT inode, start, length, stripe, position FROM retained_extents"
        rows = self._connection.query(f"{sql} WHERE snapshot = ? LIMIT {limit:d}", deleted)
        for inode, start, *_ in rows:
            self._connection.delete(RETAINED_EXTENTS, (inode, deleted, start))
        self._connection.apply()
        for row in rows:
            inode, extent = row[0], row[1:]
            if inode < heir.next_inode:
                gaps = self._gaps(inode, heir.number, extent[0], sum(extent[:2]))
                self._put(inode, heir.number, [part_of(extent, *gap) for gap in gaps])
        touched.update(row[3] for row in rows if row[3] != HOLE)
        return len(rows)

    def _fill_from_versions(self, inode: int, number: int, overlay: Overlay) -> Overlay:
        sql = _around(overlay.limit)
        while overlay.gaps and (version := self.next_version(inode, number)) is not None:
            overlay.fill(self._connection.query(sql, inode, version, *overlay.wanted))
            number = version + 1
        return overlay

    def _fill_from_current(self, inode: int, overlay: Overlay) -> list[Extent]:
        if not overlay.gaps:
            return []
        return overlay.fill(self._rows.around(inode, *overlay.wanted, overlay.limit))

    def _gaps(self, inode: int, number: int, start: int, end: int) -> Iterator[Span]:
        """The parts of a range that are not retained under this snapshot."""
        while start < end:
            overlay = Overlay(start, end)
            overlay.fill(self._connection.query(_around(overlay.limit), inode, number, start, end))
            yield from overlay.gaps
            start = overlay.end

    def _end_of_hole(self, inode: int, number: int, start: int) -> int:
        """Where the next extent begins, current or retained."""
        query = self._connection.query
        ends = query("SELECT min(start) FROM extents WHERE inode = ? AND start >= ?", inode, start)
        while (version := self.next_version(inode, number)) is not None:
            ends += query(f"SELECT min(start) {_OF_FILE} AND start >= ?3", inode, version, start)
            number = version + 1
        return min((end for (end,) in ends if end is not None), default=END)

    def _put(self, inode: int, number: int, extents: list[Extent]) -> None:
        if extents:
            self._connection.put_now(RETAINED_EXTENTS, [(inode, number, *it) for it in extents])


class SnapshotExtents(ExtentRows):
    """For reading a snapshot as if it were the table of extents."""

    def __init__(
        self,
        connection: Connection,
        retained: RetainedExtents,
        snapshots: SnapshotRows,
        snapshot: Snapshot,
    ) -> None:
        super().__init__(connection)
        self._retained, self._snapshots, self._snapshot = retained, snapshots, snapshot

    def around(self, inode: int, start: int, end: int, limit: int) -> list[Extent]:
        if inode < 0:  # The pool's own files have no versions.
            return super().around(inode, start, end, limit)
        self._snapshots.require(self._snapshot)
        found: list[Extent] = []
        while start < end and len(found) < limit:
            overlay = Overlay(start, end, max(limit, 2))
            self._retained.fill(overlay, inode, self._snapshot)
            found += overlay.found
            start = overlay.end
        return found[:limit]


def part_of(extent: Extent, low: int, high: int) -> Extent:
    """Its length is 0 or less if it lies outside the range."""
    start, length, stripe, position = extent
    low, high = max(start, low), min(start + length, high)
    return low, high - low, stripe, 0 if stripe == HOLE else position + low - start

"""What points into the data log: asked by place in the log, rather than by file."""

from collections.abc import Iterator
from typing import NamedTuple

from ..format.tables import EXTENTS, RETAINED_EXTENTS, Row, Table
from .connection import Connection
from .settings import Settings

SHARED = "shared"
"""The setting that allows several extents to point to the same bytes."""

_TABLES = EXTENTS, RETAINED_EXTENTS
"""The first column of each is the inode, and its last four are those of an `Extent`."""
_ALL = " UNION ALL ".join(f"SELECT stripe, position, length FROM {it.name}" for it in _TABLES)
_REACHED = (
    "max(position + length) OVER (PARTITION BY stripe ORDER BY position, length "
    "ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING)"
)


class Reference(NamedTuple):
    """An extent. `owner` is its key up to `start`, which begins with its inode."""

    table: Table
    owner: Row
    start: int
    length: int
    stripe: int
    position: int

    @property
    def snapshot(self) -> int | None:
        """The number under which it is retained, or None if it is current."""
        return self.owner[1] if self.table is RETAINED_EXTENTS else None


class References:
    """An extent may run on past the stripe that it names, and its `position` may lie in a later
    one, within one segment. All extents that share a byte name it by the same stripe.
    """

    def __init__(self, connection: Connection, settings: Settings) -> None:
        self._connection, self._query, self._settings = connection, connection.query, settings

    @property
    def may_overlap(self) -> bool:
        return bool(self._settings.get(SHARED))

    def live_bytes(self, stripe: int) -> int:
        """How many bytes are in use under this stripe's name."""
        rows = self._query(self.live_bytes_query("stripe = ?"), stripe)
        return int(rows[0][1]) if rows else 0

    def live_bytes_query(self, where: str) -> str:
        """For each stripe that is named: its number, and its bytes in use, each counted once."""
        if not self.may_overlap:
            return f"SELECT stripe, total(length) FROM ({_ALL}) WHERE {where} GROUP BY stripe"
        return (
            "SELECT stripe, total(max(position + length - max(position, reached), 0)) FROM "
            f"(SELECT *, coalesce({_REACHED}, position) AS reached FROM ({_ALL}) WHERE {where}) "
            "GROUP BY stripe"
        )

    def into(self, segment: int, stripe: int, capacity: int) -> list[Reference]:
        """Those that have bytes in one stripe of a segment."""
        at = f"(stripe - {stripe:d}) * {capacity:d} + position"
        where = f"stripe BETWEEN ? AND ? AND {at} < {capacity:d} AND {at} + length > 0"
        return list(self._select(where, segment, stripe))

    def overlapping(self, stripe: int, position: int, length: int) -> list[Reference]:
        where = "stripe = ? AND position < ? AND position + length > ?"
        return list(self._select(where, stripe, position + length, position))

    def stripes_in_use(self, segment: int, end: int, capacity: int) -> list[tuple[int, int]]:
        """The first and the last stripe that each extent of a segment touches."""
        return self._query(
            f"SELECT DISTINCT stripe + position / ?, stripe + (position + length - 1) / ? "
            f"FROM ({_ALL}) WHERE stripe >= ? AND stripe < ?",
            *(capacity, capacity, segment, end),
        )

    def any_outside(self, segment: int, end: int, capacity: int, length: int) -> bool:
        """Whether an extent that names a stripe of this segment does not lie within it."""
        sql = (
            f"SELECT 1 FROM ({_ALL}) WHERE stripe >= ? AND stripe < ? AND (position < 0 "
            "OR length <= 0 OR (stripe - ?) * ? + position + length > ?) LIMIT 1"
        )
        return bool(self._query(sql, segment, end, segment, capacity, length))

    def repoint(self, stripe: int, position: int, length: int, to: tuple[int, int]) -> None:
        """These bytes have been copied to this stripe and position. No file's content changes."""
        for it in self.overlapping(stripe, position, length):
            end = it.position + it.length
            low, high = max(it.position, position), min(end, position + length)
            for first, last, place in (
                (it.position, low, (stripe, it.position)),
                (low, high, (to[0], to[1] + low - position)),
                (high, end, (stripe, high)),
            ):
                if first < last:
                    start = it.start + first - it.position
                    self._connection.put(it.table, (*it.owner, start, last - first, *place))

    def join(self, stripe: int, position: int, segment: int, capacity: int) -> int | None:
        """Make the extent that begins here part of the one before it in its file, if it follows
        that one in this segment too. Returns the stripe that the joined extent names.
        """
        found = self.overlapping(stripe, position, 1)
        if len(found) != 1 or (it := found[0]).position != position:
            return None
        if self.may_overlap and len(self.overlapping(stripe, position, it.length)) > 1:
            return None
        owner = " AND ".join(f"{key} = ?" for key in it.table.keys[:-1])
        sql = f"SELECT start, length, stripe, position FROM {it.table.name} WHERE {owner}"
        before = self._query(
            f"{sql} AND start < ? ORDER BY start DESC LIMIT 1", *it.owner, it.start
        )
        for start, length, named, at in before:
            follows = (named - stripe) * capacity + at + length == position
            if follows and start + length == it.start and segment <= named <= stripe:
                key = (*it.owner, it.start, it.start + 1)
                self._connection.delete(it.table, key if it.table.ranged else key[:-1])
                self._connection.put(it.table, (*it.owner, start, length + it.length, named, at))
                return int(named)
        return None

    def _select(self, where: str, *arguments: int) -> Iterator[Reference]:
        for table in _TABLES:
            for row in self._query(f"SELECT * FROM {table.name} WHERE {where}", *arguments):
                yield Reference(table, row[:-4], *row[-4:])

"""The table of extents."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from ..format.tables import EXTENTS
from .connection import Connection, marks

Extent = tuple[int, int, int, int]
"""Start in the file, length, stripe, position in the stripe."""


@cache
def _around(limit: int) -> str:
    """Every read asks this, and SQLite may compile a statement anew if its limit is bound."""
    return (
        "SELECT start, length, stripe, position FROM extents WHERE inode = ? AND start < ? AND "
        "start >= coalesce((SELECT max(start) FROM extents WHERE inode = ? AND start <= ?), 0) "
        f"ORDER BY start LIMIT {limit:d}"
    )


class ExtentRows:
    def __init__(self, connection: Connection) -> None:
        self._connection, self._query = connection, connection.query

    def settle(self) -> None:
        """Carry out the changes that were deferred."""
        self._connection.apply()

    def defer(self, change: Callable[..., object], *arguments: Any) -> None:
        """Make a change later, but before any query or commit could tell."""
        self._connection.defer(change, *arguments)

    def around(self, inode: int, start: int, end: int, limit: int) -> list[Extent]:
        """From the last that begins at or before `start`, those that begin before `end`."""
        return self._query(_around(limit), inode, end, inode, start)

    def in_stripe(self, stripe: int, limit: int) -> list[tuple[int, int, int, int]]:
        """Inode, start in the file, length and position of those that point into a stripe."""
        sql = "SELECT inode, start, length, position FROM extents WHERE stripe = ?"
        return self._query(f"{sql} ORDER BY position LIMIT ?", stripe, limit)

    def bytes_in_stripe(self, stripe: int) -> int:
        sql = "SELECT coalesce(sum(length), 0) FROM extents WHERE stripe = ?"
        return int(self._query(sql, stripe)[0][0])

    def stripes_of(self, inodes: Sequence[int]) -> list[int]:
        sql = f"SELECT DISTINCT stripe FROM extents WHERE inode IN ({marks(inodes)})"
        return [stripe for (stripe,) in self._query(sql, *inodes)]

    def put(self, row: tuple[int, int, int, int, int]) -> None:
        """The inode, then the extent."""
        self._connection.put(EXTENTS, row)

    def remove(self, inode: int, low: int, high: int) -> None:
        """Those that start in this range."""
        self._connection.delete(EXTENTS, (inode, low, high))

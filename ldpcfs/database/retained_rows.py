"""The old versions of inodes, entries and attributes that snapshots still see.

The first change to a row after a snapshot retains the old row, or its absence, under that
snapshot's number. A snapshot sees the version with the lowest number that is not below its own, and
the current row if there is none. It sees nothing of inodes that were made after it, so their rows
are never retained for it.
"""

from functools import lru_cache

from ..format import tables
from ..format.tables import Row, Table
from .connection import Connection, marks
from .snapshots import Snapshot

_AT_ONCE = 256


class Versioned:
    """A table, and the one of its retained rows. `inodes` names the columns that hold inodes."""

    def __init__(self, table: Table, retained: Table, inodes: str) -> None:
        self.table, self.retained, self._width = table, retained, len(table.keys)
        self._inodes = [table.columns.index(column) for column in inodes.split()]
        self._absent = 0, *(b"" if it == "BLOB" else 0 for it in table.types[self._width :])
        self._keys = ", ".join(table.keys)
        where = " AND ".join(f"{key} = ?" for key in table.keys)
        self._current = f"SELECT * FROM {table.name} WHERE {where}"
        self._version = (
            f"SELECT * FROM {retained.name} WHERE {where} AND snapshot >= ? "
            "ORDER BY snapshot LIMIT 1"
        )

    def retain(self, connection: Connection, newest: Snapshot, key: Row, new: Row | None) -> None:
        """Before a row is put, or with None deleted.

        Changes that wait in the connection do not matter: had one been to this row, and could the
        snapshot tell, the row would have been retained then.
        """
        if not connection.peek(self._version, (*key, newest.number)):
            old = self._visible(newest, self.current(connection, key))
            if old != self._visible(newest, new):
                self._put(connection, newest, key, old)

    def current(self, connection: Connection, key: Row) -> Row | None:
        return next(iter(connection.peek(self._current, key)), None)

    def seen_by(self, connection: Connection, snapshot: Snapshot, key: Row) -> Row | None:
        versions = connection.peek(self._version, (*key, snapshot.number))
        row = self._restored(versions[0]) if versions else self.current(connection, key)
        return self._visible(snapshot, row)

    def retained_keys(self, connection: Connection, last: Row | None, limit: int) -> list[Row]:
        """The next keys that any version is retained of."""
        after = f"WHERE ({self._keys}) > ({marks(last)})" if last else ""
        sql = f"SELECT DISTINCT {self._keys} FROM {self.retained.name} {after}"
        return connection.query(f"{sql} ORDER BY {self._keys} LIMIT {limit:d}", *last or ())

    def keys_from(self, connection: Connection, inode: int, limit: int) -> list[Row]:
        """The first keys in the table that belong to this inode or a later one."""
        sql = f"SELECT {self._keys} FROM {self.table.name} WHERE {self.table.keys[0]} >= ?"
        return connection.query(f"{sql} ORDER BY {self._keys} LIMIT {limit:d}", inode)

    def pass_on(self, connection: Connection, deleted: int, heir: Snapshot, limit: int) -> int:
        """Drop some rows of a deleted snapshot, and give the one before it those that it needs.

        Returns how many there were.
        """
        sql = f"SELECT {self._keys} FROM {self.retained.name} WHERE snapshot = ? LIMIT {limit:d}"
        keys = connection.query(sql, deleted)
        seen = {it: self.seen_by(connection, heir, it) for it in keys if it[0] < heir.next_inode}
        for key in keys:
            connection.delete(self.retained, (*key, deleted))
        connection.apply()
        for key, row in seen.items():
            if self.seen_by(connection, heir, key) != row:
                self._put(connection, heir, key, row)
        return len(keys)

    def view(self, snapshot: Snapshot) -> str:
        """A common table expression that takes the table's name, and has the snapshot's rows."""
        table, retained = self.table, self.retained.name
        # The plus sign keeps SQLite from choosing an index for the sake of such a bound.
        older = " AND ".join(
            f"+{table.columns[index]} < {snapshot.next_inode:d}" for index in self._inodes
        )
        same = " AND ".join(f"{key} = it.{key}" for key in table.keys)
        versions = f"SELECT 1 FROM {retained} WHERE {same} AND snapshot >= {snapshot.number:d}"
        return (
            f"{table.name} AS (SELECT * FROM main.{table.name} it "
            f"WHERE {older} AND NOT EXISTS ({versions}) "
            f"UNION ALL SELECT {', '.join(table.columns)} FROM {retained} it "
            f"WHERE {older} AND present AND +snapshot >= {snapshot.number:d} "
            f"AND NOT EXISTS ({versions} AND snapshot < it.snapshot))"
        )

    def _visible(self, snapshot: Snapshot, row: Row | None) -> Row | None:
        if row and all(row[index] < snapshot.next_inode for index in self._inodes):
            return row
        return None

    def _restored(self, version: Row) -> Row | None:
        width = self._width
        return version[:width] + version[width + 2 :] if version[width + 1] else None

    def _put(self, connection: Connection, snapshot: Snapshot, key: Row, row: Row | None) -> None:
        values = (1, *row[self._width :]) if row else self._absent
        connection.put_now(self.retained, [(*key, snapshot.number, *values)])


INODES = Versioned(tables.INODES, tables.RETAINED_INODES, "inode")
ENTRIES = Versioned(tables.ENTRIES, tables.RETAINED_ENTRIES, "parent inode")
ATTRIBUTES = Versioned(tables.ATTRIBUTES, tables.RETAINED_ATTRIBUTES, "inode")
VERSIONED = (INODES, ENTRIES, ATTRIBUTES)


def retain_inodes(connection: Connection, newest: Snapshot, numbers: list[int]) -> None:
    """As `retain`, for the many that a commit writes back or a removal frees."""
    old = [number for number in numbers if number < newest.next_inode]
    values = ", ".join(f"coalesce({column}, 0)" for column in tables.INODES.columns[1:])
    for first in range(0, len(old), _AT_ONCE):
        some = old[first : first + _AT_ONCE]
        rows = connection.peek(
            f"SELECT column1, ?1, it.inode IS NOT NULL, {values} "
            f"FROM (VALUES {', '.join(f'(?{n})' for n in range(2, len(some) + 2))}) "
            "LEFT JOIN inodes it ON it.inode = column1 WHERE NOT EXISTS "
            "(SELECT 1 FROM retained_inodes WHERE inode = column1 AND snapshot >= ?1)",
            (newest.number, *some),
        )
        if rows:
            connection.put_now(tables.RETAINED_INODES, rows)


@lru_cache(64)
def as_seen_by(snapshot: Snapshot) -> str:
    """Put before a query of these three tables, this makes it one of the snapshot."""
    return f"WITH {', '.join(table.view(snapshot) for table in VERSIONED)} "

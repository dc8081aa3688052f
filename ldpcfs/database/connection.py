"""The connection to SQLite, and the record of what has changed since the last commit.

The tables live in a file that has no name, so they go away with the process. Those that hold what
was decrypted stay in memory.

Changes reach SQLite in batches, at the latest before the next query. A batch is much cheaper
for each row than a statement from within a FUSE callback.
"""

import contextlib
import errno
import logging
import sqlite3
from collections.abc import Callable, Collection, Iterable, Sequence, Sized
from typing import Any

from ..format.tables import TABLES, Row, Table, decode_batches, encode_batch
from ..support.errors import cause, os_error
from .privacy import is_private

log = logging.getLogger(__name__)

Runs = list[tuple[bool, list[Row]]]

_BATCH = 512
_CACHE_KIB = 56 << 10
_INDEXES = (
    "CREATE INDEX extents_by_stripe ON extents (stripe, position, length)",
    "CREATE INDEX orphans ON inodes (inode) WHERE links = 0",
    "CREATE INDEX directories ON entries (inode) WHERE type = 4",
    "CREATE INDEX listings ON entries (parent, inode)",
    "CREATE INDEX incomplete_stripes ON stripes (stripe) WHERE incomplete != 0",
    "CREATE INDEX retained_extents_by_stripe ON retained_extents (stripe, position, length)",
    "CREATE INDEX retained_directories ON retained_entries (inode) WHERE type = 4",
    "CREATE INDEX retained_listings ON retained_entries (parent, inode, present)",
    *(
        f"CREATE INDEX retained_{rows}_by_snapshot ON retained_{rows} (snapshot)"
        for rows in ("inodes", "entries", "attributes", "extents")
    ),
)


class Changes(dict[Table, Runs]):
    def runs(self) -> list[tuple[Table, bool, list[Row]]]:
        return [(table, *run) for table, some in self.items() for run in some if run[1]]

    def encode(self) -> bytes:
        """As batches. This is slow enough to be worth doing outside the lock."""
        return b"".join([encode_batch(*run) for run in self.runs()])


class Connection:
    def __init__(self, in_memory: bool = False, kept: str = "") -> None:
        """`kept` is a file that `copy_to` wrote."""
        path = ":memory:" if in_memory else kept
        self._connection = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
        self._cursor = self._connection.cursor()
        self._changes = Changes()
        self._unapplied: list[tuple[Table, bool, Row]] = []
        self._recorded = 0
        """How many of those are in `_changes` already."""
        self._deferred: list[tuple[Callable[..., object], tuple[Any, ...]]] = []
        self.changed_rows = 0
        self.broken: str | None = None
        """Why the copy can no longer be trusted. Nothing is committed from it after that."""
        for pragma in ("journal_mode = OFF", "synchronous = OFF", f"cache_size = -{_CACHE_KIB}"):
            self.query(f"PRAGMA {pragma}")
        if in_memory:
            self.query("PRAGMA temp_store = MEMORY")
        self._statements = {table: _statements(table) for table in TABLES}
        for table in () if kept else TABLES:
            self.query(_definition(table))
        self.query("BEGIN")

    def replay(self, batches: memoryview) -> None:
        """Apply stored changes. Raises ValueError if they are malformed."""
        for table, deletes, rows in decode_batches(batches):
            self._run_many(self._statements[table][deletes], rows)

    def redo(self, batches: memoryview, tables: Sequence[Table]) -> None:
        for table, deletes, rows in list(decode_batches(batches)):
            for row in rows if table in tables else ():
                if not is_private(table, row):  # Nothing vouches for these.
                    (self.delete if deletes else self.put)(table, row)

    def build_indexes(self) -> None:
        """Once, after replay: sorting a full table is far quicker than growing its index."""
        for index in _INDEXES:
            self.query(index)

    def query(self, sql: str, *arguments: Any) -> list[Any]:
        """Read, or change tables that are derived and not stored."""
        if self._unapplied or self._deferred:
            self.apply()
        return self.peek(sql, arguments)

    def query_entries(self, sql: str, *arguments: Any) -> list[Any]:
        """No deferred change touches that table, so they can go on gathering into a large batch."""
        if self._unapplied:
            self._apply_rows()
        return self.peek(sql, arguments)

    def peek(self, sql: str, arguments: Row) -> list[Any]:
        """As `query`, for a caller who knows that no change to these rows is waiting."""
        if self.broken:
            raise os_error(errno.EIO, self.broken)
        try:
            return self._cursor.execute(sql, arguments).fetchall()
        except sqlite3.Error as error:
            raise self._break(error) from error

    def put(self, table: Table, row: Row) -> None:
        self._unapplied.append((table, False, row))
        self.changed_rows += 1
        if len(self._unapplied) > _BATCH:
            self.apply()

    def delete(self, table: Table, key: Row) -> None:
        self._unapplied.append((table, True, key))
        self.changed_rows += 1

    def put_now(self, table: Table, rows: list[Row]) -> None:
        """For a table that has no change waiting."""
        self._run_many(self._statements[table][False], rows)
        runs = self._changes.setdefault(table, [])
        if not runs or runs[-1][0]:
            runs.append((False, []))
        runs[-1][1].extend(rows)
        self.changed_rows += len(rows)

    def defer(self, change: Callable[..., object], *arguments: Any) -> None:
        """Make a change later, but before any query or commit could tell."""
        self._deferred.append((change, arguments))
        self.changed_rows += 1
        if len(self._deferred) > _BATCH:
            self.apply()

    def apply(self) -> None:
        deferred, self._deferred = self._deferred, []
        try:
            for change, arguments in deferred:
                change(*arguments)
        except Exception as error:
            raise self._break(error) from error
        self._apply_rows()

    def _apply_rows(self) -> None:
        self._record()
        batches = _add_runs(Changes(), self._unapplied)
        self._unapplied, self._recorded = [], 0
        for table, runs in batches.items():
            for deletes, rows in runs:
                self._run_many(self._statements[table][deletes], rows)

    def uncommitted(self, tables: Sequence[Table]) -> Changes:
        self._collect()
        return Changes({table: runs for table, runs in self._changes.items() if table in tables})

    def take_changes(self) -> Changes:
        self._collect()
        taken, self._changes, self.changed_rows = self._changes, Changes(), 0
        return taken

    def take_changes_to(self, tables: Sequence[Table], keys: Collection[int]) -> Changes:
        """Only those to the rows of these tables whose first column is one of `keys`."""
        self._collect()
        taken = Changes()
        for table in tables:
            runs = self._changes.pop(table, [])
            taken[table], left = (
                [
                    (deletes, [row for row in rows if (row[0] in keys) is side])
                    for deletes, rows in runs
                ]
                for side in (True, False)
            )
            if any(rows for _, rows in left):
                self._changes[table] = left
        return taken

    def rows_after(self, table: Table, last: Row | None, limit: int) -> list[Row]:
        """The next rows in key order, for a scan that other changes may interrupt."""
        keys = ", ".join(table.keys)
        after = f"WHERE ({keys}) > ({marks(table.keys)})" if last else ""
        key = last[: len(table.keys)] if last else ()
        return self.query(f"SELECT * FROM {table.name} {after} ORDER BY {keys} LIMIT {limit}", *key)

    def distrust(self, error: BaseException) -> None:
        """A change was cut short. The disks keep the last commit, and this copy is of no use."""
        if not self.broken:
            self.broken = (
                f"an unexpected error ({cause(error)}) has stopped the pool; what was durable is "
                "safe, so mount or open it again"
            )
            log.error("%s", self.broken, exc_info=error)

    def size_if_committed(self) -> int:
        """In bytes; 0 if it holds anything that the journal lacks."""
        if (
            self.broken
            or self._unapplied[self._recorded :]
            or self._deferred
            or self._changes.runs()
        ):
            return 0
        return int(self.query("PRAGMA page_count")[0][0] * self.query("PRAGMA page_size")[0][0])

    def copy_to(self, path: str) -> None:
        self.query("COMMIT")
        try:
            with contextlib.closing(sqlite3.connect(path)) as copy:
                copy.execute("PRAGMA journal_mode = OFF")
                copy.execute("PRAGMA synchronous = OFF")
                self._connection.backup(copy)
        except sqlite3.Error as error:
            raise os_error(errno.EIO, str(error)) from None
        finally:
            self.query("BEGIN")

    def close(self) -> None:
        self._connection.close()

    def _collect(self) -> None:
        if self._deferred:
            self.apply()
        self._record()
        if self.broken:
            raise os_error(errno.EIO, self.broken)

    def _record(self) -> None:
        _add_runs(self._changes, self._unapplied[self._recorded :])
        self._recorded = len(self._unapplied)

    def _run_many(self, sql: str, rows: Iterable[Row]) -> None:
        try:
            self._cursor.executemany(sql, rows)
        except (sqlite3.Error, OverflowError) as error:
            raise self._break(error) from error

    def _break(self, error: Exception) -> OSError:
        self.broken = self.broken or f"the working copy of the metadata failed: {error}"
        return os_error(errno.EIO, self.broken)


def _add_runs(changes: Changes, rows: list[tuple[Table, bool, Row]]) -> Changes:
    for table, deletes, row in rows:
        runs = changes.get(table)
        if runs is None:
            changes[table] = [(deletes, [row])]
        elif runs[-1][0] is deletes:
            runs[-1][1].append(row)
        else:
            runs.append((deletes, [row]))
    return changes


def marks(columns: Sized) -> str:
    return ", ".join("?" * len(columns))


def _definition(table: Table) -> str:
    columns = ", ".join(map(" ".join, zip(table.columns, table.types, strict=True)))
    clustered = "" if len(table.keys) == 1 and table.types[0] == "INTEGER" else "WITHOUT ROWID"
    return (
        f"CREATE TABLE {table.name} ({columns}, PRIMARY KEY ({', '.join(table.keys)})) {clustered}"
    )


def _statements(table: Table) -> tuple[str, str]:
    if table.ranged:
        where = "{0} = ? AND {1} >= ? AND {1} < ?".format(*table.keys)
    else:
        where = " AND ".join(f"{key} = ?" for key in table.keys)
    return (
        f"INSERT OR REPLACE INTO {table.name} VALUES ({marks(table.columns)})",
        f"DELETE FROM {table.name} WHERE {where}",
    )

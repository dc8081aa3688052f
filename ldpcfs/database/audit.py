"""The queries that check the tables against each other."""

from itertools import count
from typing import NamedTuple

from ..format.packs import PACKED
from ..format.tables import ENTRIES, Row, Table
from .connection import Connection, marks
from .extents import Extent
from .references import SHARED
from .retained_extents import HOLE

LEAST, MOST = -(1 << 63), (1 << 63) - 1
_serials = count()
_SHARES_BYTES = (
    "other.stripe = it.stripe AND other.position < it.position + it.length "
    "AND (other.inode, other.start) != (it.inode, it.start)"
)
_SEALED = (
    "CASE WHEN it.stripe < 0 THEN (SELECT length FROM packs WHERE pack = it.stripe) ELSE "
    "(SELECT CASE WHEN coalesce((SELECT stripes FROM holes WHERE segment = it_in.stripe), 0) "
    ">> (it.stripe - stripe + it.position / capacity) "
    "& ((2 << ((it.position + it.length - 1) / capacity - it.position / capacity)) - 1) THEN 0 "
    "ELSE max(length - (it.stripe - stripe) * capacity, 0) END "
    "FROM stripes it_in JOIN capacities USING (code) "
    "WHERE stripe = (SELECT max(stripe) FROM stripes WHERE stripe <= it.stripe)) END"
)
"""How far an extent may reach from the stripe that it names: to the end of that one's segment,
unless it touches a hole. In a pack, to the end of that."""


class Name(NamedTuple):
    """An entry. `parent_type` is None if its directory has no inode."""

    parent: int
    name: bytes
    type: int
    parent_type: int | None


class Audit:
    """Looks entries up by inode, for which the working copy has no index.

    Building one would hold the lock for seconds. So `index_names` fills a table a batch at a time,
    and triggers keep it true while the entries change. Unless `everything` is set, it covers only
    directories and the inodes given to `want`.
    """

    def __init__(self, connection: Connection, everything: bool) -> None:
        self._query = query = connection.query
        self._names = names = f"names_{next(_serials)}"
        self._wanted = "1" if everything else f"type = 4 OR inode IN {names}_wanted"
        query(f"CREATE TABLE {names}_wanted (inode INTEGER PRIMARY KEY)")
        query(
            f"CREATE TABLE {names} (inode INTEGER, parent INTEGER, name BLOB, "
            "PRIMARY KEY (inode, parent, name)) WITHOUT ROWID"
        )
        # A row that is replaced sets off no delete trigger.
        query(
            f"CREATE TRIGGER {names}_put BEFORE INSERT ON entries BEGIN "
            f"DELETE FROM {names} WHERE parent = new.parent AND name = new.name AND inode = "
            "(SELECT inode FROM entries WHERE parent = new.parent AND name = new.name); "
            f"INSERT OR IGNORE INTO {names} VALUES (new.inode, new.parent, new.name); END"
        )
        query(
            f"CREATE TRIGGER {names}_delete AFTER DELETE ON entries BEGIN DELETE FROM {names} "
            "WHERE inode = old.inode AND parent = old.parent AND name = old.name; END"
        )

    def close(self) -> None:
        for thing in "TRIGGER {}_put", "TRIGGER {}_delete", "TABLE {}", "TABLE {}_wanted":
            self._query(f"DROP {thing.format(self._names)}")

    def want(self, inode: int) -> None:
        self._query(f"INSERT OR IGNORE INTO {self._names}_wanted VALUES (?)", inode)

    def index_names(self, first: Row, limit: int) -> Row | None:
        """Index some entries, from the key `first`. Returns the next key, if there is one."""
        batch = "FROM entries WHERE (parent, name) >= (?, ?) ORDER BY parent, name LIMIT ?"
        self._query(
            f"INSERT OR IGNORE INTO {self._names} SELECT inode, parent, name "
            f"FROM (SELECT * {batch}) WHERE {self._wanted}",
            *first,
            limit,
        )
        return self.key_after(ENTRIES, first, limit)

    def key_after(self, table: Table, first: Row, rows: int) -> Row | None:
        """The key of the entry or extent that is this many rows on from `first`."""
        keys = ", ".join(table.keys)
        sql = f"SELECT {keys} FROM {table.name} WHERE ({keys}) >= ({marks(first)}) ORDER BY {keys}"
        return next(iter(self._query(f"{sql} LIMIT 1 OFFSET ?", *first, rows)), None)

    def entries_with_types(self, first: Row, limit: int) -> list[Row]:
        """Parent, name, inode and type of some entries, then the types of those two inodes."""
        return self._query(
            "SELECT parent, name, inode, type, "
            "(SELECT mode >> 12 FROM inodes WHERE inode = it.parent), "
            "(SELECT mode >> 12 FROM inodes WHERE inode = it.inode) "
            "FROM entries it WHERE (parent, name) >= (?, ?) ORDER BY parent, name LIMIT ?",
            *first,
            limit,
        )

    def doubtful_extents(self, first: Row, limit: int, fills: dict[int, int]) -> set[int]:
        """The inodes of those of the next extents that do not fit their file, their stripe or
        their neighbours. `fills` has the lengths of the stripes that are still in memory.
        """
        batch = (
            "(SELECT * FROM extents WHERE (inode, start) >= (?, ?) "
            "ORDER BY inode, start LIMIT ?) it"
        )
        misfits = self._query(
            f"SELECT inode FROM {batch} WHERE start < 0 OR length <= 0 OR position < 0 "
            f"OR position + length > {_room(fills)} OR inode != {PACKED} AND start + length > "
            "coalesce((SELECT size FROM inodes WHERE inode = it.inode AND mode >> 12 = 8), 0) "
            "OR EXISTS (SELECT 1 FROM extents WHERE inode = it.inode "
            "AND start > it.start AND start < it.start + it.length)",
            *first,
            limit,
        )
        if self._may_overlap():
            return {inode for (inode,) in misfits}
        sharing = self._query(
            f"SELECT it.inode, other.inode FROM {batch} CROSS JOIN extents other "
            f"WHERE other.position >= it.position AND {_SHARES_BYTES}",
            *first,
            limit,
        )
        return {inode for row in misfits + sharing for inode in row}

    def doubtful_retained(self, first: Row, limit: int, fills: dict[int, int]) -> set[int]:
        """The inodes of those of the next retained extents that do not fit their stripe."""
        rows = self._query(
            "SELECT inode FROM (SELECT * FROM retained_extents WHERE (inode, snapshot, start) >= "
            "(?, ?, ?) ORDER BY inode, snapshot, start LIMIT ?) it "
            f"WHERE stripe != ? AND (position < 0 OR position + length > {_room(fills)})",
            *(*first, limit, HOLE),
        )
        return {inode for (inode,) in rows}

    def fits(self, extent: Extent, fills: dict[int, int]) -> bool:
        """Whether its stripe has the bytes that it points to."""
        given = "(SELECT ? AS start, ? AS length, ? AS stripe, ? AS position) it"
        sql = f"SELECT position >= 0 AND position + length <= {_room(fills)} FROM {given}"
        return bool(self._query(sql, *extent)[0][0])

    def last_of_batch(self, first: int, limit: int) -> int:
        """The end of a range of inodes that has about this many rows in each table."""
        ends = [MOST]
        for table in "inodes", "extents", self._names:
            sql = f"SELECT inode FROM {table} WHERE inode >= ? ORDER BY inode LIMIT 1 OFFSET ?"
            ends += [inode for (inode,) in self._query(sql, first, limit)]
        return int(min(ends))

    def doubtful_inodes(self, first: int, last: int) -> list[int]:
        """Those in a range that are directories or of no known type, or whose counts are off."""
        rows = self._query(
            "SELECT inode FROM inodes it WHERE inode BETWEEN ? AND ? AND ("
            "mode >> 12 NOT IN (1, 2, 6, 8, 10, 12) "
            f"OR links != (SELECT count(*) FROM {self._names} WHERE inode = it.inode) "
            "OR allocated != (SELECT total(length) FROM extents WHERE inode = it.inode) "
            "OR mode >> 12 = 10 "
            "AND NOT EXISTS (SELECT 1 FROM attributes WHERE inode = it.inode AND name = x''))",
            first,
            last,
        )
        return [inode for (inode,) in rows]

    def inode(self, number: int) -> Row | None:
        return next(iter(self._query("SELECT * FROM inodes WHERE inode = ?", number)), None)

    def names_of(self, inode: int) -> list[Name]:
        rows = self._query(
            "SELECT parent, name, type, (SELECT mode >> 12 FROM inodes WHERE inode = it.parent) "
            f"FROM {self._names} it JOIN entries USING (parent, name) WHERE it.inode = ?",
            inode,
        )
        return [Name(*row) for row in rows]

    def has_entries(self, directory: int) -> bool:
        return bool(self._query("SELECT 1 FROM entries WHERE parent = ? LIMIT 1", directory))

    def count_subdirectories(self, directory: int) -> int:
        sql = "SELECT count(*) FROM entries WHERE parent = ? AND type = 4"
        return int(self._query(sql, directory)[0][0])

    def has_target(self, inode: int) -> bool:
        return bool(self._query("SELECT 1 FROM attributes WHERE inode = ? AND name = x''", inode))

    def extents_of(self, inode: int) -> list[Row]:
        """Start, length, stripe and position of each, and how far it may reach if it is sealed."""
        return self._query(
            f"SELECT start, length, stripe, position, {_SEALED} "
            "FROM extents it WHERE inode = ? ORDER BY start",
            inode,
        )

    def shared_ranges(self, inode: int) -> list[tuple[int, int]]:
        """Offset and length of the parts of a file whose place in a stripe is also another's.

        In a pool where data has been shared, that is no fault.
        """
        if self._may_overlap():
            return []
        return self._query(
            "SELECT it.start + max(other.position - it.position, 0), "
            "min(it.position + it.length, other.position + other.length) "
            "- max(it.position, other.position) "
            f"FROM extents it CROSS JOIN extents other WHERE it.inode = ? AND {_SHARES_BYTES} "
            "AND other.position + other.length > it.position AND min(it.length, other.length) > 0",
            inode,
        )

    def _may_overlap(self) -> bool:
        return bool(self._query("SELECT 1 FROM settings WHERE name = ? AND value", SHARED.encode()))


def _room(fills: dict[int, int]) -> str:
    """How far the extent `it` may reach from the start of the stripe that it names."""
    cases = "".join(f"WHEN {number:d} THEN {fill:d} " for number, fill in fills.items())
    sealed = f"coalesce({_SEALED}, 0)"
    return f"CASE stripe {cases} ELSE {sealed} END" if fills else sealed

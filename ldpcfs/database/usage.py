"""How much of each segment is in use. These tables are derived, and are not on the disks."""

from .connection import Connection
from .references import References
from .stripes import SegmentRow

_SHARE = "1.0 * live / max(footprint, 1)"


class Usage:
    """`named` has the live bytes under the name of each sealed stripe, and `usage` their total for
    each segment.
    """

    def __init__(self, connection: Connection, references: References) -> None:
        self._query, self._references = connection.query, references
        self._query("CREATE TABLE IF NOT EXISTS capacities (code INTEGER PRIMARY KEY, capacity)")

    def set_capacity(self, code: int, capacity: int) -> None:
        self._query("INSERT OR REPLACE INTO capacities VALUES (?, ?)", code, capacity)

    def count(self, shapes: dict[int, tuple[int, float]]) -> None:
        """Once, given each code's capacity and the share of padding that takes no space."""
        query = self._query
        if query("SELECT 1 FROM sqlite_master WHERE name = 'usage'"):
            return  # The working copy was kept.
        query("CREATE TABLE named (stripe INTEGER PRIMARY KEY, live INTEGER)")
        query(f"INSERT INTO named {self._references.live_bytes_query('stripe >= 0')}")
        query("CREATE TABLE usage (stripe INTEGER PRIMARY KEY, live INTEGER, footprint INTEGER)")
        for code, (capacity, saved) in shapes.items():
            count = f"((length + {capacity - 1:d}) / {capacity:d})"
            query(
                "INSERT INTO usage SELECT stripe, (SELECT total(live) FROM named "
                f"WHERE named.stripe >= stripes.stripe AND named.stripe < stripes.stripe + {count})"
                f", {count} * ? - CAST(({count} * ? - length) * ? AS INTEGER) "
                "FROM stripes WHERE code = ?",
                *(capacity, capacity, saved, code),
            )
        query(f"CREATE INDEX usage_by_share ON usage ({_SHARE})")

    def totals(self) -> tuple[int, int]:
        """Of the live bytes, and of the footprints."""
        ((live, footprint),) = self._query("SELECT total(live), total(footprint) FROM usage")
        return int(live), int(footprint)

    def of(self, segment: int) -> tuple[int, int]:
        """Its live bytes, and its footprint."""
        rows = self._query("SELECT live, footprint FROM usage WHERE stripe = ?", segment)
        return rows[0] if rows else (0, 0)

    def set_footprint(self, segment: int, footprint: int) -> int:
        """Returns by how much it has grown."""
        live, before = self.of(segment)
        self._query("INSERT OR REPLACE INTO usage VALUES (?, ?, ?)", segment, live, footprint)
        return footprint - before

    def recount(self, segment: int, stripe: int, is_new: bool = False) -> int:
        """Returns by how much the live bytes have grown."""
        rows = self._query("SELECT live FROM named WHERE stripe = ?", stripe)
        if live := self._references.live_bytes(stripe):
            self._query("INSERT OR REPLACE INTO named VALUES (?, ?)", stripe, live)
        elif rows:
            self._query("DELETE FROM named WHERE stripe = ?", stripe)
        if growth := live - (rows[0][0] if rows and not is_new else 0):
            self._query("UPDATE usage SET live = live + ? WHERE stripe = ?", growth, segment)
        return int(growth)

    def remove(self, segment: int) -> None:
        self._query("DELETE FROM usage WHERE stripe = ?", segment)

    def dead(self, limit: int) -> list[SegmentRow]:
        sql = f"SELECT stripes.* FROM usage JOIN stripes USING (stripe) WHERE {_SHARE} = 0"
        return list(map(SegmentRow._make, self._query(f"{sql} LIMIT ?", limit)))

    def emptiest(self, limit: int, below: float) -> list[tuple[int, int, int]]:
        """Those in use that fill less than this share of their space: number, live, footprint."""
        sql = f"SELECT * FROM usage WHERE {_SHARE} > 0 AND {_SHARE} < ? ORDER BY {_SHARE} LIMIT ?"
        return self._query(sql, below, limit)

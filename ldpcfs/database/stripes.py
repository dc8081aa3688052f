"""The tables of codes, stripes, damage and tails, and the usage that is derived from them."""

from typing import NamedTuple

from ..format.tables import CODES, DAMAGE, STRIPES, TAILS, Row
from .connection import Connection

_SHARE = "1.0 * live / footprint"

_FURTHEST_LOST = 1 << 20


class StripeRow(NamedTuple):
    number: int
    code: int
    length: int
    salt: int
    incomplete: int
    slots: bytes


class StripeRows:
    def __init__(self, connection: Connection) -> None:
        self._connection, self._query = connection, connection.query

    def codes(self) -> dict[int, bytes]:
        return dict(self._query("SELECT * FROM codes"))

    def put_code(self, number: int, description: bytes) -> None:
        self._connection.put(CODES, (number, description))

    def count_by_code(self) -> dict[int, int]:
        return dict(self._query("SELECT code, count(*) FROM stripes GROUP BY code"))

    def find(self, number: int) -> StripeRow | None:
        rows = self._query("SELECT * FROM stripes WHERE stripe = ?", number)
        return StripeRow(*rows[0]) if rows else None

    def after(self, last: StripeRow | None, limit: int) -> list[StripeRow]:
        return list(map(StripeRow._make, self._connection.rows_after(STRIPES, last, limit)))

    def put(self, row: Row) -> None:
        self._connection.put(STRIPES, row)

    def remove(self, number: int) -> None:
        self._connection.delete(STRIPES, (number,))
        self._connection.delete(DAMAGE, (number,))

    def first_unused(self) -> int:
        """The number after the highest that has a row or a tail, or that an extent names."""
        sql = "SELECT coalesce(max(stripe) + 1, 0) FROM {}"
        first = max(int(self._query(sql.format(table))[0][0]) for table in ("stripes", "tails"))
        # An extent whose stripe was lost must never come to point at another file's bytes.
        ((named,),) = self._query(sql.format("extents WHERE stripe < ?"), first + _FURTHEST_LOST)
        return max(first, int(named))

    def void(self, next_stripe: int) -> list[int]:
        """Those that have tails as well as a row, or no extents and a number not yet given out."""
        rows = self._query(
            "SELECT stripe FROM stripes WHERE stripe IN (SELECT stripe FROM tails) UNION "
            "SELECT stripe FROM stripes WHERE stripe >= ? "
            "AND NOT EXISTS (SELECT 1 FROM extents WHERE extents.stripe = stripes.stripe)",
            next_stripe,
        )
        return [number for (number,) in rows]

    def damage(self, number: int) -> bytes | None:
        rows = self._query("SELECT cells FROM damage WHERE stripe = ?", number)
        return rows[0][0] if rows else None

    def set_damage(self, number: int, cells: bytes | None) -> None:
        if cells == self.damage(number):
            return
        if cells is None:
            self._connection.delete(DAMAGE, (number,))
        else:
            self._connection.put(DAMAGE, (number, cells))

    def damaged(self) -> list[StripeRow]:
        rows = self._query("SELECT stripes.* FROM damage JOIN stripes USING (stripe)")
        return list(map(StripeRow._make, rows))

    def with_tails(self) -> list[tuple[int, int]]:
        """The number and code of each."""
        return self._query("SELECT stripe, min(code) FROM tails GROUP BY stripe")

    def tails(self, number: int) -> list[tuple[int, bytes]]:
        """The position and bytes of each, in order."""
        sql = "SELECT position, data FROM tails WHERE stripe = ? ORDER BY position"
        return self._query(sql, number)

    def put_tail(self, number: int, position: int, code: int, data: bytes) -> None:
        self._connection.put(TAILS, (number, position, code, data))

    def remove_tails(self, number: int, length: int) -> None:
        self._connection.delete(TAILS, (number, 0, length))

    def count_usage(self, shapes: dict[int, tuple[int, float]]) -> tuple[int, int]:
        """Once, given each code's capacity and the share of padding that takes no space.

        Returns the total of the live bytes, and of the footprints.
        """
        query = self._query
        query("CREATE TABLE usage (stripe INTEGER PRIMARY KEY, live INTEGER, footprint INTEGER)")
        for code, (capacity, saved) in shapes.items():
            query(
                "INSERT INTO usage SELECT stripe, (SELECT coalesce(sum(length), 0) FROM extents "
                "WHERE extents.stripe = stripes.stripe), ? - CAST((? - length) * ? AS INTEGER) "
                "FROM stripes WHERE code = ?",
                *(capacity, capacity, saved, code),
            )
        query(f"CREATE INDEX usage_by_share ON usage ({_SHARE})")
        ((live, footprint),) = query("SELECT total(live), total(footprint) FROM usage")
        return int(live), int(footprint)

    def add_usage(self, number: int, footprint: int) -> None:
        self._query("INSERT INTO usage VALUES (?, 0, ?)", number, footprint)

    def counted_live(self, number: int) -> int | None:
        rows = self._query("SELECT live FROM usage WHERE stripe = ?", number)
        return rows[0][0] if rows else None

    def set_live(self, number: int, live: int) -> None:
        self._query("UPDATE usage SET live = ? WHERE stripe = ?", live, number)

    def remove_usage(self, number: int) -> None:
        self._query("DELETE FROM usage WHERE stripe = ?", number)

    def dead(self, limit: int) -> list[tuple[StripeRow, int]]:
        """Those with no live bytes, each with its footprint."""
        sql = f"SELECT stripes.*, footprint FROM usage JOIN stripes USING (stripe) WHERE {_SHARE}"
        return [(StripeRow(*row[:-1]), row[-1]) for row in self._query(f"{sql} = 0 LIMIT ?", limit)]

    def emptiest(self, limit: int, below: float) -> list[tuple[int, int, int]]:
        """Those in use that fill less than this share of their space: number, live, footprint."""
        sql = f"SELECT * FROM usage WHERE {_SHARE} > 0 AND {_SHARE} < ? ORDER BY {_SHARE} LIMIT ?"
        return self._query(sql, below, limit)

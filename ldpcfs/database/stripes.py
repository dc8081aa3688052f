"""The tables of codes, segments, damage and tails."""

from collections.abc import Collection
from typing import NamedTuple

from ..format.names import FIRST_SEGMENT
from ..format.tables import CODES, DAMAGE, FLAWS, HOLES, STRIPES, TAILS, Row
from .connection import Connection

_FURTHEST_LOST = 1 << 20


class SegmentRow(NamedTuple):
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

    def codes_in_use(self) -> list[int]:
        return [code for (code,) in self._query("SELECT DISTINCT code FROM stripes")]

    def placements(self, code: int, capacity: int) -> list[Row]:
        """Slots, incomplete columns and whether of format 1; how many segments and stripes so."""
        return self._query(
            "SELECT slots, incomplete, stripe < ?, count(*), sum((length + ? - 1) / ?) "
            "FROM stripes WHERE code = ? GROUP BY 1, 2, 3",
            *(FIRST_SEGMENT, capacity, capacity, code),
        )

    def at_or_before(self, number: int) -> SegmentRow | None:
        sql = "SELECT * FROM stripes WHERE stripe <= ? ORDER BY stripe DESC LIMIT 1"
        return next(map(SegmentRow._make, self._query(sql, number)), None)

    def starting(self, first: int, limit: int, incomplete: bool = False) -> list[SegmentRow]:
        """In order. With `incomplete`, only those whose own row has such a column."""
        sql = f"SELECT * FROM stripes WHERE stripe >= ? {'AND incomplete != 0' * incomplete}"
        rows = self._query(f"{sql} ORDER BY stripe LIMIT ?", first, limit)
        return list(map(SegmentRow._make, rows))

    def nth(self, index: int) -> int:
        """The number of the segment that has so many before it, or 0."""
        rows = self._query("SELECT stripe FROM stripes ORDER BY stripe LIMIT 1 OFFSET ?", index)
        return int(rows[0][0]) if rows else 0

    def put(self, row: SegmentRow) -> None:
        self._connection.put(STRIPES, row)

    def remove(self, number: int) -> None:
        self._connection.delete(STRIPES, (number,))

    def flaws(self, first: int = 0, end: int = (1 << 63) - 1) -> list[tuple[int, int]]:
        return self._query("SELECT * FROM flaws WHERE stripe >= ? AND stripe < ?", first, end)

    def set_flaws(self, number: int, incomplete: int | None) -> None:
        if incomplete is None:
            self._connection.delete(FLAWS, (number,))
        else:
            self._connection.put(FLAWS, (number, incomplete))

    def holes(self, segment: int) -> int:
        rows = self._query("SELECT stripes FROM holes WHERE segment = ?", segment)
        return int(rows[0][0]) if rows else 0

    def with_holes(self) -> list[int]:
        return [number for (number,) in self._query("SELECT segment FROM holes")]

    def set_holes(self, segment: int, stripes: int) -> None:
        if stripes:
            self._connection.put(HOLES, (segment, stripes))
        elif self.holes(segment):
            self._connection.delete(HOLES, (segment,))

    def first_unused(self, least: int) -> int:
        """Also above every stripe that has a tail, or that an extent names."""
        sql = "SELECT coalesce(max(stripe) + 1, 0) FROM {}"
        first = max(int(self._query(sql.format("tails"))[0][0]), least)
        # An extent whose stripe was lost must never come to point at another file's bytes.
        limit, tables = first + _FURTHEST_LOST, ("extents", "retained_extents")
        named = (self._query(sql.format(f"{it} WHERE stripe < ?"), limit)[0][0] for it in tables)
        return max(first, *map(int, named))

    def void(self, next_stripe: int) -> list[int]:
        """Stripes of format 1 that have tails as well as a row, or no extents and a number not yet
        given out.
        """
        rows = self._query(
            "SELECT stripe FROM stripes WHERE stripe IN (SELECT stripe FROM tails) UNION "
            "SELECT stripe FROM stripes WHERE stripe >= ? "
            "AND NOT EXISTS (SELECT 1 FROM extents WHERE extents.stripe = stripes.stripe)",
            next_stripe,
        )
        return [number for (number,) in rows if number < FIRST_SEGMENT]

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

    def damaged(self, first: int = 0, end: int = (1 << 63) - 1) -> list[int]:
        rows = self._query("SELECT stripe FROM damage WHERE stripe >= ? AND stripe < ?", first, end)
        return [number for (number,) in rows]

    def remove_damage(self, first: int, end: int, among: Collection[int]) -> None:
        for number in self.damaged(first, end):
            if number in among:
                self._connection.delete(DAMAGE, (number,))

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

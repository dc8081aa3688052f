"""The tables of packs and of their waste."""

from ..format.packs import MAX_OFFSET
from ..format.tables import PACKS, WASTE, Row
from .connection import Connection


class PackRows:
    """Pack numbers are negative, so a later pack has a lower one."""

    def __init__(self, connection: Connection) -> None:
        self._connection, self._query = connection, connection.query

    def find(self, number: int) -> Row | None:
        return next(iter(self._query("SELECT * FROM packs WHERE pack = ?", number)), None)

    def put(self, row: Row) -> None:
        self._connection.put(PACKS, row)

    def remove(self, number: int) -> None:
        self._connection.delete(PACKS, (number,))

    def latest(self) -> int | None:
        """The lowest number that has a row, or that an extent names."""
        sql = "SELECT min({0}) FROM {1} WHERE {0} BETWEEN ? AND -1"
        places = ("pack", "packs"), ("stripe", "extents"), ("stripe", "retained_extents")
        found = (self._query(sql.format(*it), -MAX_OFFSET // 2)[0][0] for it in places)
        return min(filter(None, found), default=None)

    def stored_in(self, offset: int, length: int) -> list[int]:
        """Those whose stored blocks may lie in this range."""
        rows = self._query(
            "SELECT pack FROM packs WHERE pack >= ?2 AND pack <= "
            "coalesce((SELECT min(pack) FROM packs WHERE pack >= ?1), ?1)",
            *(~offset, ~(offset + length - 1)),
        )
        return [number for (number,) in rows]

    def numbers(self) -> list[int]:
        return [number for (number,) in self._query("SELECT pack FROM packs")]

    def not_written_with(self, compression: int) -> list[int]:
        """The oldest first."""
        sql = "SELECT pack FROM packs WHERE compression != ? ORDER BY pack DESC"
        return [number for (number,) in self._query(sql, compression)]

    def stripes_of_plain_data(self) -> list[int]:
        """Those that the extents of files and snapshots name without a pack between."""
        sql = "SELECT stripe FROM {} WHERE inode >= 0 AND stripe >= 0"
        both = " UNION ".join(map(sql.format, ("extents", "retained_extents")))
        return [number for (number,) in self._query(f"{both} ORDER BY stripe")]

    def waste(self, number: int) -> tuple[int, int] | None:
        """The stored bytes that rewriting it would save, and all that it has. If it has yet to be
        counted, both are 0.
        """
        return next(
            iter(self._query("SELECT wasted, held FROM waste WHERE pack = ?", number)), None
        )

    def set_waste(self, number: int, waste: tuple[int, int] | None) -> None:
        if waste is None:
            self._connection.delete(WASTE, (number,))
        else:
            self._connection.put(WASTE, (number, *waste))

    def total_waste(self) -> int:
        return int(self._query("SELECT total(wasted) FROM waste")[0][0])

    def uncounted(self) -> set[int]:
        return {number for (number,) in self._query("SELECT pack FROM waste WHERE held = 0")}

    def most_wasteful(self, limit: int) -> list[int]:
        sql = "SELECT pack FROM waste WHERE held > 0 ORDER BY 1.0 * wasted / held DESC LIMIT ?"
        return [number for (number,) in self._query(sql, limit)]

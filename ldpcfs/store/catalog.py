"""The codes and sealed stripes of a pool, and how much of each stripe is still in use.

The caller holds the store's lock.
"""

from collections.abc import Collection

import numpy as np

from ..codecs.code import Code, Mask
from ..errors import PoolError
from ..format.tables import CODES, DAMAGE, STRIPES, TAILS, Row
from ..meta.database import Database
from ..stripes.layout import Layout
from ..stripes.stripe import Stripe, columns_in
from ..support.cache import Cache

_CACHED_CHECKSUMS = 2 << 20


class Catalog:
    def __init__(self, database: Database, pool_seed: int) -> None:
        self._database, self.pool_seed = database, pool_seed
        self._layouts: dict[int, Layout] = {}
        self.current = self.layout(database.setting("code"))
        """The layout of new stripes."""
        self._stripes = Cache(_CACHED_CHECKSUMS // self.current.code.cells, self.load)
        self.touched: set[int] = set()
        """Stripes that have lost an extent since their usage was counted."""
        self.live = self.footprint = 0
        """Totals over sealed stripes: payload in use, and payload that their space could hold."""
        self.first_unused = self._drop_premature()
        """No stripe had this number, or a higher one, when the pool was opened."""
        self._count_usage()

    def layout(self, number: int) -> Layout:
        if number not in self._layouts:
            try:
                ((stored,),) = self._database.query(
                    "SELECT description FROM codes WHERE code = ?", number
                )
                self._layouts[number] = Layout(number, Code.from_bytes(stored))
            except ValueError as error:
                raise PoolError(f"the pool's code {number} cannot be used: {error}") from None
        return self._layouts[number]

    def adopt(self, code: Code) -> None:
        """Use this code for new stripes."""
        self.current = self.layout(register_code(self._database, code))

    def least_tolerance(self) -> int:
        """How many disks the weakest code in use can lose."""
        used = (code for (code,) in self._database.query("SELECT DISTINCT code FROM stripes"))
        return min(layout.code.tolerates for layout in (self.current, *map(self.layout, used)))

    def get(self, number: int) -> Stripe | None:
        return self._stripes[number]

    def load(self, number: int) -> Stripe | None:
        """As `get`, but with no checksums remembered from before."""
        rows = self._database.query("SELECT * FROM stripes WHERE stripe = ?", number)
        return self.from_row(rows[0]) if rows else None

    def from_row(self, row: Row) -> Stripe:
        number, code, length, salt, incomplete, slots = row
        layout = self.layout(code)
        if number < 0 or len(slots) != layout.width or not 0 < length <= layout.capacity:
            raise PoolError(f"the pool's metadata is malformed: stripe {number} has a bad shape")
        columns = columns_in(incomplete, layout.width)
        return Stripe(number, layout, length, salt, columns, slots, self.pool_seed)

    def add(self, stripe: Stripe) -> None:
        """Record a stripe whose chunks are durable. Its copy in the journal is no longer needed."""
        self._database.put(STRIPES, stripe.row())
        self._database.delete(TAILS, (stripe.number, 0, stripe.length))
        self._stripes.put(stripe.number, stripe)
        footprint = stripe.layout.footprint(stripe.length)
        self._database.query("INSERT INTO usage VALUES (?, 0, ?)", stripe.number, footprint)
        self.footprint += footprint
        self._recount(stripe.number)

    def mark(self, number: int, incomplete: Collection[int], damage: Mask | None = None) -> None:
        """Record the columns that are not whole and, if known, exactly which cells they lack."""
        stripe = self.get(number)
        if stripe is None:
            return
        if stripe.incomplete != frozenset(incomplete):
            stripe.incomplete = frozenset(incomplete)
            self._database.put(STRIPES, stripe.row())
        known = self.damage(stripe)
        if damage is None:
            if known is not None:
                self._database.delete(DAMAGE, (number,))
        elif known is None or not np.array_equal(known, damage):
            self._database.put(DAMAGE, (number, np.packbits(damage, bitorder="little").tobytes()))

    def damage(self, stripe: Stripe) -> Mask | None:
        rows = self._database.query("SELECT cells FROM damage WHERE stripe = ?", stripe.number)
        if not rows:
            return None
        bits = np.frombuffer(rows[0][0] + b"\0", np.uint8)
        return np.unpackbits(bits, count=stripe.layout.code.cells, bitorder="little").view(bool)

    def count_touched(self, limit: int) -> bool:
        """Bring up to date the usage of some touched stripes. Returns whether more remain."""
        for _ in range(min(limit, len(self.touched))):
            self._recount(self.touched.pop())
        return bool(self.touched)

    def remove_dead(self, limit: int) -> list[Stripe]:
        """Forget stripes that no extent points to. Their chunks must stay until the next commit."""
        rows = self._database.query(
            "SELECT stripes.*, footprint FROM usage JOIN stripes USING (stripe) "
            "WHERE 1.0 * live / footprint = 0 LIMIT ?",
            limit,
        )
        for number, *_, footprint in rows:
            self._database.delete(STRIPES, (number,))
            self._database.delete(DAMAGE, (number,))
            self._database.query("DELETE FROM usage WHERE stripe = ?", number)
            self._stripes.drop(number)
            self.footprint -= footprint
        return [self.from_row(row[:-1]) for row in rows]

    def emptiest(self, limit: int, below: float) -> list[tuple[int, int, int]]:
        """Stripes in use that fill less than this share of their space: number, live, footprint."""
        return self._database.query(
            "SELECT * FROM usage WHERE 1.0 * live / footprint > 0 AND 1.0 * live / footprint < ? "
            "ORDER BY 1.0 * live / footprint LIMIT ?",
            below,
            limit,
        )

    def live_in(self, number: int) -> int:
        sql = "SELECT coalesce(sum(length), 0) FROM extents WHERE stripe = ?"
        return int(self._database.query(sql, number)[0][0])

    def _recount(self, number: int) -> None:
        if rows := self._database.query("SELECT live FROM usage WHERE stripe = ?", number):
            live = self.live_in(number)
            self._database.query("UPDATE usage SET live = ? WHERE stripe = ?", live, number)
            self.live += live - rows[0][0]

    def _drop_premature(self) -> int:
        """Release 1.0 could commit a stripe's row before the changes that it belongs with, and
        after a crash give its number to new data. No file has ever used such a row.
        """
        database, counter = self._database, self._database.setting("next_stripe")
        ((first_unused,),) = database.query(
            "SELECT max(?, (SELECT coalesce(max(stripe) + 1, 0) FROM stripes), "
            "(SELECT coalesce(max(stripe) + 1, 0) FROM tails))",
            counter,
        )
        for key in database.query(
            "SELECT stripe FROM stripes WHERE stripe IN (SELECT stripe FROM tails) UNION "
            "SELECT stripe FROM stripes WHERE stripe >= ? "
            "AND NOT EXISTS (SELECT 1 FROM extents WHERE extents.stripe = stripes.stripe)",
            counter,
        ):
            database.delete(STRIPES, key)
            database.delete(DAMAGE, key)
        return int(first_unused)

    def _count_usage(self) -> None:
        query = self._database.query
        query("CREATE TABLE usage (stripe INTEGER PRIMARY KEY, live INTEGER, footprint INTEGER)")
        for (code,) in query("SELECT DISTINCT code FROM stripes"):
            layout = self.layout(code)
            query(
                "INSERT INTO usage SELECT stripe, (SELECT coalesce(sum(length), 0) FROM extents "
                "WHERE extents.stripe = stripes.stripe), ? - CAST((? - length) * ? AS INTEGER) "
                "FROM stripes WHERE code = ?",
                layout.capacity,
                layout.capacity,
                layout.padding_saves,
                code,
            )
        query("CREATE INDEX usage_by_share ON usage (1.0 * live / footprint)")
        self.live, self.footprint = map(
            int, query("SELECT total(live), total(footprint) FROM usage")[0]
        )


def register_code(database: Database, code: Code) -> int:
    """Store the code, and make it the one for new stripes."""
    number = number_of(database, code)
    database.put(CODES, (number, code.to_bytes()))
    database.set("code", number)
    return number


def number_of(database: Database, code: Code) -> int:
    """The number that the code has in this pool, or else the one that it would get."""
    known, stored = database.query("SELECT * FROM codes"), code.to_bytes()
    same = (number for number, other in known if Code.from_bytes(other).to_bytes() == stored)
    return int(next(same, max((number for number, _ in known), default=0) + 1))

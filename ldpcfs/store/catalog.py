"""The codes and sealed stripes of a pool, and how much of each stripe is still in use.

The caller holds the store's lock.
"""

from collections.abc import Collection

import numpy as np

from ..codecs.code import Code, Mask
from ..database.database import Database
from ..database.stripes import StripeRow
from ..stripes.layout import Layout
from ..stripes.stripe import Stripe, columns_in
from ..support.cache import Cache
from ..support.errors import PoolError

_CACHED_CHECKSUMS = 2 << 20


class Catalog:
    def __init__(self, database: Database, pool_seed: int) -> None:
        self._database, self.pool_seed = database, pool_seed
        self._rows = database.stripes
        self._layouts: dict[int, Layout] = {}
        self.current = self.layout(database.settings.get("code"))
        """The layout of new stripes."""
        self._stripes = Cache(_CACHED_CHECKSUMS // self.current.code.cells, self.load)
        self.touched: set[int] = set()
        """Stripes that have lost an extent since their usage was counted."""
        self.first_unused = self._drop_premature()
        """No stripe had this number, or a higher one, when the pool was opened."""
        used = map(self.layout, self._rows.count_by_code())
        shapes = {layout.number: (layout.capacity, layout.padding_saves) for layout in used}
        self.live, self.footprint = self._rows.count_usage(shapes)
        """Totals over sealed stripes: payload in use, and payload that their space could hold."""

    def layout(self, number: int) -> Layout:
        if number not in self._layouts:
            try:
                stored = self._rows.codes().get(number, b"")
                self._layouts[number] = Layout(number, Code.from_bytes(stored))
            except ValueError as error:
                raise PoolError(f"the pool's code {number} cannot be used: {error}") from None
        return self._layouts[number]

    def adopt(self, code: Code) -> None:
        """Use this code for new stripes."""
        self.current = self.layout(register_code(self._database, code))

    def least_tolerance(self) -> int:
        """How many disks the weakest code in use can lose."""
        used = self._rows.count_by_code()
        return min(layout.code.tolerates for layout in (self.current, *map(self.layout, used)))

    def get(self, number: int) -> Stripe | None:
        return self._stripes[number]

    def load(self, number: int) -> Stripe | None:
        """As `get`, but with no checksums remembered from before."""
        row = self._rows.find(number)
        return self._from_row(row) if row else None

    def _from_row(self, row: StripeRow) -> Stripe:
        number, code, length, salt, incomplete, slots = row
        layout = self.layout(code)
        if number < 0 or len(slots) != layout.width or not 0 < length <= layout.capacity:
            raise PoolError(f"the pool's metadata is malformed: stripe {number} has a bad shape")
        columns = columns_in(incomplete, layout.width)
        return Stripe(number, layout, length, salt, columns, slots, self.pool_seed)

    def add(self, stripe: Stripe) -> None:
        """Record a stripe whose chunks are durable. Its copy in the journal is no longer needed."""
        self._rows.put(stripe.row())
        self._rows.remove_tails(stripe.number, stripe.length)
        self._stripes.put(stripe.number, stripe)
        footprint = stripe.layout.footprint(stripe.length)
        self._rows.add_usage(stripe.number, footprint)
        self.footprint += footprint
        self._recount(stripe.number)

    def mark(self, number: int, incomplete: Collection[int], damage: Mask | None = None) -> None:
        """Record the columns that are not whole and, if known, exactly which cells they lack."""
        stripe = self.get(number)
        if stripe is None:
            return
        if stripe.incomplete != frozenset(incomplete):
            stripe.incomplete = frozenset(incomplete)
            self._rows.put(stripe.row())
        cells = None if damage is None else np.packbits(damage, bitorder="little").tobytes()
        self._rows.set_damage(number, cells)

    def damage(self, stripe: Stripe) -> Mask | None:
        if (cells := self._rows.damage(stripe.number)) is None:
            return None
        bits = np.frombuffer(cells + b"\0", np.uint8)
        return np.unpackbits(bits, count=stripe.layout.code.cells, bitorder="little").view(bool)

    def count_touched(self, limit: int) -> bool:
        """Bring up to date the usage of some touched stripes. Returns whether more remain."""
        for _ in range(min(limit, len(self.touched))):
            self._recount(self.touched.pop())
        return bool(self.touched)

    def remove_dead(self, limit: int) -> list[Stripe]:
        """Forget stripes that no extent points to. Their chunks must stay until the next commit."""
        dead = self._rows.dead(limit)
        for row, footprint in dead:
            self._rows.remove(row.number)
            self._rows.remove_usage(row.number)
            self._stripes.drop(row.number)
            self.footprint -= footprint
        return [self._from_row(row) for row, _ in dead]

    def live_in(self, number: int) -> int:
        return self._database.extents.bytes_in_stripe(number)

    def _recount(self, number: int) -> None:
        if (counted := self._rows.counted_live(number)) is not None:
            live = self.live_in(number)
            self._rows.set_live(number, live)
            self.live += live - counted

    def _drop_premature(self) -> int:
        """Release 1.0 could commit a stripe's row before the changes that it belongs with, and
        after a crash give its number to new data. No file has ever used such a row.
        """
        counter = self._database.settings.get("next_stripe")
        first_unused = max(counter, self._rows.first_unused())
        for number in self._rows.void(counter):
            self._rows.remove(number)
        return first_unused


def register_code(database: Database, code: Code) -> int:
    """Store the code, and make it the one for new stripes."""
    number = number_of(database, code)
    database.stripes.put_code(number, code.to_bytes())
    database.settings.set("code", number)
    return number


def number_of(database: Database, code: Code) -> int:
    """The number that the code has in this pool, or else the one that it would get."""
    known, stored = database.stripes.codes(), code.to_bytes()
    same = (
        number for number, other in known.items() if Code.from_bytes(other).to_bytes() == stored
    )
    return next(same, max(known, default=0) + 1)

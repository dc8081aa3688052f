"""How much of each pack is still in use. The caller holds the store's lock."""

from collections.abc import Iterable, Iterator
from itertools import groupby

from ..database.database import Database
from ..database.references import Reference
from ..format.packs import MAX_OFFSET, PACKED, Pack
from .catalog import Catalog
from .packs import Packs

Run = tuple[int, int]
"""A start and an end, in a pack or under a stripe's name."""

_NEGLIGIBLE = 16
"""A block is left as it is while no more than one part in this many is dead."""


class PackUsage:
    """A dead block is freed at once. One that is partly dead is waste until it is rewritten.

    Counting all packs would slow every mount, so the counts are stored. A commit that changes a
    pack's extents and not its count says so.
    """

    def __init__(self, database: Database, catalog: Catalog, packs: Packs) -> None:
        self._database, self._catalog, self._packs = database, catalog, packs
        self._rows = database.packs
        self._uncounted = self._rows.uncounted()
        self.wasted = self._rows.total_waste()
        """The stored bytes that rewriting would save."""

    def before_commit(self) -> None:
        self._database.extents.settle()
        touched, packs = self._catalog.touched, self._catalog.touched_packs
        packs.update(number for number in touched if number < 0)
        touched -= packs
        for number in packs - self._uncounted:
            self._record(number, (0, 0))
        self._uncounted |= packs
        packs.clear()
        self._packs.flush()

    def count_one(self) -> bool:
        """Of the packs that have lost an extent. Returns whether there was one."""
        if not (waiting := self._catalog.touched_packs or self._uncounted):
            return False
        number = waiting.pop()
        self._uncounted.discard(number)
        if self._packs.is_open(number):
            self._packs.flush()
        wasted = held = 0
        if pack := self._packs.get(number):
            live = self._live_by_block(pack)
            for is_live, run in groupby(range(pack.count), lambda index: live[index] > 0):
                if not is_live and (dead := list(run)):
                    self._packs.free(pack, range(dead[0], dead[-1] + 1))
            held = sum(_stored(pack, index) for index in range(pack.count) if live[index])
            wasted = sum(saving for _, saving in _wasteful(pack, live))
        self._record(number, (wasted, held) if wasted else None)
        return True

    def wasteful_runs(self, number: int) -> tuple[list[Run], int]:
        """The live bytes of the blocks that are worth rewriting, and what that would save."""
        if (pack := self._packs.get(number)) is None:
            return [], 0
        savings = dict(_wasteful(pack, self._live_by_block(pack)))
        runs = (run for index, run in self._by_block(pack) if index in savings)
        return merged(runs), sum(savings.values())

    def live_runs(self, stripe: int, low: int = 0, high: int = MAX_OFFSET) -> list[Run]:
        """The bytes that files and snapshots have in a pack, or under a stripe's name."""
        found = self._database.references.overlapping(stripe, low, high - low)
        runs = ((it.position, it.position + it.length) for it in found if it.owner[0] >= 0)
        return merged((max(start, low), min(end, high)) for start, end in runs if start < end)

    def depending_on(self, offset: int, length: int) -> Iterator[Reference]:
        """The parts of extents that lie in the blocks with bytes in this range of `PACKED`."""
        for pack in filter(None, map(self._packs.get, self._rows.stored_in(offset, length))):
            if blocks := pack.blocks_stored_in(offset, length):
                low, high = pack.starts[blocks.start], pack.starts[blocks.stop]
                for it in self._database.references.overlapping(pack.number, low, high - low):
                    skipped = max(low - it.position, 0)
                    size = min(it.length, high - it.position) - skipped
                    start, position = it.start + skipped, it.position + skipped
                    yield it._replace(start=start, length=size, position=position)

    def unstored(self, number: int) -> list[Run]:
        """The ranges of `PACKED` that live blocks of a pack need, and that are holes."""
        if (pack := self._packs.get(number)) is None:
            return []
        blocks = (pack.blocks_under(start, end - start) for start, end in self.live_runs(number))
        holes = []
        for start, end in merged(
            (pack.offsets[it.start], pack.offsets[it.stop]) for it in blocks if it
        ):
            for first, length, _, _ in [
                *self._packs.hidden.covering(PACKED, start, end),
                (end, 0, 0, 0),
            ]:
                holes += [(start, first)] if start < first else []
                start = first + length
        return holes

    def _by_block(self, pack: Pack) -> Iterator[tuple[int, Run]]:
        for start, end in self.live_runs(pack.number):
            for index in pack.blocks_under(start, end - start):
                yield index, (max(start, pack.starts[index]), min(end, pack.starts[index + 1]))

    def _live_by_block(self, pack: Pack) -> list[int]:
        live = [0] * pack.count
        for index, (start, end) in self._by_block(pack):
            live[index] += end - start
        return live

    def _record(self, number: int, waste: tuple[int, int] | None) -> None:
        if (old := self._rows.waste(number)) != waste:
            self.wasted += (waste[0] if waste else 0) - (old[0] if old else 0)
            self._rows.set_waste(number, waste)


def merged(runs: Iterable[Run]) -> list[Run]:
    result: list[Run] = []
    for start, end in sorted(runs):
        if result and start <= result[-1][1]:
            start, reached = result.pop()
            end = max(end, reached)
        result.append((start, end))
    return result


def _stored(pack: Pack, index: int) -> int:
    return pack.offsets[index + 1] - pack.offsets[index]


def _wasteful(pack: Pack, live: list[int]) -> Iterator[tuple[int, int]]:
    """The index of each block that is worth rewriting, and the bytes that this would save."""
    for index, used in enumerate(live):
        size = pack.starts[index + 1] - pack.starts[index]
        if used and _NEGLIGIBLE * (size - used) > size:
            yield index, _stored(pack, index) * (size - used) // size

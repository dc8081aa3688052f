"""Plans for whole lost columns of a Blaum-Roth code, which suit the processor's cache.

The general planner's schedules visit the rows in no order, so that each load comes from memory.
These go down the stripe once, and then work in the lost columns alone.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import combinations, pairwise

import numpy as np

from ..code import Cells, Mask
from . import tile_kernel
from .blaum_roth import BlaumRoth
from .elimination import Graph, eliminate
from .kernel import MOST_SOURCES
from .plan import Plan
from .schedules import NOTHING, Steps, in_turn, joined

TILED_FROM = 4
"""From so many lost columns, the tile kernel is faster than a schedule."""


class LostColumns:
    """The columns with an erased cell. There must be two or more, and no more than the layers."""

    def __init__(self, code: BlaumRoth, graph: Graph, erased: Mask, zero: Mask) -> None:
        self._code, self._graph, self._erased, self._zero = code, graph, erased, zero
        self._lost = code.lost_columns(erased)

    def planning(self) -> Callable[[Mask], Plan] | None:
        """The way that measured fastest for this pattern. It takes the wanted cells.

        None for two columns of a narrow stripe: one chain of checks peels those, in fewer steps.
        """
        if len(self._lost) >= TILED_FROM:
            return self.in_tiles
        if len(self._lost) == 2 and len(self._code.slopes) <= MOST_SOURCES + 1:
            return None
        steps = self.in_one_sweep() or self.by_elimination()
        return partial(Plan.of, steps, determined=np.ones_like(self._erased), zero=self._zero)

    def in_one_sweep(self) -> Steps | None:
        """The syndromes, from those the inactivated cells, and then one zigzag, if there is any."""
        code, erased, count = self._code, self._erased, len(self._lost)
        if not (zigzag := code.zigzag(erased)):
            return None
        *_, equations, pinned, recipes = eliminate(*self._graph, erased, *zigzag)
        order, solver = (it[zigzag[1] >= 0] for it in zigzag[:2])
        unknown = code.checks(np.where(erased[code.cells], code.cells, NOTHING), count)

        # For each check, a bit for each pinned cell whose value includes its syndrome.
        shares, passed_on = np.zeros(len(unknown), int), np.zeros(len(erased) + 1, int)
        for number, check in enumerate(equations):
            shares[check] = sum((int(it[0]) >> number & 1) << bit for bit, it in enumerate(recipes))
            passed_on[unknown[check]] ^= shares[check]
        for cell, check in zip(order[::-1], solver[::-1], strict=True):
            shares[check] = passed_on[cell]
            passed_on[unknown[check]] ^= shares[check]
        # The syndromes of any two layers XOR to zero, so their commonest share can be left out.
        layer_of = np.delete(np.arange(count).repeat(code.prime), code.prime - 1)
        for both in (np.isin(layer_of, pair) for pair in combinations(range(count), 2)):
            shares[both] ^= np.bincount(shares[both]).argmax()
        kinds = np.unique(shares[shares > 0])
        is_part = kinds >> np.arange(len(pinned))[:, None] & 1

        temporaries = len(erased) + np.arange(len(unknown) + 1 + len(kinds), dtype=np.int32)
        syndromes, (unused,), totals = np.split(temporaries, [len(unknown), len(unknown) + 1])
        syndromes[solver] = order
        # The first layer lacks its last check.
        layers = np.split(np.insert(syndromes, code.prime - 1, unused), count)
        return joined(
            *self._syndromes(layers, erased),
            _xor(totals, np.where(shares == kinds[:, None], syndromes, NOTHING)),
            _xor(pinned, np.where(is_part, totals, NOTHING)),
            _xor(order, unknown[solver]),
        )

    def by_elimination(self) -> Steps:
        """In place: each term of a syndrome starts in the cell that it will become."""
        code, erased = self._code, self._erased
        # Parity has the least slopes. Coming first, it is solved last, so a read can leave it out.
        lost = self._lost[::-1]
        slopes, columns = code.slopes[lost].tolist(), code.cells[lost]
        temporaries = len(erased) + np.arange(columns.size).reshape(columns.shape)
        slots = np.where((columns != NOTHING) & erased[columns], columns, temporaries)
        layers = [np.roll(it, sum(slopes[:number])) for number, it in enumerate(slots)]
        parts = list(self._syndromes(layers, self._whole()))
        last = len(layers) - 1
        for column, slope in enumerate(slopes[: last - 1]):
            aligned = [np.roll(it, -layer * slope) for layer, it in enumerate(layers[column:])]
            tables = [np.column_stack((it, it, before)) for before, it in pairwise(aligned)]
            parts.append(in_turn(*reversed(tables)))
        for column in reversed(range(last)):
            for other in range(column + 1, last + 1):
                rows = (np.arange(code.prime) * (slopes[other] - slopes[column]) - 1) % code.prime
                layers[other] = np.roll(layers[other], -slopes[column])
                walk = [it[rows] for it in layers]
                # The first division also does the last round of the loop above.
                dividend = [walk[other], walk[column]] if column == last - 1 else [walk[other]]
                start, table = _divide(walk[other], np.column_stack(dividend), column == 0)
                # The last one also takes all the quotients out of the column's own layer.
                total = np.column_stack((walk[column], *reversed(walk[column:])))
                parts += start, in_turn(table, total) if other == last else in_turn(table)
        return joined(*parts)

    def in_tiles(self, wanted: Mask) -> Plan:
        code, lost = self._code, self._lost
        reads = ~self._whole() & ~self._zero
        known = np.where(reads[code.cells], code.cells, NOTHING)
        others = [it for it in range(len(known)) if it not in lost]
        others += lost[: len(others) % 2]  # The kernel takes pairs; this one is all zero.
        writes = wanted & self._erased
        outputs = np.where(writes[code.cells], code.cells, NOTHING)[lost]
        return Plan(
            reads | wanted & ~writes & ~self._zero,
            np.zeros_like(wanted),
            writes,
            tile_kernel.cost(len(others), len(lost), code.prime),
            partial(
                tile_kernel.run, known[others], code.slopes[others], outputs, code.slopes[lost]
            ),
        )

    def _whole(self) -> Mask:
        """All their cells, erased or not."""
        whole = np.zeros_like(self._erased)
        whole[self._code.cells[self._lost, :-1]] = True
        return whole

    def _syndromes(self, into: Sequence[Cells], unknown: Mask) -> Iterator[Steps]:
        """Set each layer's slots to the XOR of the known cells in its checks.

        Columns of like slope are taken together. Skewed by their middle slope, the layers pass
        over a cell at nearly the same time, and so find it in the cache.
        """
        code = self._code
        known = np.where((unknown | self._zero)[code.cells], NOTHING, code.cells)
        columns = [it for it in np.argsort(code.slopes) if (known[it] != NOTHING).any()] or [0]
        bands = np.array_split(columns, math.ceil(len(columns) / (MOST_SOURCES - 1)))
        for number, band in enumerate(bands):
            skew, tables = code.slopes[band[len(band) // 2]], []
            for layer, slots in enumerate(into):
                so_far = [slots] if number else []
                table = np.column_stack((slots, *so_far, code.layer(known, layer)[:, band]))
                tables.append(np.roll(table, -layer * skew, axis=0))
            yield in_turn(*tables)


def _divide(quotient: Cells, dividend: Cells, is_column: bool) -> tuple[Steps, Cells]:
    """The step that sets the last row, and a table for the walk that starts there.

    There are two quotients, each the complement of the other. A column is the one whose last row
    is zero. Any other is still to be divided again, so it is the one whose terms XOR to zero.
    """
    start = np.sort(dividend[:0] if is_column else dividend[2::2], axis=None)
    table = np.column_stack((quotient, np.roll(quotient, 1), dividend))
    table[0, 1], table[0, 2:] = quotient[0], NOTHING
    return _xor(quotient[:1], start[None]), table


def _xor(targets: Cells, sources: Cells) -> Steps:
    return in_turn(np.column_stack((targets, sources)))

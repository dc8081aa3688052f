"""Shorter ways to recover whole columns of a Blaum-Roth code than the general planner finds.

Read a column as a polynomial modulo x^p - 1, with a term for each row. Layer a of the checks then
says that the columns, each times x^(a * slope), add up to zero: a Vandermonde system.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..code import Cells, Code, Mask
from .schedules import NOTHING, Builder, Steps

_MOST_INACTIVATED = 128


@dataclass(frozen=True, eq=False)
class BlaumRoth:
    """`cells[column, row]` is a cell's number. The last row, which is zero, is `NOTHING`."""

    cells: Cells
    slopes: Cells
    layers: int

    @classmethod
    def of(cls, code: Code) -> "BlaumRoth | None":
        """None unless the code's checks are exactly those that its slopes would give."""
        slopes, prime = code.parameters.get("slopes"), len(code.columns[0]) + 1
        if not (
            isinstance(slopes, list)
            and all(type(slope) is int and 0 <= slope < prime for slope in slopes)
            and len(set(slopes)) == len(slopes) == code.width
            and all(prime % divisor for divisor in range(2, max(prime, 3)))
            and all(len(column) == prime - 1 for column in code.columns)
            and code.cells == code.width * (prime - 1)
            and len(code.checks) == code.tolerates * prime - 1
        ):
            return None
        cells = np.array([[*column, NOTHING] for column in code.columns], np.int32)
        found = cls(cells, np.array(slopes, np.int32), code.tolerates)
        table = np.concatenate([found._layer(cells, layer) for layer in range(found.layers)])
        checks = ([cell for cell in row if cell != NOTHING] for row in table.tolist())
        return found if list(filter(None, checks)) == list(map(list, code.checks)) else None

    @property
    def prime(self) -> int:
        return int(self.cells.shape[1])

    def lost_columns(self, erased: Mask) -> list[int]:
        """Those with an erased cell, by falling slope."""
        columns = np.flatnonzero(erased[self.cells[:, :-1]].any(axis=1)).tolist()
        return sorted(columns, key=lambda column: -self.slopes[column])

    def zigzag(self, erased: Mask) -> tuple[Cells, Cells, Cells] | None:
        """What `elimination.peel` returns, but in one pass down the rows. None if that is costly.

        The a-th lost column is solved by layer a. Each column runs ahead of the next by just so
        much that a check's other cells come before the one that it solves. Only the rows where
        the pass begins are inactivated: about the sum of the distances between the slopes.
        """
        lost, prime = self.lost_columns(erased), self.prime
        slopes, layers = self.slopes[lost], np.arange(len(lost))
        if sum(high - low for high, low in combinations(slopes.tolist(), 2)) > _MOST_INACTIVATED:
            return None
        gaps = slopes[:-1] - slopes[1:]
        leads = np.append(0, np.cumsum(layers[:-1] * gaps))
        first_rows = np.append(0, np.cumsum(layers[:0:-1] * gaps))
        first_checks = (first_rows + np.outer(layers, slopes)).max(axis=1)
        rows = first_rows[:, None] + np.arange(prime)
        checks = rows + (layers * slopes)[:, None]
        inactive = checks < first_checks[:, None]
        # Begin where the most of those rows are the zero row.
        shift = np.bincount((prime - 1 - rows[inactive]) % prime, minlength=1).argmax()
        cells = np.take_along_axis(self.cells[lost], (rows + shift) % prime, axis=1)
        # The first layer lacks its last check, which would hold only the zero row.
        solvers = (checks + shift) % prime + np.maximum(layers * prime - 1, 0)[:, None]
        solvers[inactive] = -1
        times = (rows - leads[:, None]) * len(lost) - layers[:, None]
        solved = (cells != NOTHING) & erased[cells]
        sequence = np.argsort(times[solved])
        order, solver = cells[solved][sequence], solvers[solved][sequence].astype(np.int32)
        return order, solver, np.setdiff1d(np.arange(len(lost) * prime - 1, dtype=np.int32), solver)

    def vandermonde(self, erased: Mask, zero: Mask) -> Steps:
        """Björck and Pereyra's elimination, whose cost does not depend on the slopes."""
        lost, builder = self.lost_columns(erased), Builder(len(erased))
        slopes = self.slopes[lost].tolist()
        known = np.where(zero[self.cells], NOTHING, self.cells)
        known[lost] = NOTHING
        outputs = np.where(erased[self.cells], self.cells, NOTHING)[lost]

        # Skewed by the middle slope, the layers pass over a data cell at nearly the same time.
        skew = int(np.median(np.delete(self.slopes, lost)))
        layers = [np.roll(self._layer(known, a), -a * skew, axis=0) for a in range(len(lost))]
        sums = _skewed(builder.add(np.stack(layers, axis=1)).T, skew)
        for column, slope in enumerate(slopes[:-1]):
            # Adding to each layer the one before it, times x^slope, takes the column out of it.
            aligned = _skewed(sums[column:], -slope)[::-1].T
            aligned[:, :-1] = builder.add(np.stack((aligned[:, :-1], aligned[:, 1:]), axis=2))
            sums[column:] = _skewed(aligned.T[::-1], slope)
        for column in reversed(range(len(lost))):
            into = outputs if column == 0 else np.full_like(outputs, NOTHING)
            for other in range(column + 1, len(lost)):
                pair = slopes[column], slopes[other]
                sums[other] = _divide(builder, sums[other], *pair, into[other], column == 0)
            if column == 0 or column + 1 < len(lost):
                sums[column] = builder.add(sums[column:].T, into[column])
        return builder.steps()

    def _layer(self, cells: Cells, layer: int) -> Cells:
        """A row for each check."""
        rows = (np.arange(self.prime)[:, None] - layer * self.slopes) % self.prime
        return cells[np.arange(len(cells)), rows]


def _skewed(polynomials: Cells, slope: int) -> Cells:
    """The a-th of them times x^(a * slope)."""
    return np.array([np.roll(terms, a * slope) for a, terms in enumerate(polynomials)])


def _divide(builder: Builder, terms: Cells, a: int, b: int, into: Cells, is_column: bool) -> Cells:
    """Divide by x^a + x^b. Each term of the quotient follows from the one b - a rows before.

    There are two quotients, each the complement of the other. A column is the one whose last row
    is zero. Any other is still to be divided again, so it is the one whose terms XOR to zero.
    """
    prime = len(terms)
    rows = (prime - 1 + (b - a) * np.arange(prime)) % prime
    increments = terms[(rows[1:] + a) % prime]
    quotient = np.full(prime, NOTHING, np.int32)
    if not is_column:
        quotient[-1:] = builder.add(increments[None, 1::2])
    quotient[rows[1:]] = builder.accumulate(quotient[-1], increments, into[rows[1:]])
    return quotient

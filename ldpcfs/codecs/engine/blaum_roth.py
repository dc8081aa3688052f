"""The algebra of a Blaum-Roth code, by which whole lost columns are recovered quickly.

Read a column as a polynomial modulo x^p - 1, with a term for each row. Layer a of the checks then
says that the columns, each times x^(a * slope), add up to zero. The sum over the known columns
alone is the layer's syndrome, and the lost columns are the unknowns of a Vandermonde system.

Björck and Pereyra's elimination solves that in two rounds. Adding to each layer the one before it,
times x^slope, takes a column out of it; this is repeated until the last layer has one column left.
Going back, each layer is divided by x^a + x^b for the slope a of every column that was taken out
of it, b being its own. A term of such a quotient follows from the one b - a rows before.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ..code import Cells, Code, Mask
from .schedules import NOTHING

_MOST_INACTIVATED = 6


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
        table = found.checks(cells, found.layers).tolist()
        checks = [[cell for cell in row if cell != NOTHING] for row in table]
        return found if checks == list(map(list, code.checks)) else None

    @property
    def prime(self) -> int:
        return int(self.cells.shape[1])

    def lost_columns(self, erased: Mask) -> list[int]:
        """Those with an erased cell, by falling slope."""
        columns = np.flatnonzero(erased[self.cells[:, :-1]].any(axis=1)).tolist()
        return sorted(columns, key=lambda column: -self.slopes[column])

    def zigzag(self, erased: Mask) -> tuple[Cells, Cells, Cells] | None:
        """What `elimination.peel` returns, but in one pass down the rows.

        The a-th lost column is solved by layer a. Each column runs ahead of the next by just so
        much that a check's other cells come before the one that it solves. Only the rows where
        the pass begins are inactivated: at most the sum of the distances between the slopes. None
        unless that is small, as it is for the parity columns of a code with three.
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

    def layer(self, cells: Cells, layer: int) -> Cells:
        """A table like `self.cells`, rearranged to have a row for each check of the layer."""
        rows = (np.arange(self.prime)[:, None] - layer * self.slopes) % self.prime
        return cells[np.arange(len(cells)), rows]

    def checks(self, cells: Cells, layers: int) -> Cells:
        """The same for the first layers together, with the checks numbered as in the code."""
        table = np.concatenate([self.layer(cells, layer) for layer in range(layers)])
        return np.delete(table, self.prime - 1, axis=0)

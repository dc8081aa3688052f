"""The description of a code: all that the planner and the store need to know about it."""

import json
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

Cells = NDArray[np.int32]
Mask = NDArray[np.bool_]

CELL_BYTES = 4096
MAX_CELLS = 1 << 16
MAX_COLUMNS = 64
MAX_DESCRIPTION_BYTES = 1 << 23


@dataclass(frozen=True, eq=False)
class Code:
    """A binary linear code over cells numbered from 0.

    Cells below `data_cells` hold the payload, in order. `columns[j][i]` is the cell stored in row
    i of column j; a cell in no column is not stored. The cells of each check XOR to zero.

    A code with locality names each cell's sub-block in `sub_blocks`. `ladders[m]` then lists the
    growing sets of sub-blocks that a read of sub-block m tries before the whole stripe.
    """

    name: str
    tolerates: int
    data_cells: int
    cells: int
    columns: Sequence[Sequence[int]]
    checks: Sequence[Sequence[int]]
    sub_blocks: Sequence[int] = ()
    ladders: Sequence[Sequence[Sequence[int]]] = ()
    parameters: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # The compiled planner and kernel do not check bounds, and descriptions come from disks.
        _require(isinstance(self.name, str) and isinstance(self.parameters, dict), "name")
        _require(_within([self.cells, self.data_cells], MAX_CELLS + 1), "size")
        _require(0 < self.data_cells <= self.cells, "size")
        _require(len(self.checks) <= MAX_CELLS and self.width <= MAX_COLUMNS, "size")
        _require(_within([self.tolerates], self.width), "guarantee")
        stored = list(chain.from_iterable(self.columns))
        _require(_within(stored, self.cells) and len(set(stored)) == len(stored), "columns")
        _require(all(len(column) for column in self.columns), "columns")
        _require(_within(chain.from_iterable(self.checks), self.cells), "checks")
        _require(all(0 < len(check) == len(set(check)) for check in self.checks), "checks")
        _require(len(self.sub_blocks) == (self.cells if self.ladders else 0), "sub-blocks")
        rungs = chain.from_iterable(chain.from_iterable(self.ladders))
        _require(_within(chain(self.sub_blocks, rungs), len(self.ladders)), "sub-blocks")

    @property
    def width(self) -> int:
        return len(self.columns)

    @property
    def rate(self) -> float:
        """The share of stored cells that is payload."""
        return self.data_cells / sum(map(len, self.columns))

    @cached_property
    def column_of(self) -> Cells:
        """Each cell's column, or -1 if it is not stored."""
        column_of = np.full(self.cells, -1, np.int32)
        for number, column in enumerate(self.columns):
            column_of[list(column)] = number
        return column_of

    def erased_by(self, lost_columns: Iterable[int]) -> Mask:
        """The cells that cannot be read once these columns are gone."""
        return np.isin(self.column_of, [-1, *lost_columns])

    def to_bytes(self) -> bytes:
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return zlib.compress(json.dumps(fields, separators=(",", ":")).encode())

    @classmethod
    def from_bytes(cls, stored: bytes) -> "Code":
        """Raises ValueError unless `stored` is a well-formed description."""
        try:
            text = zlib.decompressobj().decompress(stored, MAX_DESCRIPTION_BYTES)
            return cls(**json.loads(text))
        except (zlib.error, TypeError, RecursionError) as error:
            raise ValueError(f"malformed code description: {error}") from None


def number_cells(
    name: str,
    tolerates: int,
    data: Sequence[Any],
    columns: Sequence[Sequence[Any]],
    checks: Sequence[Sequence[Any]],
    *,
    sub_blocks: dict[Any, int] | None = None,
    ladders: Sequence[Sequence[Sequence[int]]] = (),
    parameters: dict[str, Any] | None = None,
) -> Code:
    """Build a code from cells named by any hashable value, such as (row, column)."""
    names = dict.fromkeys(chain(data, chain.from_iterable(columns), chain.from_iterable(checks)))
    number = {cell: index for index, cell in enumerate(names)}
    return Code(
        name,
        tolerates,
        len(data),
        len(number),
        [[number[cell] for cell in column] for column in columns],
        [[number[cell] for cell in check] for check in checks if check],
        [sub_blocks[cell] for cell in names] if sub_blocks else (),
        ladders,
        parameters or {},
    )


def _within(values: Iterable[int], limit: int) -> bool:
    return all(type(value) is int and 0 <= value < limit for value in values)


def _require(condition: bool, what: str) -> None:
    if not condition:
        raise ValueError(f"malformed code description: bad {what}")

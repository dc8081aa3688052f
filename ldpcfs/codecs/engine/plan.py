"""A plan: what to read, and the computation that then gives the wanted cells."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..code import Mask
from . import elimination, kernel
from .blocks import BLOCK_BYTES
from .schedules import Steps, cost_of


@dataclass(frozen=True, eq=False)
class Plan:
    """Computes wanted cells from the cells in `reads`. Those in `lost` cannot be computed.

    `writes` may include erased cells that were not wanted, which are left holding intermediate
    values. `cost` is how many cells are loaded and stored.
    """

    reads: Mask
    lost: Mask
    writes: Mask
    cost: int
    compute: Callable[[NDArray[np.uint8]], None]

    @classmethod
    def of(cls, steps: Steps, wanted: Mask, determined: Mask, zero: Mask) -> "Plan":
        """Only the steps, and the reads, that the wanted cells need."""
        targets, starts, sources, needs, slots = elimination.prune(*steps, wanted & determined)
        writes = np.zeros(slots, bool)
        writes[targets] = True
        return cls(
            needs & ~zero,
            wanted & ~determined,
            writes[: len(wanted)],
            cost_of((targets, starts, sources)),
            partial(kernel.run, targets, starts, sources, slots),
        )

    def run(self, cells: NDArray[np.uint8]) -> None:
        """Compute in place; `cells` has one row for each cell."""
        count, size = cells.shape
        assert count == len(self.reads) and size % BLOCK_BYTES == 0
        assert cells.dtype == np.uint8 and cells.flags.c_contiguous
        self.compute(cells)

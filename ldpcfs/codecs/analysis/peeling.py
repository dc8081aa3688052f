"""Peeling alone, the papers' decoder, on bare graphs."""

from collections.abc import Sequence

import numpy as np

from ..code import Code, Mask
from ..engine import elimination
from ..engine.planner import Planner


class Peeler:
    def __init__(self, checks: Sequence[Sequence[int]], cells: int) -> None:
        self._planner = Planner(Code("graph", 0, cells, cells, [range(cells)], checks))
        self._active = np.ones(len(checks), bool)

    def clears(self, erased: Mask) -> bool:
        graph = self._planner
        _, solver, _ = elimination.peel(
            graph.check_starts,
            graph.check_cells,
            graph.cell_starts,
            graph.cell_checks,
            self._active,
            erased,
        )
        return bool(np.count_nonzero(solver >= 0) == np.count_nonzero(erased))

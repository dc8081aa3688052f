"""Ram and Cassuto's SC-LDPCL protographs under local, semi-global and global decoding."""

from collections.abc import Callable

import numpy as np

from ..catalog import ShapeError, whole_number
from ..codes.constructions.coupling import couple
from .arguments import MAX_TRIALS, probability
from .coupled_evolution import evolve
from .density_evolution import Floats
from .tracking import tracked

_THRESHOLD_BITS = 14
_MOST_EDGES = 10_000


class CoupledEnsemble:
    """An (l, r, t) protograph. The options are those of the `scldpcl` codec.

    Sub-blocks count from 0. Semi-global decoding takes `steps` outwards from the target, and
    decodes the helpers that it finds one at a time, farthest first.
    """

    def __init__(
        self,
        cell_degree: int,
        check_degree: int,
        *,
        coupling: int | None = None,
        sub_blocks: int | None = None,
        memory: int | None = None,
        partition: str | None = None,
        grid: int | None = None,
        schedule: str | None = None,
    ) -> None:
        layers = whole_number("the cell degree", cell_degree, 2, 16)
        columns = whole_number("the check degree", check_degree, layers + 1, 64)
        options = coupling, sub_blocks, memory, partition, grid, schedule
        self._layout = couple(layers, columns, *options, extremes=True)
        self._delays = np.array(self._layout.delays)
        if self.sub_blocks * self._delays.size > _MOST_EDGES:
            raise ShapeError(f"degrees times sub-blocks must be {_MOST_EDGES} or less")

    @property
    def sub_blocks(self) -> int:
        return self._layout.sub_blocks

    @property
    def rate(self) -> float:
        """The design rate, after the checks that termination adds."""
        blocks = range(self.sub_blocks)
        checks = sum(len({m + d for m in blocks for d in row}) for row in self._layout.delays)
        return 1 - checks / (self.sub_blocks * len(self._layout.delays[0]))

    def global_threshold(self) -> float:
        return self._threshold(
            lambda damage: evolve(self._unread(), self._delays, damage, 0, self.sub_blocks)
        )

    def local_thresholds(self) -> list[float]:
        """The threshold of each sub-block alone."""
        # Sub-blocks that are a whole memory away from both ends are all alike.
        memory = self._layout.memory
        blocks = range(self.sub_blocks)
        alike = [memory if memory <= m < len(blocks) - memory else m for m in blocks]
        found = {block: self.semi_global_threshold(block, 0) for block in set(alike)}
        return [found[block] for block in alike]

    def helpers(self, target: int, steps: int) -> list[int]:
        """The helper sub-blocks, in the order that they are decoded."""
        whole_number("target", target, 0, self.sub_blocks - 1)
        return self._layout.window(target, whole_number("steps", steps, 0, self.sub_blocks))[:-1]

    def semi_global_threshold(self, target: int, steps: int) -> float:
        order = [*self.helpers(target, steps), target]
        return self._threshold(lambda damage: self._decodes(order, damage))

    def work_saved(self, target: int, steps: int) -> float:
        """The share of the edges of global decoding that this leaves idle: equation (19).

        A helper has no use for a check that it shares with a sub-block decoded after it.
        """
        order = [*self.helpers(target, steps), target]
        busy = 0
        for turn, block in enumerate(order):
            later = set(order[turn + 1 :])
            for row in self._layout.delays:
                busy += sum(later.isdisjoint(block + own - d for d in set(row)) for own in row)
        return 1 - busy / (self.sub_blocks * self._delays.size)

    def success(
        self, target: int, steps: int, low: float, high: float, *, trials: int = 1000, seed: int = 0
    ) -> float:
        """The chance to decode the target when each sub-block's damage is uniform in this range."""
        if probability("damage", low) > probability("damage", high):
            raise ShapeError(f"the range of damage runs backwards, from {low} to {high}")
        order = [*self.helpers(target, steps), target]
        random = np.random.default_rng(seed)
        draws = range(whole_number("trials", trials, 1, MAX_TRIALS))
        damages = (random.uniform(low, high, self.sub_blocks) for _ in tracked(draws, "draw"))
        return sum(self._decodes(order, damage) for damage in damages) / trials

    def _unread(self) -> Floats:
        return np.ones((self.sub_blocks, *self._delays.shape))

    def _decodes(self, order: list[int], damage: Floats) -> bool:
        messages = self._unread()
        for block in order:
            cleared: bool = evolve(messages, self._delays, damage, block, block + 1)
        return cleared

    def _threshold(self, decodes: Callable[[Floats], bool]) -> float:
        low = 0.0
        for bit in tracked(range(1, _THRESHOLD_BITS + 1), "bit of a threshold"):
            low += 0.5**bit * decodes(np.full(self.sub_blocks, low + 0.5**bit))
        return low

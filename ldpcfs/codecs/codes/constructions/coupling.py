"""How Ram and Cassuto's Constructions 1 and 2 join sub-blocks, and which help decode which."""

from dataclasses import dataclass

from ...catalog import ShapeError, one_of, whole_number

SCHEDULES = ("vertical", "cross", "diamond")
PARTITIONS = ("split", "pairs")
MAX_SUB_BLOCKS = 144


@dataclass(frozen=True)
class Coupling:
    """Column j of sub-block m is in the check of layer a at position m + `delays[a][j]`.

    The first layers are local: all their delays are zero. `grid` is 0 for a chain.
    """

    delays: tuple[tuple[int, ...], ...]
    sub_blocks: int
    coupling: int
    memory: int
    grid: int = 0
    schedule: str = "diamond"

    def distance(self, target: int, block: int) -> int | None:
        """How far out `block` lies among the helpers of `target`; None if it never helps."""
        if not self.grid:
            return abs(block - target)
        down = abs(block // self.grid - target // self.grid)
        across = abs(block % self.grid - target % self.grid)
        helps = {"vertical": not across, "cross": not (down and across), "diamond": True}
        return down + across if helps[self.schedule] else None

    def window(self, target: int, steps: int) -> list[int]:
        """The target and its helpers in decoding order: farthest first, the target last.

        A step along a chain is as long as the memory, since a check helps only when it is whole.
        """
        reach = steps * (1 if self.grid else self.memory)
        distances = {
            block: distance
            for block in range(self.sub_blocks)
            if (distance := self.distance(target, block)) is not None and distance <= reach
        }
        return sorted(distances, key=lambda block: -distances[block])

    def windows(self, target: int) -> list[list[int]]:
        """The window of 0, 1, 2, ... steps, for as long as it grows."""
        windows = [[target]]
        while len(wider := self.window(target, len(windows))) > len(windows[-1]):
            windows.append(wider)
        return windows


def couple(
    layers: int,
    columns: int,
    coupling: object = None,
    sub_blocks: object = None,
    memory: object = None,
    partition: object = None,
    grid: object = None,
    schedule: object = None,
    *,
    extremes: bool = False,
) -> Coupling:
    """Check the options and fill in those that are None. Raises ShapeError.

    `extremes` admits no coupling at all, and so much that a sub-block cannot be decoded alone.
    """
    if grid is not None:
        if memory is not None or partition is not None:
            raise ShapeError("a grid sets its own memory and partition; leave them out")
        return _grid(layers, columns, coupling, sub_blocks, grid, schedule)
    if schedule is not None:
        raise ShapeError("a schedule needs a grid")
    depth = whole_number("memory", 1 if memory is None else memory, 1, columns)
    pairs = one_of("partition", "split" if partition is None else partition, PARTITIONS) == "pairs"
    least, most = (0, layers - 1) if extremes else (1, layers - 2)
    usual = depth if pairs else 1
    coupled = whole_number("coupling", usual if coupling is None else coupling, least, most)
    blocks = whole_number("sub_blocks", 8 if sub_blocks is None else sub_blocks, 2, MAX_SUB_BLOCKS)
    if pairs and depth != coupled:
        raise ShapeError("partition pairs needs memory equal to coupling")
    if depth >= blocks:
        raise ShapeError(f"memory {depth} needs more than {depth} sub-blocks")
    delays = [(0,) * columns] * (layers - coupled)
    for layer in range(1, coupled + 1):
        cut = layer * (columns // (coupled + 1))
        rest = range(columns - cut)
        if pairs:  # Example 12: the check joins two sub-blocks, `layer` apart
            late = [layer] * len(rest)
        elif share := len(rest) // depth:  # Example 13; with memory 1, Construction 1
            late = [min(index // share + 1, depth) for index in rest]
        else:
            raise ShapeError(
                f"{columns} columns with coupling {coupled} cannot fill memory {depth}"
            )
        delays.append((0,) * cut + tuple(late))
    return Coupling(tuple(delays), blocks, coupled, depth)


def _grid(
    layers: int, columns: int, coupling: object, sub_blocks: object, grid: object, schedule: object
) -> Coupling:
    """Example 14: one layer joins neighbours in a row, another neighbours in a column."""
    side = whole_number("grid", grid, 3, int(MAX_SUB_BLOCKS**0.5))
    if layers < 4:
        raise ShapeError("a grid needs parity 4 or more: two local layers and two that couple")
    if coupling not in (None, 2) or sub_blocks not in (None, side * side):
        raise ShapeError(f"a grid of side {side} has coupling 2 and {side * side} sub-blocks")
    across = tuple(int(columns // 4 <= column < 3 * columns // 4) for column in range(columns))
    down = tuple(side * (column < columns // 2) for column in range(columns))
    order = one_of("schedule", "diamond" if schedule is None else schedule, SCHEDULES)
    local = ((0,) * columns,) * (layers - 2)
    return Coupling((*local, across, down), side * side, 2, side, side, order)

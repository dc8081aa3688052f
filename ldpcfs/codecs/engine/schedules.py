"""Writing and rearranging XOR schedules, whose form `elimination` describes."""

import numpy as np
from numpy.typing import NDArray

from ..code import Cells

Steps = tuple[Cells, Cells, Cells]
"""The targets, starts and sources."""

NOTHING = -1


def starts_of(counts: NDArray[np.integer]) -> Cells:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)


class Builder:
    """Adds steps by the array. As a source `NOTHING` is zero, and as a target a new temporary."""

    def __init__(self, cells: int) -> None:
        self._slots = cells
        self._parts: list[Steps] = []

    def add(self, sources: Cells, into: Cells | int = NOTHING) -> Cells:
        """A step for each row along the last axis. Returns their targets."""
        targets = self._allot(np.broadcast_to(into, sources.shape[:-1]))
        present = sources != NOTHING
        self._parts.append((targets.ravel(), present.sum(axis=-1).ravel(), sources[present]))
        return targets

    def accumulate(self, first: int, increments: Cells, into: Cells) -> Cells:
        """The running XOR of the increments, on top of `first`."""
        targets = self._allot(into)
        return self.add(np.stack((increments, np.append(first, targets[:-1])), axis=1), targets)

    def steps(self) -> Steps:
        targets, counts, sources = map(np.concatenate, zip(*self._parts, strict=True))
        return targets.astype(np.int32), starts_of(counts), sources.astype(np.int32)

    def _allot(self, into: Cells) -> Cells:
        targets = np.array(into, np.int32)
        count = int(np.count_nonzero(into == NOTHING))
        targets[into == NOTHING] = self._slots + np.arange(count)
        self._slots += count
        return targets


def staged(steps: Steps, cells: int) -> Steps:
    """The same computation on temporaries alone, so that each cell is touched just once.

    An input is copied to a temporary before its first use. A result is copied to its cell at once,
    or stored there directly if no step reads it.
    """
    targets, starts, sources = steps
    count, counts = len(targets), np.diff(starts)
    numbers = np.arange(count)
    readers = np.repeat(numbers, counts)

    # Step s sets temporary s. A source is then the last step before its reader that set its slot.
    writes = np.sort(targets.astype(np.int64) * count + numbers)
    before = np.searchsorted(writes, sources.astype(np.int64) * count + readers) - 1
    slots, values = np.divmod(writes[before], count)
    is_input = (before < 0) | (slots != sources)
    inputs, first_use, which = np.unique(sources[is_input], return_index=True, return_inverse=True)
    values[is_input] = count + which

    slots, writers = np.divmod(writes, count)
    results = writers[(slots < cells) & (slots != np.append(slots[1:], NOTHING))]
    is_read = np.isin(results, values)
    direct, copied = results[~is_read], results[is_read]
    temporaries = cells + np.arange(count + len(inputs))
    temporaries[direct] = targets[direct]

    # The old steps, the copies in and the copies out, to be merged by time.
    new_targets = np.concatenate((temporaries, targets[copied]))
    new_sources = np.concatenate((cells + values, inputs, cells + copied))
    new_counts = np.concatenate((counts, np.ones(len(inputs) + len(copied), np.int32)))
    times = np.concatenate((3 * numbers + 1, 3 * readers[is_input][first_use], 3 * copied + 2))
    order = np.argsort(times, kind="stable")
    edges = np.argsort(np.repeat(times, new_counts), kind="stable")
    return (
        new_targets[order].astype(np.int32),
        starts_of(new_counts[order]),
        new_sources[edges].astype(np.int32),
    )

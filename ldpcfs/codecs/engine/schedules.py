"""Writing XOR schedules, whose form `elimination` describes."""

import numpy as np
from numpy.typing import NDArray

from ..code import Cells

Steps = tuple[Cells, Cells, Cells]
"""The targets, starts and sources."""

NOTHING = -1
"""In a table of slots, a source that is zero."""


def starts_of(counts: NDArray[np.integer]) -> Cells:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)


def cost_of(steps: Steps) -> int:
    """How many cells are loaded and stored."""
    return len(steps[0]) + len(steps[2])


def in_turn(*tables: Cells) -> Steps:
    """A table has a row for each step: its target, then its sources.

    The first step of each table comes first, then the second of each, and so on.
    """
    rows = np.full((len(tables[0]), len(tables), max(it.shape[1] for it in tables)), NOTHING)
    for number, table in enumerate(tables):
        rows[:, number, : table.shape[1]] = table
    targets, sources = rows[:, :, 0].ravel(), rows[:, :, 1:]
    present = sources != NOTHING
    starts = starts_of(present.sum(axis=2).ravel())
    return targets.astype(np.int32), starts, sources[present].astype(np.int32)


def joined(*parts: Steps) -> Steps:
    targets, starts, sources = zip(*parts, strict=True)
    counts = np.concatenate([np.diff(it) for it in starts])
    return np.concatenate(targets), starts_of(counts), np.concatenate(sources)

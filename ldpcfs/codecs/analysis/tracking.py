"""How far a long calculation has got, for whoever cares to watch."""

from collections.abc import Collection, Iterator
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")


class Tracker:
    """It may be read from another thread."""

    def __init__(self) -> None:
        self.loops: list[tuple[str, int, int]] = []
        """What each loop counts, how many it has done, and of how many; the outermost is first."""


tracker: ContextVar[Tracker | None] = ContextVar("tracker", default=None)


def tracked(items: Collection[Item], noun: str) -> Iterator[Item]:
    watching = tracker.get() or Tracker()
    outer = watching.loops
    try:
        for done, item in enumerate(items):
            watching.loops = [*outer, (noun, done, len(items))]
            yield item
    finally:
        watching.loops = outer

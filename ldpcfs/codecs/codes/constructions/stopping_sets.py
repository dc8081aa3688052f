"""Enumerating stopping sets: sets of nodes of which no check holds exactly one."""

from collections.abc import Iterator, Sequence
from functools import reduce
from operator import or_


class SearchTooLongError(ValueError):
    """The search used up its steps."""


class StoppingSets:
    """A search of one graph, given the checks of each node. Sets are integers, a bit a member.

    A node that lists a check more than twice is taken never to be freed by that check.
    """

    def __init__(self, checks_of: Sequence[Sequence[int]], steps: int) -> None:
        self.steps = steps
        self._touches = [sum(1 << check for check in set(checks)) for checks in checks_of]
        self._jams = [
            sum(1 << check for check in set(checks) if checks.count(check) > 2)
            for checks in checks_of
        ]
        self._members = [0] * (max(map(max, checks_of)) + 1)
        for node, checks in enumerate(checks_of):
            for check in checks:
                self._members[check] |= 1 << node
        self._widest = max(touched.bit_count() for touched in self._touches)

    def holding(self, root: int, size: int) -> Iterator[tuple[int, ...]]:
        """Each connected stopping set of `size` nodes whose lowest node is `root`, once."""
        return self._extend((root,), self._touches[root], self._jams[root], (2 << root) - 1, size)

    def _extend(
        self, chosen: tuple[int, ...], touched: int, shared: int, barred: int, size: int
    ) -> Iterator[tuple[int, ...]]:
        lone = touched & ~shared
        left = size - len(chosen)
        if not left:
            yield from () if lone else (chosen,)
            return
        self.steps -= 1
        if self.steps < 0:
            raise SearchTooLongError(f"there are too many sets of {size} to search")
        # A check with one member needs a second. With no such check, any neighbour may join.
        options = (self._members[check] & ~barred for check in _bits(lone or touched))
        candidates = min(options, key=int.bit_count) if lone else reduce(or_, options)
        for node in _bits(candidates):
            barred |= 1 << node
            now_touched = touched | self._touches[node]
            now_shared = shared | (touched & self._touches[node]) | self._jams[node]
            if (now_touched & ~now_shared).bit_count() <= (left - 1) * self._widest:
                yield from self._extend((*chosen, node), now_touched, now_shared, barred, size)


def _bits(members: int) -> Iterator[int]:
    while members:
        lowest = members & -members
        yield lowest.bit_length() - 1
        members ^= lowest

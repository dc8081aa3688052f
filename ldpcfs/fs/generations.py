"""Generation numbers, which tell a file from an earlier one that had its inode number.

A number is given out twice only when a crash has undone the creation of its first file. So all the
inodes that one owner of the pool makes can share a generation, which is committed with the first.
"""

import secrets
from bisect import bisect_right

from ..database.namespace import Namespace


class Generations:
    def __init__(self, namespace: Namespace, first_new: int) -> None:
        self._namespace = namespace
        by_first = {0: 0}
        for first, value in namespace.generations().items():
            if 0 <= first < first_new:
                by_first[first] = value % (1 << 32)
        by_first[first_new] = secrets.randbits(32)
        self._firsts = sorted(by_first)
        self._values = [by_first[first] for first in self._firsts]
        self._saved = False

    def of(self, number: int) -> int:
        return self._values[bisect_right(self._firsts, number) - 1]

    def save(self, next_number: int) -> None:
        """In a transaction, before a commit."""
        if not self._saved and next_number > self._firsts[-1]:
            self._namespace.add_generation(self._firsts[-1], self._values[-1])
            self._saved = True

"""Generation numbers, which tell a file from an earlier one that had its inode number.

A number is given out twice only when a crash has undone the creation of its first file. So all the
inodes that one owner of the pool makes can share a generation, which is committed with the first.
"""

import secrets
from bisect import bisect_right

from ..meta.database import Database

_PREFIX = "generation:"


class Generations:
    def __init__(self, database: Database, first_new: int) -> None:
        self._database = database
        by_first = {0: 0}
        for name, value in database.query("SELECT name, value FROM settings"):
            before, _, first = name.partition(_PREFIX.encode())
            if not before and first.isdigit() and len(first) < 20 and int(first) < first_new:
                by_first[int(first)] = value % (1 << 32)
        by_first[first_new] = secrets.randbits(32)
        self._firsts = sorted(by_first)
        self._values = [by_first[first] for first in self._firsts]
        self._saved = False

    def of(self, number: int) -> int:
        return self._values[bisect_right(self._firsts, number) - 1]

    def save(self, next_number: int) -> None:
        """Under the lock, before a commit."""
        if not self._saved and next_number > self._firsts[-1]:
            self._database.set(f"{_PREFIX}{self._firsts[-1]}", self._values[-1])
            self._saved = True

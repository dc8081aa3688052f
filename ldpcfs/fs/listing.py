"""Reading a directory in pieces, with nothing remembered between them.

A cookie is a place in the listing. It depends only on the entry before it, so it holds while others
come and go, and after a remount. Entries are in the order of their inodes, which is also the order
in which their data was written, and an entry's cookie is its inode's number. Only where one inode
has several names in the directory do the cookies of all but the last carry a hash of the name too.
"""

from bisect import bisect_right

from xxhash import xxh3_64_intdigest

from ..database.namespace import Namespace

Row = tuple[int, bytes, int]
"""An entry's cookie, name and inode."""

DOTS = 2
"""The cookies up to this are those of `.` and `..`."""
_HASHED = 1 << 62
_SHARED_BITS = 56
"""The inode's number takes what it needs of these, and leaves the rest to the hash."""


class Listing:
    """The caller is in a transaction."""

    def __init__(self, namespace: Namespace) -> None:
        self._namespace = namespace
        self._latest: tuple[object, list[Row]] = None, []
        """Thousands of links to one file are not sorted again for each piece."""

    def after(self, directory: int, cookie: int, count: int, version: int) -> list[Row]:
        """Up to `count` entries, and none only at the end. `version` changes when any name does."""
        number = max(cookie - DOTS, 0)
        if cookie >= _HASHED:
            width = min((cookie - _HASHED) >> _SHARED_BITS, _SHARED_BITS)
            number = cookie % (1 << _SHARED_BITS) >> (_SHARED_BITS - width)
            hashed = self._links(directory, number, version)
            first = bisect_right(hashed, cookie, key=lambda row: row[0])
            if first < len(hashed):
                return _finished(hashed, first, count)
        found = self._namespace.entries_by_inode(directory, number, count + 1)
        rows: list[Row] = []
        for index, (number, name) in enumerate(found[:count], 1):
            if index < len(found) and found[index][0] == number:
                links = self._links(directory, number, version)
                return rows + _finished(links, 0, count - len(rows))
            rows.append((number + DOTS, name, number))
        return rows

    def _links(self, directory: int, number: int, version: int) -> list[Row]:
        if self._latest[0] != (directory, number, version):
            width = min(number.bit_length(), _SHARED_BITS)
            spare = _SHARED_BITS - width
            base = _HASHED | width << _SHARED_BITS | number << spare
            rows = [
                (base | xxh3_64_intdigest(name) % (1 << spare), name, number)
                for name in self._namespace.names_in(directory, number)
            ]
            self._latest = (directory, number, version), sorted(rows)
        return self._latest[1]


def _finished(links: list[Row], first: int, count: int) -> list[Row]:
    rows = links[first : first + count]
    if first + count >= len(links):
        _, name, number = rows[-1]
        rows[-1] = number + DOTS, name, number
    return rows

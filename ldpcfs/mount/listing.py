"""An open directory."""

import stat
from collections.abc import Iterator

from ..pool import Pool

_AT_ONCE = 160


class Listing:
    """A cookie stands for a name, so entries that come and go never make a reader skip another."""

    def __init__(self, pool: Pool, number: int) -> None:
        self._pool, self._number = pool, number
        self._names = [b"", b"", b""]

    def after(self, cookie: int) -> Iterator[tuple[bytes, int, int, int]]:
        """Yields the name, inode, file type and cookie of the entries that follow a cookie."""
        pool = self._pool
        if cookie < 2:
            with pool.store.lock:
                directory = pool.inodes.get(self._number)
                pool.files.accessed(directory)
            del self._names[3:]
            dots = (
                (b".", directory.number, stat.S_IFDIR, 1),
                (b"..", directory.device, stat.S_IFDIR, 2),
            )
            yield from dots[cookie:]
        if not 0 <= cookie < len(self._names):
            return
        name = self._names[cookie]
        while rows := pool.tree.list(self._number, name, _AT_ONCE):
            for name, number, kind in rows:
                self._names.append(name)
                yield name, number, kind << 12, len(self._names) - 1

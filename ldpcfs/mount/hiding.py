"""Renames, some of which are libfuse's way of unlinking a file that is open.

It renames such a file to `.fuse_hidden…`, and unlinks that name at the last close. We unlink at
once, and remember the name only so that libfuse can go on using it.

libfuse looks its new name up and renames to it within one request, whereas a user's rename to such
a name takes two. The caller's context is filled afresh for each request, so a mark left in its
`umask`, which renames do not use, tells the two apart.
"""

import threading
from typing import Any

from ..pool import Pool
from .coherence import Entry

PREFIX = b".fuse_hidden"
_PROBED, _HIDDEN = 0xF001, 0xF002


class Hiding:
    """The caller holds the store's lock."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._request = threading.local()
        self.numbers: dict[bytes, int] = {}

    def probed(self, context: Any) -> None:
        """Such a name was looked up, and is absent."""
        context.umask = _PROBED

    def rename(self, context: Any, old: Entry, new: Entry, flags: int) -> tuple[int, int]:
        """Returns the inode that left `old`, and the one that was at `new`; 0 for none."""
        tree, fence = self._pool.tree, self._pool.store.fence
        if context.umask == _PROBED and new[1].startswith(PREFIX):
            # If this makes way for a rename, a crash must not find the name missing.
            fence.hold(context.pid)
            number = self._request.hidden = tree.remove(*old)
            if number in self._pool.inodes.open_counts:
                self.numbers[new[1]] = number
            context.umask = _HIDDEN
            return number, 0
        fence.release(context.pid)
        moved, other = tree.find(*old), tree.find(*new)
        if context.umask == _HIDDEN and moved == self._request.hidden:
            tree.link(moved, *new)  # Renaming one link of a file onto another must change nothing.
        else:
            tree.rename(old, new, flags)
        return moved, other

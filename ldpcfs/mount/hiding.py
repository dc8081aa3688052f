"""Files that are unlinked while open.

libfuse renames such a file to `.fuse_hidden…`, and unlinks that name at the last close. We unlink
at once, and remember the name only so that libfuse can go on using it.
"""

from typing import Any

PREFIX = b".fuse_hidden"
_MARK = 0xF00D


class Hiding:
    def __init__(self) -> None:
        self.numbers: dict[bytes, int] = {}

    def probed(self, context: Any) -> None:
        """Called when such a name is looked up and is absent.

        libfuse looks its new name up and renames to it within one request, whereas a user's rename
        to the same name takes two. The context is filled afresh for each request, so a mark in it
        tells them apart.
        """
        context.umask = _MARK

    def is_hiding(self, context: Any, name: bytes) -> bool:
        marked = context.umask == _MARK
        context.umask = 0
        return bool(marked) and name.startswith(PREFIX)

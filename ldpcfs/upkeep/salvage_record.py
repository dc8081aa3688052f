"""What a salvage has written, so that a later run can tell it from anything else, and keep it.

Each line has two digests: of the copy as the destination shows it, and of what it was copied from.
A line that says `durable` vouches for those since the last that says `begun`.
"""

import contextlib
import os
import stat
import time
from collections.abc import Sequence
from typing import BinaryIO

from xxhash import xxh3_128_hexdigest

from ..disks.linux import sync_filesystem
from ..fs.inodes import Inode
from .losses import Range

_SYNC_SECONDS = 30


def source_digest(inode: Inode, gaps: Sequence[Range] = ()) -> bytes:
    facts = inode.number, inode.size, inode.mtime, inode.ctime, [tuple(map(int, it)) for it in gaps]
    return xxh3_128_hexdigest(repr(facts).encode()).encode()


class Record:
    def __init__(self, path: str) -> None:
        self._path, self._synced_at = path, time.monotonic()
        self._file: BinaryIO | None = None
        self._sources: dict[bytes, bytes] = {}
        self._durable: set[bytes] = set()
        with contextlib.suppress(FileNotFoundError), open(path, "rb", opener=_no_link) as file:
            recent: list[bytes] = []
            for words in map(bytes.split, file):
                if len(words) == 2:
                    self._sources[words[0]] = words[1]
                    self._durable.discard(words[0])
                    recent.append(words[0])
                    continue
                if words == [b"durable"]:
                    self._durable.update(recent)
                recent = []

    def source_of(self, path: bytes, found: os.stat_result) -> bytes | None:
        """None unless an earlier run wrote this, and nobody has changed it since."""
        return self._sources.get(_copy_digest(path, found))

    def is_durable(self, path: bytes, found: os.stat_result) -> bool:
        return _copy_digest(path, found) in self._durable

    def add(self, path: bytes, written: os.stat_result, source: bytes) -> None:
        if not self._file:
            self._file = open(self._path, "ab", buffering=0, opener=_no_link)  # noqa: SIM115
            self._file.write(b"\nbegun\n")
        self._file.write(b"%s %s\n" % (_copy_digest(path, written), source))

    def sync_if_due(self) -> None:
        """Call it only when every file that was added has its name."""
        if time.monotonic() > self._synced_at + _SYNC_SECONDS:
            self.sync()

    def sync(self) -> None:
        if self._file:
            sync_filesystem(os.path.dirname(self._path))
            self._file.write(b"durable\n")
        self._synced_at = time.monotonic()

    def close(self) -> None:
        if self._file:
            self._file.close()

    def delete(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(self._path)


def _copy_digest(path: bytes, found: os.stat_result) -> bytes:
    facts = path, stat.S_IFMT(found.st_mode), found.st_size, found.st_mtime_ns
    return xxh3_128_hexdigest(repr(facts).encode()).encode()


def _no_link(path: str, flags: int) -> int:
    return os.open(path, flags | os.O_NOFOLLOW, 0o600)

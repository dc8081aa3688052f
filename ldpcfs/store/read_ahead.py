"""Telling streams from random reads, and how far ahead of each to read."""

import threading
from collections import deque
from dataclasses import dataclass

_STREAMS = 16
_SLACK_BYTES = 2 << 20
"""The kernel sends a stream's requests several at a time, so they come a little out of order."""
_PROOF_BYTES = 1 << 20
"""Away from the start of a file, reads are a stream once they have covered this much."""
_GROWTH = 8
_WINDOW_STRIPES = 24
"""It is topped up when half is left, so each drive gets runs of 12 chunks."""
_WINDOW_BYTES = 512 << 20


@dataclass
class _Stream:
    inode: int
    first: int
    reached: int
    misses: int
    covered: int = 0
    requested: int = 0
    is_cold: bool = False


class Streams:
    def __init__(self) -> None:
        self._streams: deque[_Stream] = deque(maxlen=_STREAMS)
        self._lock = threading.Lock()

    def note(
        self, inode: int, start: int, end: int, misses: tuple[int, int], capacity: int
    ) -> tuple[int, int] | None:
        """After a large read: the start and length of what should now be read ahead, if any.

        `misses` counts those of the page cache, before and after it. Nothing is read ahead of a
        stream that has met none.
        """
        with self._lock:
            for stream in self._streams:
                if stream.inode == inode and abs(start - stream.reached) <= _SLACK_BYTES:
                    break
            else:
                self._streams.appendleft(stream := _Stream(inode, start, start, misses[0]))
            stream.reached, stream.covered = max(stream.reached, end), stream.covered + end - start
            stream.is_cold |= misses[1] != stream.misses
            if not stream.is_cold or (stream.first and stream.covered <= _PROOF_BYTES):
                return None
            widest = min(_WINDOW_STRIPES * capacity, _WINDOW_BYTES)
            window = min(capacity + _GROWTH * stream.covered, widest)
            if stream.requested - stream.reached > window // 2:
                return None
            start, stream.requested = max(stream.requested, stream.reached), stream.reached + window
            return start, stream.requested - start

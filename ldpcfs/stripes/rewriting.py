"""Writing what a repair has decoded into one disk's file of a segment."""

from collections import deque
from collections.abc import Callable
from typing import Any

from ..disks.base import Buffer
from ..disks.deadlines import Calls, call
from ..disks.managed import ManagedDisk
from ..disks.scheduler import in_background

Pieces = list[tuple[int, Buffer]]
"""Each is an offset in the file, and the bytes that belong there."""

ATTEMPTS = 3
"""At a file that meets bad sectors. A later one finds the file there, and so writes around them."""
_UNDER_WAY = 4
_GATHERED_BYTES = 8 << 20


class Rewriter:
    """Nothing is durable before `wait` has returned no error.

    A file that is absent is written as its stripes come, and synced once. In one that exists, only
    bad blocks are written, so a crash or a later failure can cost nothing that was readable.
    """

    def __init__(self, disk: ManagedDisk, name: str, is_absent: bool) -> None:
        self._disk, self._name, self._is_absent = disk, name, is_absent
        self._streams = is_absent and disk.appends
        self._gathered: Pieces = []
        self._calls: deque[Calls[None, None]] = deque()
        self._is_begun = False
        self._error: OSError | None = None

    def add(self, pieces: Pieces) -> None:
        if self._streams:
            self._start(self._disk.fill, pieces, not self._is_begun)
        else:
            # Copies, since a piece of a stripe would keep all of it in memory.
            self._gathered += [(offset, bytes(data)) for offset, data in pieces]
            if self._disk.appends and sum(len(it) for _, it in self._gathered) > _GATHERED_BYTES:
                self._patch()

    def finish(self) -> None:
        if self._streams:
            self._start(self._disk.settle)
        elif self._is_absent:
            self._start(self._disk.store, _joined(self._gathered))
        elif self._gathered or not self._is_begun:
            self._patch()

    def wait(self) -> OSError | None:
        """Returns the first error, once no call is under way."""
        error = self._wait(0)
        if self._streams and error and not self._disk.stalled:
            self._streams = False
            try:
                self._error = call(self._disk, self._disk.recover_fill, self._name, error)
            except OSError as refusal:
                self._error = refusal
        return self._error

    def _wait(self, leave: int) -> OSError | None:
        while len(self._calls) > leave:
            calls = self._calls.popleft()
            calls.wait()
            self._error = self._error or calls.failures.get(None)
        return self._error

    def _patch(self) -> None:
        pieces, self._gathered = self._gathered, []
        self._start(self._disk.patch, pieces)

    def _start(self, write: Callable[..., None], *arguments: Any) -> None:
        # Only a scheduler keeps calls in order.
        if not self._wait(_UNDER_WAY if self._disk.is_scheduled else 0):
            self._calls.append(Calls())
            with in_background():
                self._calls[-1].start(None, self._disk, write, self._name, *arguments)
        self._is_begun = True


def is_absent(disk: ManagedDisk, name: str) -> bool:
    try:
        call(disk, disk.read, name, [(0, memoryview(bytearray(1)))])
    except OSError as error:
        return isinstance(error, FileNotFoundError)
    return False


def _joined(pieces: Pieces) -> list[Buffer]:
    parts: list[Buffer] = []
    end = 0
    for offset, data in pieces:
        parts += [bytes(offset - end), data]
        end = offset + len(data)
    return parts

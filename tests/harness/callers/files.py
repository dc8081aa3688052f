"""One of the files that the callers share: its history, and the checks of answers about it."""

import contextlib
import os
import stat
import threading
from collections import Counter

import numpy as np

from harness.callers.history import END, Content, Count, Size, Value

LOST_APPEND = "lost append"
WRONG_BYTES = "wrong bytes"
WRONG_SIZE = "wrong size"
FALSE_HOLE = "data called a hole"
WRONG_ATTRIBUTE = "wrong attribute"
WRONG_NAME = "wrong name"
ERROR = "error without cause"

_APART = [
    # Not even ext4 supports a page that gets dirty during direct I/O.
    ("direct", "store"),
    ("async write", "store"),
    ("async write", "write"),
    # A limit of FUSE that docs/filesystem.md names.
    ("punch", "store"),
    ("punch", "async write"),
]


class Gate:
    """Keeps calls of the kinds in `_APART` from being under way together."""

    def __init__(self):
        self._inside, self._changed = Counter(), threading.Condition()

    @contextlib.contextmanager
    def passing(self, kind):
        rivals = [other for pair in _APART if kind in pair for other in pair if other != kind]
        with self._changed:
            self._changed.wait_for(lambda: not any(self._inside[rival] for rival in rivals))
            self._inside[kind] += 1
        try:
            yield
        finally:
            with self._changed:
                self._inside[kind] -= 1
                self._changed.notify_all()


class SharedFile:
    """Each `check_` method yields the kind and the description of what is wrong with an answer."""

    def __init__(self, label, descriptor, flags):
        self.label, self.gate, self.calls = label, Gate(), []
        self.descriptor, self.flags = descriptor, flags
        """The one that created the file, until a remount. It keeps a file without names alive."""
        self.position_lock = threading.Lock()
        status = os.fstat(descriptor)
        self.inode = status.st_ino
        self.begin(b"", status)

    def begin(self, data, status):
        """Starts a new history, from what the file holds while nothing is under way."""
        self.content, self.size = Content(data), Size(len(data))
        self.links, self.mode = Count(status.st_nlink), Value(stat.S_IMODE(status.st_mode))
        self._appends = []
        self.reach = self.kept = len(data)
        """Callers aim below `reach`. They never cut the file below `kept`, nor map it beyond."""
        self.busiest = 0

    def open(self, flags):
        return os.open(f"/proc/self/fd/{self.descriptor}", flags)

    def grew(self, call, start, end):
        self.size.extend(call, end)
        self.reach, self.busiest = max(self.reach, end), start

    def wrote(self, call, start, data):
        if data:
            self.content.write(call, start, data)
            self.grew(call, start, start + len(data))

    def cut(self, call, size):
        self.content.clear(call, size, END)
        self.size.set(call, size)
        self.reach = self.busiest = size

    def check_append(self, call, start, end):
        least, most = self.size.bounds(call)
        if start < least:
            yield LOST_APPEND, f"it went to {start}, over what had been written up to {least}"
        elif start > most:
            yield WRONG_SIZE, f"it went to {start}, though the file had at most {most} bytes"
        else:
            for other, first, last in self._appends:
                if first < end and start < last and not self.size.may_be_cut_during(call, other):
                    yield LOST_APPEND, f"it went to {start}, and {other} went to {first}"
        self._appends.append((call, start, end))

    def check_size(self, call, at_least, at_most):
        least, most = self.size.bounds(call)
        if at_most < least or at_least > most:
            told = at_most if at_most < least else at_least
            yield WRONG_SIZE, f"it shows a size of {told}, which should be {least} to {most}"

    def check_read(self, call, start, length, data):
        end = start + len(data)
        yield from self.check_size(call, end if data else 0, end if len(data) < length else END)
        yield from self.check_bytes(call, start, data)

    def check_bytes(self, call, start, data, kind=WRONG_BYTES):
        seen = np.frombuffer(data, np.uint8)
        wrong = np.flatnonzero(~self.content.explains(call, start, seen))
        if len(wrong):
            first, sample = start + int(wrong[0]), seen[wrong[0] :][: min(len(wrong), 8)]
            lines = [f"{len(wrong)} bytes from {first} to {start + wrong[-1] + 1} are wrong"]
            for change in self.content.touching(call, first, first + 1):
                is_seen = change.matches(first - change.start, sample[: change.end - first]).all()
                if is_seen or len(lines) < 4:
                    lines.append(f"{'it shows' if is_seen else 'and not'} {change.call}")
                if is_seen:
                    break
            yield kind, "; ".join(lines)

    def check_hole(self, call, start, end):
        # After an append that was cut off the size has no bound, but nothing certain lies further.
        ends = (change.end for change in self.content.changes if change.end < END)
        length = min(end, self.size.bounds(call)[1], max(ends, default=0)) - start
        yield from self.check_bytes(call, start, bytes(max(length, 0)), FALSE_HOLE)

    def check_status(self, call, status):
        yield from self.check_size(call, status.st_size, status.st_size)
        least, most = self.links.bounds(call)
        if not least <= status.st_nlink <= most:
            yield WRONG_ATTRIBUTE, f"it shows {status.st_nlink} links, and not {least} to {most}"
        if (mode := stat.S_IMODE(status.st_mode)) not in self.mode.allowed(call):
            yield WRONG_ATTRIBUTE, f"it shows the mode {mode:o}"
        if not status.st_blocks:  # `tar --sparse` then takes the whole file for a hole.
            for kind, detail in self.check_hole(call, 0, status.st_size):
                yield kind, f"it shows no blocks, so {detail}"

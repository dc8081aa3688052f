"""The independent record of what was written and acknowledged, and the verdict on what is read."""

import contextlib
import os
from dataclasses import dataclass, field

import numpy as np

from harness.operating.faults import LOST, WRONG, Fault

ABSENT, DIRECTORY, UNREADABLE = "absent", "a directory", "unreadable"


@dataclass
class _History:
    """A path's states since it was last durable: each is bytes, ABSENT or DIRECTORY."""

    states: list = field(default_factory=lambda: [ABSENT])
    writes: list = field(default_factory=list)
    """The states before and after each write, of which a crash may leave the first part."""
    is_certain: bool = True
    """Whether a running mount must show the last state."""

    def allows(self, found):
        return found in self.states or (
            isinstance(found, bytes) and any(_is_between(found, *it) for it in self.writes)
        )


class Ledger:
    """One directory's record. Only one thread at a time changes the directory."""

    def __init__(self):
        self._paths = {}
        self._superseded = set()

    @classmethod
    def of(cls, tree):
        """One that allows these states and no others."""
        ledger = cls()
        ledger._paths = {path: _History([state]) for path, state in tree.items()}
        return ledger

    def present(self):
        """The files and directories that are known to exist, with their content."""
        last = {path: it.states[-1] for path, it in self._paths.items() if it.is_certain}
        return {path: state for path, state in last.items() if state != ABSENT}

    def is_certain(self):
        return all(it.is_certain for it in self._paths.values())

    @contextlib.contextmanager
    def changing(self, states, is_write=False):
        """If the block fails, the change may or may not have been made."""
        histories = [self._paths.setdefault(path, _History()) for path in states]
        for history, state in zip(histories, states.values(), strict=True):
            if is_write:
                history.writes.append((history.states[-1], state))
            history.states.append(state)
            history.is_certain = False
        yield
        for history in histories:
            history.is_certain = True

    def may_change(self, states):
        """The next look at a mount will tell."""
        with self.changing(states):
            pass
        for path in states:
            self._paths[path].is_certain = False

    def acknowledge(self):
        """A sync returned. A crash leaves a prefix of history, so all before it is durable too."""
        for path, history in list(self._paths.items()):
            if history.is_certain and len(history.states) > 1:
                self._superseded.update((path, hash(state)) for state in history.states[:-1])
                self._paths[path] = _History(history.states[-1:])
                if history.states[-1] == ABSENT:
                    del self._paths[path]

    def crash(self):
        for history in self._paths.values():
            history.is_certain = len(history.states) == 1

    def judge(self, tree, is_live=False, may_fail=False):
        """Raises unless a whole directory's content is legal. A live mount also ends all doubt."""
        for path in sorted(self._paths.keys() | tree.keys()):
            found = tree.get(path, ABSENT)
            if found != UNREADABLE or not may_fail:
                self.judge_one(path, found, is_live)

    def judge_one(self, path, found, is_live):
        history = self._paths.get(path) or _History()
        is_exact = is_live and history.is_certain
        if not (found == history.states[-1] if is_exact else history.allows(found)):
            expected = history.states[-1:] if is_exact else history.states
            raise self._fault(path, found, expected)
        if is_live and not history.is_certain:
            history.states.append(found)
            history.is_certain = True

    def _fault(self, path, found, expected):
        is_old = found in (ABSENT, UNREADABLE) or (path, hash(found)) in self._superseded
        detail = f"{path} is {_describe(found)}, not {' or '.join(map(_describe, expected[:4]))}"
        if isinstance(found, bytes) and isinstance(expected[0], bytes):
            same = _common_length(found, expected[0])
            is_old |= same == len(found)
            detail += f"; from offset {same} it holds {found[same : same + 8].hex() or 'nothing'}"
        return Fault(LOST if is_old else WRONG, detail)


def overlaid(content, offset, data):
    return content[:offset].ljust(offset, b"\0") + data + content[offset + len(data) :]


def read_file(path):
    """From the filesystem, and not from the kernel's cache."""
    with open(path, "rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return file.read()


def read_tree(root, directory):
    """The state of everything in a directory and of itself, by the path from `root`."""
    try:
        entries = list(os.scandir(root / directory))
    except FileNotFoundError:
        return {}
    except OSError:
        return {directory: UNREADABLE}
    tree = {directory: DIRECTORY}
    for entry in entries:
        path = f"{directory}/{entry.name}"
        try:
            tree |= read_tree(root, path) if entry.is_dir() else {path: read_file(entry.path)}
        except OSError:
            tree[path] = UNREADABLE
    return tree


def _is_between(found, before, after):
    written = _common_length(found, after)
    return found[written:] == before[written:]


def _common_length(one, other):
    length = min(len(one), len(other))
    differs = np.frombuffer(one, np.uint8, length) != np.frombuffer(other, np.uint8, length)
    return int(differs.argmax()) if differs.any() else length


def _describe(state):
    return f"{len(state)} bytes" if isinstance(state, bytes) else state

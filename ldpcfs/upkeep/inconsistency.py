"""What can be wrong with one inode's rows, and how to tell. The caller is in a transaction."""

import stat
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum

from ..database.audit import Audit, Name
from ..format.packs import MAX_OFFSET, PACKED
from ..format.tables import Row
from ..fs import limits
from ..fs.inodes import ROOT, Inode
from ..fs.tree import is_valid_name
from .losses import Range, merged

DIRECTORY = stat.S_IFDIR >> 12
TYPES = {1, 2, DIRECTORY, 6, 8, 10, 12}
_REMEMBERED = 1 << 16


class Fault(Enum):
    NO_INODE = "it has an entry but no inode"
    NO_DIRECTORY = "it holds entries but has no inode"
    BAD_MODE = "its inode is of no known type"
    BAD_NAME = "one of its entries is malformed"
    WRONG_TYPE = "its entry gives another type than its inode"
    EXTRA_NAME = "it is a directory with more than one name"
    UNREACHABLE = "it cannot be reached from the root"
    WRONG_PARENT = "it records the wrong directory as its parent"
    WRONG_LINKS = "its link count is wrong"
    NO_TARGET = "the target of the symbolic link is lost"
    BAD_EXTENT = "one of its extents is malformed"
    STRAY_DATA = "it has extents past its end"
    NO_STRIPE = "its extents point to data that no stripe holds"
    OVERLAP = "its extents overlap"
    SHARED = "its extents point to bytes that other extents claim"
    NO_EXTENTS = "extents are missing, so data reads as zeros"
    NO_BLOCKS = "blocks of compressed or encrypted data are missing"
    WRONG_ALLOCATED = "its count of allocated bytes is wrong"


@dataclass(frozen=True)
class Inconsistency:
    """`paths` is empty if the inode is unreachable. `ranges` cannot be read, or not be trusted."""

    inode: int
    paths: list[bytes]
    fault: Fault
    ranges: list[Range]
    snapshot: int = 0
    """The number of the one that has the file, or 0 if it is a current one."""

    @property
    def problem(self) -> str:
        return self.fault.value


class Examiner:
    def __init__(self, audit: Audit) -> None:
        self.audit = audit
        self._reachable = {ROOT}
        """No operation cuts a directory off, so this stays true between transactions."""

    def examine(self, number: int, fills: dict[int, int]) -> list[Inconsistency]:
        """`fills` has the lengths of the stripes that are still in memory."""
        inode = self.inode(number)
        faults: list[tuple[Fault, list[Range]]] = [
            (fault, []) for fault in self._name_faults(number, inode)
        ]
        faults += self._data_faults(number, inode, fills)
        paths = self._paths(number) if faults else []
        return [
            Inconsistency(number, paths, fault, [(at, size) for at, size in merged(ranges)])
            for fault, ranges in faults
        ]

    def inode(self, number: int) -> Inode | None:
        return Inode(*row) if (row := self.audit.inode(number)) else None

    def names(self, number: int) -> list[Name]:
        """Those that are well formed."""
        return list(filter(is_well_formed, self.audit.names_of(number)))

    def links(self, inode: Inode) -> int:
        """What its link count should be."""
        names = len(self.audit.names_of(inode.number))
        if stat.S_ISDIR(inode.mode) and (names or inode.number == ROOT):
            return 2 + self.audit.count_subdirectories(inode.number)
        return names

    def path_of(self, directory: int, avoiding: int | None = None) -> bytes | None:
        """The root's is empty. None if there is no way to it, or only one through `avoiding`."""
        for number, path in self._ancestors(directory, avoiding):
            if number == ROOT:
                return path
        return None

    def _ancestors(self, start: int, avoiding: int | None = None) -> Iterator[tuple[int, bytes]]:
        """The directory and those above it, each with the path from there down."""
        waiting, seen = deque([(start, b"")]), {avoiding}
        while waiting:
            number, path = waiting.popleft()
            if number not in seen:
                seen.add(number)
                yield number, path
                waiting += [(it.parent, b"/" + it.name + path) for it in self.names(number)]

    def _paths(self, number: int) -> list[bytes]:
        paths = [b"/"] if number == ROOT else []
        for it in self.audit.names_of(number):
            path = self.path_of(it.parent) if it.parent_type in (None, DIRECTORY) else None
            if path is not None:
                paths.append(path + b"/" + it.name)
        return sorted(paths)

    def _is_in_a_loop(self, number: int, names: list[Name]) -> bool:
        looped = False
        for it in names:
            for ancestor, _ in self._ancestors(it.parent):
                if ancestor in self._reachable:
                    if len(self._reachable) > _REMEMBERED:
                        self._reachable = {ROOT}
                    self._reachable.add(number)
                    return False
                looped |= ancestor == number
        return looped

    def _name_faults(self, number: int, inode: Inode | None) -> Iterator[Fault]:
        entries = self.audit.names_of(number)
        if inode is None:
            if number == ROOT or self.audit.has_entries(number):
                yield Fault.NO_DIRECTORY
            elif entries:
                yield Fault.NO_INODE
            return
        names, is_directory = list(filter(is_well_formed, entries)), stat.S_ISDIR(inode.mode)
        if inode.mode >> 12 not in TYPES or (number == ROOT and not is_directory):
            yield Fault.BAD_MODE
        elif any(it.type != inode.mode >> 12 for it in names):
            yield Fault.WRONG_TYPE
        if len(names) < len(entries):
            yield Fault.BAD_NAME
        if number != ROOT and not names:
            # With neither links nor entries it was deleted while open, and will be freed.
            if inode.links or entries or self.audit.has_entries(number):
                yield Fault.UNREACHABLE
            return
        if is_directory:
            if number != ROOT and self._is_in_a_loop(number, names):
                yield Fault.UNREACHABLE
            elif len(names) > (number != ROOT):
                yield Fault.EXTRA_NAME
            elif inode.device != (names[0].parent if names else ROOT):
                yield Fault.WRONG_PARENT
        if inode.links != self.links(inode):
            yield Fault.WRONG_LINKS

    def _data_faults(
        self, number: int, inode: Inode | None, fills: dict[int, int]
    ) -> list[tuple[Fault, list[Range]]]:
        rows = self.audit.extents_of(number)
        extents = list(filter(is_well_formed_extent, rows))
        size = inode.size if inode and stat.S_ISREG(inode.mode) else 0
        size = MAX_OFFSET if number == PACKED else size
        ranges: dict[Fault, list[Range]] = {
            fault: [] for fault in (Fault.STRAY_DATA, Fault.NO_STRIPE, Fault.OVERLAP)
        }
        holes, reached = [], 0
        for start, length, stripe, position, sealed in extents:
            end = start + length
            if end > size:
                ranges[Fault.STRAY_DATA].append((max(start, size), end - max(start, size)))
            if not 0 <= position <= fills.get(stripe, sealed or 0) - length:
                ranges[Fault.NO_STRIPE].append((start, length))
            if start < reached:
                ranges[Fault.OVERLAP].append((start, reached - start))
            elif reached < min(start, size):
                holes.append((reached, min(start, size) - reached))
            reached = max(reached, end)
        holes += [(reached, size - reached)] if reached < size else []
        if extents:
            ranges[Fault.SHARED] = self.audit.shared_ranges(number)
        excess = inode.allocated - sum(row[1] for row in extents) if inode else 0
        if excess > 0:  # Nothing says which of the holes were data.
            ranges[Fault.NO_EXTENTS] = holes
        if inode and stat.S_ISLNK(inode.mode) and not self.audit.has_target(number):
            ranges[Fault.NO_TARGET] = [(0, max(inode.size, 1))]
        faults = [(fault, found) for fault, found in ranges.items() if found]
        if len(extents) < len(rows):
            faults.append((Fault.BAD_EXTENT, []))
        if excess and not ranges.get(Fault.NO_EXTENTS) and not ranges[Fault.OVERLAP]:
            faults.append((Fault.WRONG_ALLOCATED, []))
        return faults


def is_well_formed(entry: Name) -> bool:
    return (
        is_valid_name(entry.name)
        and len(entry.name) <= limits.NAME_BYTES
        and entry.parent_type in (None, DIRECTORY)
    )


def is_well_formed_extent(extent: Row) -> bool:
    return bool(0 <= extent[0] < extent[0] + extent[1] <= limits.FILE_BYTES)

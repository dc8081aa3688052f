"""From nodes back to their paths, in snapshots too."""

import contextlib
from collections import defaultdict
from collections.abc import Collection, Iterator

from .filesystem import Filesystem
from .snapshots import DIRECTORY, Snapshots, node_of, numbers_in

_AT_ONCE = 4096


def paths_of(
    current: Filesystem, snapshots: Snapshots, nodes: Collection[int]
) -> Iterator[tuple[bytes, int]]:
    """Every name of each. It reads through all entries at most twice, for all the snapshots."""
    inodes: dict[int, set[int]] = defaultdict(set)
    for snapshot_number, inode in map(numbers_in, nodes):
        inodes[snapshot_number].add(inode)
    if wanted := inodes.pop(0, None):
        yield from current.tree.paths_of(wanted)
    if not inodes:
        return
    entries = _entries_ever(current, set().union(*inodes.values()))
    for snapshot in (it for it in snapshots.all() if it.number in inodes):
        tree, top = snapshots.view(snapshot).tree, b"/%s/%s" % (DIRECTORY, snapshot.name)
        with contextlib.suppress(OSError):  # It may be deleted meanwhile.
            for inode in inodes[snapshot.number]:
                for entry in entries[inode]:
                    with current.store.transaction():
                        path = tree.path_of(*entry) if tree.find(*entry) == inode else None
                    if path:
                        yield top + path, node_of(snapshot.number, inode)


def _entries_ever(current: Filesystem, inodes: set[int]) -> dict[int, set[tuple[int, bytes]]]:
    """The current ones come first, since one that is removed meanwhile joins the retained."""
    namespace, found = current.store.namespace, defaultdict(set)
    for scan in namespace.all_entries, namespace.retained_entries:
        last = None
        while True:
            with current.store.transaction():
                rows = scan(last, _AT_ONCE)
            if not rows:
                break
            last = rows[-1]
            for parent, name, *_, inode, _ in rows:
                if inode in inodes:
                    found[inode].add((parent, name))
    return found

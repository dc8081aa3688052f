"""Overwriting random sectors of a pool's backing files, to try out its protection."""

import contextlib
import random

from ..disks.managed import ManagedDisk
from ..format import names
from ..format.records import BLOCK_BYTES


def damage_disk(disk: ManagedDisk, fraction: float, rng: random.Random) -> int:
    """Every sector of every file is hit with this probability. Returns how many were."""
    disk.backend.open()
    hit = 0
    files = [*names.LABELS, names.OWNER, *disk.files(names.META), *disk.files(names.CHUNKS)]
    for name in sorted(files):
        size = sum(len(window) for _, window in disk.windows(name, 1 << 62))
        pieces = [
            (offset, rng.randbytes(min(BLOCK_BYTES, size - offset)))
            for offset in range(0, size, BLOCK_BYTES)
            if rng.random() < fraction
        ]
        with contextlib.suppress(FileNotFoundError):  # A mount deleted it meanwhile.
            disk.backend.write(name, pieces)
            disk.backend.sync(name)
            hit += len(pieces)
    disk.close()
    return hit

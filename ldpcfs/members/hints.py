"""Finding a pool that is named by its id, among the places where its disks may be."""

import os
import re
from collections.abc import Sequence

from ..disks import drives
from ..disks.locations import normalise
from ..support.errors import PoolError
from .discovery import labels_at


def id_in(paths: Sequence[str]) -> str | None:
    """The id, if the pool is named as `pool=ID`."""
    match = re.fullmatch("pool=([0-9a-f]{32})", paths[0], re.IGNORECASE)
    return match[1].lower() if match and len(paths) == 1 and not os.path.lexists(paths[0]) else None


def find_by_id(pool: str, hints: Sequence[str]) -> list[str]:
    """The hinted places that hold its disks.

    Paths count only if no drive that is named by UUID has a disk, since a copy may be at one.
    """
    by_drive = [hint for hint in hints if hint.startswith(drives.PREFIX)]
    mounted = drives.mounted_drives() if by_drive else []
    for places in (
        [path for hint in by_drive for path in drives.paths_of(hint, mounted)],
        [normalise(hint) for hint in hints if hint not in by_drive],
    ):
        if found := [at for at, label in labels_at(places) if label.pool == pool]:
            return found
    raise PoolError(
        f"no disk of the pool {pool} is in any of the places that -o disk= gives. Are its drives "
        "mounted? `ldpcfs boot` prints the options for a pool"
    )

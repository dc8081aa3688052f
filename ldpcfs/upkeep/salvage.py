"""Copying out of a pool all that can be read or decoded, without FUSE."""

import json
import os

from ..disks.linux import sync_filesystem
from ..fs.inodes import ROOT
from ..pool.pool import Pool
from ..support.errors import PoolError, cause
from ..support.mounts import is_within
from ..support.progress import Progress
from ..support.text import printable
from .consistency import check_consistency
from .consistency_repair import numbered
from .health import Health, Report
from .losses import describe
from .salvage_copy import PARTIAL, Copier

_UNFINISHED = f"""\
This copy is incomplete: `ldpcfs salvage` has not finished. Files are missing, and any whose name
begins with {PARTIAL.decode()} is cut short. After a power cut, trust none of it.
These files have zeros in the place of lost bytes:
"""


def salvage(pool: Pool, destination: str, progress: Progress) -> Report:
    """Holes stay holes, and so do lost ranges. A list of those is written beside the files.

    Until all is copied and durable, a file at the top says that it is not.
    """
    _prepare(pool, destination)
    marker = _free_name(pool, destination, b"ldpcfs-incomplete", b".txt")
    with open(marker, "x", buffering=1, encoding="utf-8") as notice:
        notice.write(_UNFINISHED)
        os.fsync(notice.fileno())
        findings = check_consistency(pool, progress)
        copier = Copier(pool, findings, progress, lambda path: print(printable(path), file=notice))
        copier.copy_all(destination)
    health = Health(pool).assess()
    for it in findings:
        subject = os.fsdecode(it.paths[0]) if it.paths else f"inode {it.inode}"
        health.notes.append(f"{subject}: {it.problem}")
    health.notes += copier.notes
    report = health.report() | {"lost": describe(copier.gaps.items()), "gap_list": None}
    if report["lost"]:
        gap_list = report["gap_list"] = _free_name(pool, destination, b"ldpcfs-gaps", b".json")
        with open(gap_list, "x") as file:
            json.dump({"lost": report["lost"]}, file, indent=1)
    if report["lost"] or copier.skipped or pool.store.rolled_back:
        report["state"] = "lost"
    elif findings or report["state"] == "lost":
        report["state"] = "degraded"
    sync_filesystem(destination)  # The copy may be the only one left.
    os.unlink(marker)
    sync_filesystem(destination)
    return report


def _prepare(pool: Pool, destination: str) -> None:
    for place in filter(
        None, [pool.members.owner.mount_point, *(it.location for it in pool.members)]
    ):
        if is_within(destination, os.path.realpath(place)):
            raise PoolError(f"{destination} is inside {place}; salvage to somewhere else")
    try:
        os.makedirs(destination, exist_ok=True)
        if set(os.listdir(destination)) - {"lost+found"}:
            raise PoolError(f"{destination} is not empty; nothing was overwritten")
    except OSError as error:
        raise PoolError(f"cannot use {destination}: {cause(error)}") from None


def _free_name(pool: Pool, destination: str, stem: bytes, suffix: bytes) -> str:
    def is_free(name: bytes) -> bool:
        with pool.store.transaction():
            taken = pool.tree.find(ROOT, name)
        return not taken and not os.path.lexists(f"{destination}/{name.decode()}")

    return f"{destination}/{next(filter(is_free, numbered(stem, suffix))).decode()}"

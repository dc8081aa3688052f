"""Turning what happens to an open pool into the events that its user is told of.

It looks at what the pool holds in memory, so watching an idle pool touches no disk.
"""

import logging
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from typing import Any

from ..fs.paths import paths_of
from ..pool.pool import Pool
from ..support.errors import PoolError, cause
from ..support.text import counted, size_text
from .disk_events import DiskEvents, Holdoff
from .health import Health, Report

log = logging.getLogger(__name__)
Event = dict[str, Any]

LEVELS = {
    "disk_failed": logging.ERROR,
    "disk_back": logging.INFO,
    "damage_found": logging.WARNING,
    "data_lost": logging.ERROR,
    "scrub_done": logging.INFO,
    "repair_done": logging.INFO,
    "pool_nearly_full": logging.WARNING,
    "pool_read_only": logging.ERROR,
}
_LOOK_SECONDS = 0.25
_NEARLY_FULL, _ROOMY = 0.9, 0.85
_MOST_FILES = 100
_MOST_FAILED_FILES = 4096


class Events:
    """Each event is logged, and given to `deliver`, which must not block."""

    def __init__(
        self,
        pool: Pool,
        deliver: Callable[[Event], None],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._pool, self._deliver = pool, deliver
        self._disks = DiskEvents(pool, self._tell, clock)
        self._finished: deque[tuple[str, Report | None]] = deque()
        self._failed_reads: dict[int, tuple[int, int]] = {}
        self._read_holdoff, self._repair_holdoff = Holdoff(1, clock), Holdoff(60, clock)
        self._known_lost: set[str] = set()
        self._is_repair_untold = self._is_nearly_full = self._is_read_only = False
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="events", daemon=True)
        pool.jobs.on_finish = lambda job, report: self._finished.append((job, report))

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """What has happened until now is still told."""
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()

    def note_failed_read(self, inode: int, start: int, length: int) -> None:
        """A program was given EIO. Finding the file's name is slow, and is left for later."""
        if len(self._failed_reads) < _MOST_FAILED_FILES:
            self._failed_reads.setdefault(inode, (start, length))

    def look(self) -> None:
        if self._disks.look() and self._may_have_lost_data():
            self._tell_losses(Health(self._pool).assess().report())
        while self._finished:
            self._tell_job(*self._finished.popleft())
        is_last = self._stopping.is_set()
        if self._is_repair_untold and (self._repair_holdoff.allows() or is_last):
            self._is_repair_untold = False
            self._tell_done("repair", Health(self._pool).assess().report())
        if self._failed_reads and (self._read_holdoff.allows() or is_last):
            self._tell_failed_reads()
        self._look_at_pool()

    def _run(self) -> None:
        complaint, is_last = "", False
        while not is_last:
            is_last = self._stopping.wait(_LOOK_SECONDS)
            try:
                self.look()
            except Exception as error:
                if complaint != (complaint := cause(error)):
                    expected = isinstance(error, OSError | PoolError)
                    log.error("cannot watch for events: %s", complaint, exc_info=not expected)

    def _may_have_lost_data(self) -> bool:
        """Finding out lists the disks' directories, which a first failure is not worth."""
        stripes = self._pool.store.stripes
        out = sum(not member.is_up_to_date for member in self._pool.members)
        return out + len(stripes.damaged_chunks()) >= stripes.least_tolerance()

    def _look_at_pool(self) -> None:
        store = self._pool.store
        reason = (self._pool.may_write or store.rolled_back) and store.read_only
        if reason and not self._is_read_only:
            self._tell("pool_read_only", f"the pool is read-only: {reason}", problem=reason)
        self._is_read_only = bool(reason)
        if store.read_only:
            return
        used, free = store.usage()
        share = used / (used + free) if free else 1
        if share >= _NEARLY_FULL and not self._is_nearly_full:
            message = f"the pool is {int(100 * share)}% full, with {size_text(free)} free"
            self._tell("pool_nearly_full", message, used_bytes=used, free_bytes=free)
        self._is_nearly_full = share >= (_ROOMY if self._is_nearly_full else _NEARLY_FULL)

    def _tell_job(self, job: str, report: Report | None) -> None:
        """Work in the background has no report, and its repairs may come in quick succession."""
        if report is None and job == "repair":
            self._is_repair_untold = True
        elif job == "scrub":
            report = report or Health(self._pool).assess().report()
            bad = Counter({disk["path"]: disk["bad_blocks"] for disk in report["disks"]})
            for path, blocks in (+bad).items():
                message = f"a scrub found {counted(blocks, 'bad block')} on {path}"
                self._tell("damage_found", message, disk=path, errors=blocks)
            self._tell_done(job, report)
        elif report and job in ("repair", "disk replace"):
            self._tell_done("repair", report)

    def _tell_done(self, job: str, report: Report) -> None:
        self._tell_losses(report)
        state = report["state"]
        verdict = "data is lost" if state == "lost" else f"the pool is {state}"
        self._tell(f"{job}_done", f"a {job} has finished, and {verdict}", state=state)

    def _tell_losses(self, report: Report) -> None:
        paths = [file["path"] for file in report["lost"]]
        self._tell_lost(paths)
        if report["state"] == "healthy":
            self._known_lost.clear()

    def _tell_failed_reads(self) -> None:
        failed = {inode: self._failed_reads.pop(inode) for inode in list(self._failed_reads)}
        paths = {
            inode: path.decode(errors="surrogateescape")
            for path, inode in paths_of(self._pool, self._pool.snapshots, failed)
        }
        for inode, (start, length) in failed.items():
            name = paths.get(inode, f"the deleted file with inode {inode}")
            if self._pool.members.is_encrypted:
                name = f"the file with inode {inode}"
            log.error("a reader got EIO for bytes %d-%d of %s", start, start + length - 1, name)
        self._tell_lost(list(paths.values()))

    def _tell_lost(self, paths: list[str]) -> None:
        if new := sorted(set(paths) - self._known_lost):
            self._known_lost.update(new)
            others = f" and {counted(len(new) - 1, 'other file')}" if new[1:] else ""
            what, files = new[0] + others, new[:_MOST_FILES]
            if self._pool.members.is_encrypted:  # Logs and alerts are not.
                what, files = counted(len(new), "file"), []
            message = f"part of {what} cannot be read from the disks that are present"
            self._tell("data_lost", message, files=files, file_count=len(new))

    def _tell(self, name: str, message: str, **details: Any) -> None:
        log.log(LEVELS[name], "%s: %s", name, message)
        members = self._pool.members
        where = {"pool": members.pool, "mount_point": members.owner.mount_point or None}
        self._deliver(
            {"event": name, "message": message, "time": int(time.time())} | where | details
        )

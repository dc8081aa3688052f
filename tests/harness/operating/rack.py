"""The drives of one run: where they are, what ails them, and which belong to the pool."""

import contextlib
import os
import time
from dataclasses import dataclass
from pathlib import Path

from harness.devices import Device

LAYOUTS = ["together", "links", "apart"]
"""Drives mounted in one directory; a directory of links to them; or nothing in common."""
UNPLUGGED, FAILING, FULL, DEAD = "unplugged", "failing", "full", "dead"
_DRIVE_MIB = 64
_NOTICE_SECONDS = 5
"""How long a mount may take to see that a full drive has room again."""


@dataclass(eq=False)
class Drive:
    device: Device
    path: Path
    ailment: str | None = None
    is_rotten: bool = False
    """It may have bad sectors that the pool has had no occasion to find."""
    seems_full_until: float = 0

    def __str__(self):
        return self.device.point.name

    def cure(self):
        if self.ailment == FAILING:
            self.device.unplug()
        if not self.device.is_mounted:
            self.device.mount()
        if self.ailment == FULL:
            self.device.make_room()
            self.seems_full_until = time.monotonic() + _NOTICE_SECONDS
        self.ailment = None


class Rack:
    def __init__(self, root, devices, layout):
        self.root, self.devices, self.layout = root, devices, layout
        self.directory = root / "pool"
        self.directory.mkdir()
        self.members, self.retired = [], []
        self._count = 0

    def new_drive(self, is_elsewhere=False):
        """Unless it is elsewhere, it can be found through the pool's directory, if there is one."""
        name = f"d{self._count}"
        self._count += 1
        if self.layout == "together" and not is_elsewhere:
            return Drive(self.devices.new(self.directory / name, _DRIVE_MIB), self.directory / name)
        point = self.root / "drives" / name
        if self.layout == "links" and not is_elsewhere:
            (self.directory / name).symlink_to(point / "disk")
        return Drive(self.devices.new(point, _DRIVE_MIB), point / "disk")

    def swap(self, drive):
        """An empty drive where a dead one was."""
        drive.device.format(_DRIVE_MIB).mount()
        drive.ailment, drive.is_rotten = None, False

    def discard(self, drive):
        drive.device.destroy()
        drive.device.point.rmdir()
        (self.directory / str(drive)).unlink(missing_ok=True)

    def paths(self):
        return [drive.path for drive in self.members]

    def ailing(self, *ailments):
        ailments = ailments or (UNPLUGGED, FAILING, FULL, DEAD)
        return [drive for drive in self.members if drive.ailment in ailments]

    def may_be_full(self):
        now, drives = time.monotonic(), self.members + self.retired
        return any(drive.ailment == FULL or now < drive.seems_full_until for drive in drives)

    def cut_power(self):
        """Every drive is left unplugged. Returns those that were running."""
        running = [drive for drive in self.members if drive.device.is_mounted]
        for drive in running:
            drive.device.unplug()
            if drive.ailment == FAILING:
                drive.ailment = None
        return running

    def free_blocks(self):
        return sum(os.statvfs(it.device.point).f_bfree for it in self.members if not it.ailment)


def fingerprint(*directories):
    """Differs once anything under the directories has been written, made or deleted."""
    found = {}
    for directory in directories:
        for parent, folders, files in os.walk(directory):
            for path in (os.path.join(parent, name) for name in folders + files):
                with contextlib.suppress(OSError):
                    status = os.lstat(path)
                    found[path] = status.st_size, status.st_mtime_ns
    return found


def differences(before, after):
    return sorted({path for path, _ in before.items() ^ after.items()})

"""What large drives need: few inodes, space that comes back, and rest."""

import errno
import os
import random
import subprocess
import time
from pathlib import Path

import pytest

from harness.devices import Devices
from harness.mounts import MIB, as_root, uncached, wait_until
from harness.pools import format_1
from ldpcfs.disks.linux import punch_hole

pytestmark = pytest.mark.timeout(300)
NOISE = random.Random(0).randbytes(MIB)


def mount_on_disks(site, options):
    for number in range(3):
        site.disk(number).mkdir(parents=True)
        as_root("mount", "-t", "tmpfs", "-o", options, "tmpfs", site.disk(number))
        as_root("chown", os.getuid(), site.disk(number))


@pytest.mark.parametrize("version", [1, 2])
def test_all_that_df_offers_can_be_written_on_drives_with_few_inodes(site, version):
    mount_on_disks(site, "size=200m,nr_inodes=70")
    if version == 1:
        with format_1():
            site.create(disks=3)
    else:
        site.create(disks=3)
    site.mount()
    usage = os.statvfs(site.mnt)
    offered = usage.f_bavail * usage.f_frsize // MIB
    assert offered > (300 if version == 2 else 50)
    with open(site.mnt / "file", "wb", buffering=0) as file:
        for _ in range(offered * 97 // 100):
            assert file.write(NOISE) == MIB
        os.fsync(file.fileno())
        with pytest.raises(OSError) as refusal:
            for _ in range(400):
                file.write(NOISE)
    assert refusal.value.errno == errno.ENOSPC
    assert site.report("status")["state"] == "healthy"


@pytest.mark.parametrize("punches", [True, False])
def test_deleting_gives_the_space_back_with_hole_punching_or_without(site, punches):
    if not punches:  # bindfs has no fallocate.
        for directory in site.root / "under", site.pool:
            directory.mkdir()
        subprocess.run(["bindfs", "--no-allow-other", site.root / "under", site.pool], check=True)
        with open(site.pool / "probe", "wb") as probe:
            assert not punch_hole(probe.fileno(), 0, 4096)
        (site.pool / "probe").unlink()
    site.create(disks=3).mount()
    for name in "abcd":
        (site.mnt / name).write_bytes(NOISE * 16)
    site.remount()
    full = site.backing_bytes()
    for name in "ac":
        (site.mnt / name).unlink()
    wait_until(lambda: site.backing_bytes() < 0.65 * full)
    assert uncached(site.mnt / "b") == uncached(site.mnt / "d") == NOISE * 16


def requests_of(device):
    number = device.point.stat().st_dev
    fields = Path(f"/sys/dev/block/{os.major(number)}:{os.minor(number)}/stat").read_text().split()
    return [int(fields[index]) for index in (0, 4, 15)]  # Reads, writes and flushes.


def test_an_idle_mount_leaves_its_drives_alone(site):
    with Devices(site.root / "images") as devices:
        drives = [devices.new(site.root / f"drive{number}") for number in range(3)]
        site.pool.mkdir()
        for number, drive in enumerate(drives):
            (drive.point / "disk").mkdir()
            site.disk(number).symlink_to(drive.point / "disk")
        site.create(disks=3).mount()
        (site.mnt / "file").write_bytes(NOISE * 5)

        def stays_idle():
            as_root("sync", "--file-system", *(drive.point for drive in drives))
            before = [requests_of(drive) for drive in drives]
            time.sleep(5)
            return before == [requests_of(drive) for drive in drives]

        wait_until(stays_idle, 30)
        site.unmount()

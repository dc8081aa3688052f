"""Drives that hang, shut down or have sectors that take no writes, and drives that share."""

import contextlib
import errno
import itertools
import mmap
import os
import random
import signal
import subprocess
from unittest.mock import Mock

import pytest

import ldpcfs
from harness.devices import (
    forget_cached,
    halt_filesystem,
    make_filesystem,
    unmount_filesystem,
)
from harness.mounts import MIB, Site, as_root, assert_holds, assert_pool_holds, fill, wait_until
from harness.platters import SECTOR, drive_with_bad_sectors, ruin_free_space
from ldpcfs.disks.local import LocalDisk
from ldpcfs.disks.managed import ManagedDisk
from ldpcfs.disks.sparing import Keep
from ldpcfs.format import names
from ldpcfs.support.errors import os_error


def mount_image(site, point, kind, size_mib, options="defaults"):
    make_filesystem(image := site.root / "image", kind, size_mib)
    point.mkdir(parents=True)
    as_root("mount", "-o", f"loop,{options}", image, point)
    as_root("chown", os.getuid(), point)
    return image


def largest(directory):
    return max((path for path in directory.rglob("*") if path.is_file()), key=os.path.getsize)


def append_durably(path, count):
    with open(path, "ab", buffering=0) as file:
        for _ in range(count):
            file.write(bytes(100))
            os.fsync(file.fileno())


@pytest.mark.parametrize("place", ["chunks", "journal", "free space"])
def test_sectors_that_refuse_writes_cost_the_pool_no_disk(site, place):
    with drive_with_bad_sectors(site.root, disk := site.disk(0), 96) as ruin:
        site.create("ldpc2d", 3).mount()
        files = fill(site.mnt, big=4 * MIB)
        append_durably(site.mnt / "log", 1)
        if place == "chunks":
            for sector in 20, 21, 90, 150:
                ruin(largest(disk / "chunks"), sector * SECTOR)
        elif place == "journal":
            journal = max(disk.glob("meta/journal-*"))
            end = len(journal.read_bytes().rstrip(b"\0"))
            for sector in range(5, 9):
                ruin(journal, end + sector * SECTOR)
        else:
            ruin_free_space(disk, ruin, every_mib=5)
        forget_cached(disk)
        append_durably(site.mnt / "log", 8)
        files |= fill(site.mnt, seed=1, big=24 * MIB) if place == "free space" else {}
        report = site.report("repair")
        assert report["disks"][0]["errors"] and list(disk.glob("meta/spared-*"))
        assert sum(path.stat().st_blocks * 512 for path in disk.glob("meta/spared-*")) < MIB
        site.unmount()
        assert "cannot write to" not in site.log()
        assert site.report("scrub")["state"] == "healthy"
        site.delete_disks(1)
        assert_pool_holds(site.pool, files)


def test_a_rebuild_and_a_replacement_write_around_bad_sectors(site):
    with drive_with_bad_sectors(site.root, drive := site.root / "drive", 64) as ruin:
        site.create("ldpc2d", 3)
        with ldpcfs.open_pool(site.pool, write=True) as volume, volume.open("f", "wb") as file:
            file.write(random.Random(0).randbytes(16 * MIB))
        ruin_free_space(drive, ruin, every_mib=3)
        site.delete_disks(0)
        for number in range(2):
            report = site.report("disk replace", number, drive / f"new{number}", "--yes")
            assert report["state"] == "healthy"
        assert list(drive.glob("*/meta/spared-*"))
        assert site.report("scrub")["state"] == "healthy"


@pytest.fixture
def disk(tmp_path):
    disk = ManagedDisk(LocalDisk(str(tmp_path / "disk")))
    disk.prepare()
    disk.backend.caches = True
    disk.store("meta/file", [b"a" * 4 * SECTOR])
    yield disk
    disk.close()


def failing(monkeypatch, disk, method, times):
    """The first calls of a method give the error of a bad sector."""
    original, calls = getattr(disk.backend, method), itertools.count()

    def call(*arguments):
        if next(calls) < times:
            raise OSError(errno.ENODATA, "injected")
        return original(*arguments)

    monkeypatch.setattr(disk.backend, method, call)


def test_a_new_file_is_tried_in_several_places_and_no_more(disk, monkeypatch):
    failing(monkeypatch, disk, "sync", times=2)
    disk.store("meta/file", [b"b" * SECTOR])
    assert disk.read_file("meta/file", MIB) == b"b" * SECTOR
    failing(monkeypatch, disk, "sync", times=100)
    with pytest.raises(OSError, match="injected"):
        disk.store("meta/file", [b"c" * SECTOR])
    assert list(disk.files("meta")) == ["meta/file"]


@pytest.mark.parametrize(
    "bad_places, seconds, spared", [(40, 200, 40), (300, 200, 256), (40, 0, 12)]
)
def test_places_are_tried_until_a_scratch_ends_or_the_time_is_up(
    disk, monkeypatch, bad_places, seconds, spared
):
    """Each of the first places that the filesystem offers has one bad sector."""

    def read_device(name, pieces):
        if names.is_draft(name) and len(places) < bad_places:
            places.add(name)
        if name in places and pieces[0][0] == 0:
            raise os_error(errno.EIO)
        return real(name, pieces)

    real, places, disk.deadline = disk.backend.read_device, set(), seconds
    disk.store("meta/file", [b"a" * 8 * SECTOR])
    monkeypatch.setattr(disk.backend, "read_device", read_device)
    monkeypatch.setattr(disk.backend, "sync", lambda name: None)
    works = spared == bad_places
    with contextlib.nullcontext() if works else pytest.raises(OSError, match="injected"):
        disk.write_elsewhere(
            "meta/file", [(0, b"b")], OSError(errno.EIO, "injected"), Keep.WHAT_READS
        )
    assert disk.read_file("meta/file", MIB)[:2] == (b"ba" if works else b"aa")
    assert sum(map(names.is_spared, disk.files("meta"))) == spared


def test_a_drive_that_fails_for_a_moment_keeps_its_file(disk, monkeypatch):
    failing(monkeypatch, disk, "write", times=1)
    failing(monkeypatch, disk, "read_device", times=4)  # The whole file, and its other sectors.
    with pytest.raises(OSError, match="injected"):
        disk.patch("meta/file", [(0, b"b" * SECTOR)])
    assert disk.read_file("meta/file", MIB) == b"a" * 4 * SECTOR


def test_an_append_makes_up_no_bytes_and_does_not_linger_on_a_dying_drive(disk, monkeypatch):
    failing(monkeypatch, disk, "sync", times=1)
    monkeypatch.setattr(disk.backend, "read_device", reads := Mock(side_effect=os_error(errno.EIO)))
    with pytest.raises(OSError, match="injected"):
        disk.extend("meta/file", 4 * SECTOR, b"b" * SECTOR)
    assert reads.call_count == 2


@contextlib.contextmanager
def unreadable(monkeypatch, disk, start, end):
    """Within the block, the device cannot give this range of `meta/file`."""

    def read_device(name, pieces):
        ((offset, into),) = pieces
        if name == "meta/file" and offset < end and start < offset + len(into):
            raise os_error(errno.EIO)
        return real(name, pieces)

    real = disk.backend.read_device
    with monkeypatch.context() as patch:
        patch.setattr(disk.backend, "read_device", read_device)
        yield


def test_a_repair_that_had_to_make_up_bytes_says_so(disk, monkeypatch):
    failing(monkeypatch, disk, "write", times=1)
    with (
        unreadable(monkeypatch, disk, 2 * SECTOR, 3 * SECTOR),
        pytest.raises(OSError, match="bad sectors"),
    ):
        disk.patch("meta/file", [(0, b"b" * SECTOR)])
    assert disk.read_file("meta/file", MIB)[::SECTOR] == b"ba\0a"


def test_an_append_does_not_need_the_padding_after_it(disk, monkeypatch):
    failing(monkeypatch, disk, "sync", times=1)
    with unreadable(monkeypatch, disk, SECTOR, 4 * SECTOR):
        disk.extend("meta/file", SECTOR, b"b" * SECTOR)
    assert disk.read_file("meta/file", MIB)[::SECTOR] == b"ab\0\0"


def test_a_filesystem_that_has_shut_down_can_be_unmounted(site):
    mount_image(site, site.disk(0), "xfs", 320)
    site.create("ldpc2d", 3).mount()
    files = fill(site.mnt, big=4 * MIB)
    append_durably(site.mnt / "log", 1)
    halt_filesystem(site.disk(0))
    wait_until(lambda: "is gone" in site.log())
    site.run("disk", "offline", site.mnt, 0)
    unmount_filesystem(site.disk(0))
    assert_holds(site.mnt, files)


@pytest.fixture
def hung(site):
    """A function that stops the filesystem under disk 3, when nothing of it is cached."""
    (site.root / "under").mkdir()
    with Site(site.root / "under") as under:
        under.create("ldpc2d", 3).mount()
        site.pool.mkdir()
        site.disk(3).symlink_to(under.mnt / "drive/disk")
        (under.mnt / "drive/disk").mkdir(parents=True)
        site.create("ldpc2d", 4, "--parity", 1, "--yes")
        under.remount()
        os.kill(under.daemon, signal.SIGSTOP)
        try:
            yield under.mnt / "drive/disk"
        finally:
            os.kill(under.daemon, signal.SIGCONT)


def test_a_pool_is_mounted_without_a_drive_that_hangs(site, hung):
    done = site.run("mount", site.disk(0), site.mnt, "-o", "deadline=0.3s", timeout=100)
    try:
        assert f"without {hung}" in done.stderr
        files = fill(site.mnt, big=MIB)
        site.run("disk", "offline", site.mnt, hung, expect=None, timeout=100)
        site.run("disk", "replace", site.mnt, hung, site.pool / "new", "--yes", timeout=100)
        assert_holds(site.mnt, files)
    finally:
        site.run("unmount", site.mnt)


def test_a_path_through_a_drive_that_hangs_is_followed_as_far_as_it_can_be(site, hung):
    from ldpcfs.support import paths

    link = str(site.disk(3))
    assert paths.real_paths([link], seconds=2) == {link: str(hung)} and paths.is_stuck(str(hung))
    assert paths.real_path(f"{link}/label.0") == f"{hung}/label.0"
    assert not paths.is_stuck(str(site.disk(2)))


def test_subvolumes_of_one_filesystem_share_its_space_and_its_fate(site):
    mount_image(site, site.pool, "btrfs", 256)
    for number in range(4):
        command = ["btrfs", "-q", "subvolume", "create", site.disk(number)]
        subprocess.run(command, check=True)
    assert "fail together" in site.run("create", *map(site.disk, range(4))).stdout
    assert site.report("status")["free_bytes"] < 0.75 * 256 * MIB


@pytest.mark.parametrize(
    "kind, option", [("btrfs", "compress-force=zstd:1"), ("ext4", "data=journal")]
)
def test_a_scrub_reads_the_device_where_direct_reads_come_from_the_cache(site, kind, option):
    image = mount_image(site, site.disk(0), kind, 256, option)
    site.create("ldpc2d", 3).mount()
    rng = random.Random(0)
    # Half of each cell is noise, which can be found on the device even when it is compressed.
    (site.mnt / "f").write_bytes(b"".join(rng.randbytes(2048) + bytes(2048) for _ in range(600)))
    site.unmount()
    as_root("fsfreeze", "-f", site.disk(0))  # Everything is now in its final place.
    as_root("fsfreeze", "-u", site.disk(0))
    noise = largest(site.disk(0) / "chunks").read_bytes()[100 * SECTOR + 100 :][:64]
    with open(image, "r+b") as file, mmap.mmap(file.fileno(), 0) as device:
        assert any(noise) and device.find(noise, 0) >= 0
        while (offset := device.find(noise, 0)) >= 0:
            device[offset : offset + len(noise)] = rng.randbytes(len(noise))
    assert site.report("scrub", expect=3)["disks"][0]["state"] == "damaged"


def test_a_file_that_is_cut_short_while_it_grows_is_not_appended_to(site):
    def write_stripes(name):
        files[name] = random.Random(name).randbytes(6 * MIB)
        (site.mnt / name).write_bytes(files[name])
        append_durably(site.mnt / "log", 1)

    files = {}
    site.create("ldpc2d", 3).mount()
    write_stripes("first")
    os.truncate(largest(site.disk(0) / "chunks"), SECTOR)
    write_stripes("second")
    wait_until(lambda: site.run("status", site.mnt, expect=None).returncode == 0)
    site.unmount()
    site.delete_disks(1)
    assert_pool_holds(site.pool, files)

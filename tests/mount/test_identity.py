"""Copies, replacements, links and late drives, as an operator meets them."""

import json
import os
import shutil
import subprocess

import pytest

import ldpcfs
from harness.mounts import MIB, assert_holds, fill, wait_until
from harness.pools import states


def snapshot(*directories):
    return {
        path: path.read_bytes() for it in directories for path in it.rglob("*") if path.is_file()
    }


def names_in(*pool):
    with ldpcfs.open_pool(pool) as volume:
        return volume.listdir()


@pytest.fixture
def drives(site):
    """A pool with one file, whose disks each have a parent of their own."""
    disks = [site.root / name / "disk" for name in "abcd"]
    site.run("create", *disks)
    with ldpcfs.open_pool(disks[0], write=True) as volume, volume.open("precious", "wb") as file:
        file.write(os.urandom(3 * MIB))
    (site.root / "backup").mkdir()
    return disks


@pytest.mark.parametrize("copied, named", [(3, "."), (3, "0"), (4, "1")])
def test_work_in_a_copy_never_reaches_the_original(site, drives, copied, named):
    backup = site.root / "backup"
    for number, disk in enumerate(drives[:copied]):
        shutil.copytree(disk, backup / str(number))
    with ldpcfs.open_pool(drives[0], write=True) as volume:
        volume.mkdir("later")
    before = snapshot(*drives)
    for _ in range(2):  # The second time, the copy's labels are its own.
        with ldpcfs.open_pool(backup / named, write=True) as volume:
            assert "later" not in volume.listdir()
            volume.open("precious", "wb").close()
        site.run("repair", backup / named)
    assert snapshot(*drives) == before


def test_a_command_for_a_busy_copy_does_not_go_to_the_originals_mount(site):
    site.create("raid6", 4).mount()
    shutil.copytree(site.pool, site.root / "copy")
    with ldpcfs.open_pool(site.root / "copy"):
        site.run("convert", site.root / "copy", "--codec", "ldpc2d", expect=1)
    assert site.report("status")["codec"] == "raid6"


def test_links_are_not_what_a_pool_remembers(site, drives):
    for disk in drives:
        (site.root / "backup" / disk.parent.name).symlink_to(disk)
    ldpcfs.open_pool(site.root / "backup", write=True).close()
    shutil.rmtree(site.root / "backup")
    site.run("status", drives[2])


def test_replacements_last_though_the_old_disks_stay_readable(site):
    site.create("ldpc2d", 3).mount()
    site.run("disk", "offline", site.mnt, site.disk(0))
    new = [site.root / f"new/{number}" for number in range(3)]
    for number in range(3):
        site.run("repair", site.mnt, "--replace", f"{site.disk(number)}={new[number]}")
    files = fill(site.mnt, big=3 * MIB)
    site.unmount()
    before = snapshot(site.pool)
    site.run("mount", site.pool, site.mnt)
    try:
        assert_holds(site.mnt, files)
        assert [disk["path"] for disk in site.report("status")["disks"]] == list(map(str, new))
    finally:
        site.run("unmount", site.mnt)
    assert snapshot(site.pool) == before


@pytest.mark.parametrize("options", ["", "ro"])
def test_a_mount_that_began_on_a_stale_drive_says_to_mount_again(site, options):
    site.create("ldpc2d", 3)
    away = site.root / "away"
    away.mkdir()
    site.disk(0).rename(away / "disk0")
    with ldpcfs.open_pool(site.pool, write=True) as volume:
        volume.mkdir("new")
    site.pool.rename(site.root / "late")
    away.rename(site.pool)
    site.mount(options)
    for disk in (site.root / "late").iterdir():
        disk.rename(site.pool / disk.name)

    def report():
        return json.loads(site.run("status", site.mnt, "--json", expect=None).stdout)

    wait_until(lambda: "missing" not in states(report()))
    wait_until(lambda: "ldpcfs unmount" in site.run("status", site.mnt, expect=3).stdout, 10)
    site.run("repair", site.mnt, expect=1)
    site.remount()
    assert os.listdir(site.mnt) == ["new"]


@pytest.mark.parametrize("first, second", [("a", "b"), ("a", "server"), ("server", "a")])
def test_two_views_of_one_filesystem_have_one_owner(site, first, second):
    for name in "server", "a", "b":
        (site.root / name).mkdir()
    for view in "ab":
        command = ["bindfs", "--no-allow-other", site.root / "server", site.root / view]
        subprocess.run(command, check=True)
    site.run("create", site.root / first / "pool", "--disks", 3)
    with ldpcfs.open_pool(site.root / first / "pool", write=True) as volume:
        refusal = site.run("repair", site.root / second / "pool", expect=1).stderr
        assert f"by process {os.getpid()}" in refusal
        volume.mkdir("kept")
    site.run("repair", site.root / second / "pool")
    assert names_in(site.root / first / "pool") == ["kept"]

"""A pool is found on drives that are dead or at new paths, and never on a copy of them."""

import json
import os
import shlex
import shutil
import subprocess

import pytest

import ldpcfs
from harness.devices import Devices
from harness.mounts import BIN, as_root, run_create
from harness.privileges import rooted
from ldpcfs.support.errors import PoolError


@pytest.fixture
def rack(site):
    with Devices(site.root / "images") as devices:
        yield devices


@pytest.fixture
def drives(site, rack):
    drives = [rack.new(site.root / f"bay {number}-%", 32) for number in range(4)]
    run_create(*(it.point / "disk" for it in drives), "--codec", "raid6")
    with ldpcfs.open_pool(drives[0].point / "disk", write=True) as volume:
        volume.mkdir("ours")
    return drives


def move(drive, point):
    drive.unmount()
    drive.point = point
    return drive.mount().point / "disk"


def copy(rack, drive, point):
    subprocess.run(["cp", "-a", drive.point / "disk", rack.new(point, 32).point], check=True)
    return point / "disk"


def found_from(disk):
    with ldpcfs.open_pool(disk) as volume:
        report = volume.status()
    assert not any(" is a copy of " in note for note in report["notes"])
    return {it["path"] for it in report["disks"] if it["state"] == "ok"}


def test_any_disk_leads_to_drives_at_new_paths(site, drives):
    disks = [it.point / "disk" for it in drives]
    disks[3] = move(drives[3], site.root / "usb")
    assert found_from(disks[0]) == found_from(disks[3]) == set(map(str, disks))
    drives[0].destroy()
    disks = [move(it, site.root / f"media{n}/{n}") for n, it in enumerate(drives[1:])]
    assert all(found_from(disk) == set(map(str, disks)) for disk in disks)


def test_a_copy_is_not_taken_for_a_drive_that_moved(site, rack, drives):
    backup = copy(rack, drives[0], site.root / "backup")
    drives[0].destroy()
    assert str(backup) not in found_from(drives[1].point / "disk")
    with pytest.raises(PoolError, match="may be a copy"):
        found_from(backup)
    disks = [move(it, site.root / f"new{n}") for n, it in enumerate(drives[1:])]
    assert found_from(disks[0]) == set(map(str, disks))
    assert found_from(backup) == {str(backup)}


def test_nor_is_a_clone_or_an_earlier_home(site, rack, drives):
    for drive in drives:
        drive.unmount()
    clones = [rack.clone(it, site.root / f"clone{n}").mount() for n, it in enumerate(drives[:2])]
    rest = {str(it.mount().point / "disk") for it in drives[1:]}
    assert found_from(min(rest)) == rest
    clones[1].destroy()
    clones[0].unmount()
    ldpcfs.open_pool(min(rest), write=True).close()
    clones[0].mount()
    assert found_from(min(rest)) == rest


def verify(*units):
    done = subprocess.run(["systemd-analyze", "verify", "--man=no", *units], capture_output=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")


def units_of(drives):
    command = ["systemd-escape", "--path", "--suffix=mount", *(it.point for it in drives)]
    return set(subprocess.check_output(command, text=True).split())


def values(unit, key):
    lines = unit.replace("\\\n", " ").splitlines()
    return " ".join(line.partition("=")[2] for line in lines if line.startswith(f"{key}="))


@rooted
def test_the_service(site, rack, drives):
    unit = site.run("boot", drives[2].point / "disk", site.mnt, "-o", "noatime").stdout
    (site.root / "pool.service").write_text(unit)
    verify(site.root / "pool.service")
    assert set(values(unit, "After").split()) > units_of(drives) == {*values(unit, "Wants").split()}
    assert "Requires=" not in unit and "bay" not in values(unit, "RequiresMountsFor")
    start, stop = (
        shlex.split(values(unit, key).replace("%%", "%").lstrip("-"))
        for key in ("ExecStart", "ExecStop")
    )
    # The first drive is dead, the others have moved, and a copy of one is in its old place.
    drives[0].destroy()
    old = drives[1].point
    disks = {str(move(it, site.root / f"new{n}")) for n, it in enumerate(drives[1:])}
    copy(rack, drives[1], old)
    for _ in "first", "second boot":
        subprocess.run(start, env=site.environment, check=True)
        report = json.loads(site.run("status", site.mnt, "--json", expect=3).stdout)
        assert os.listdir(site.mnt) == ["ours"]
        subprocess.run(stop, check=True)
        assert {it["path"] for it in report["disks"] if it["state"] == "ok"} == disks


def test_the_fstab_line(site, drives):
    line = site.run("boot", drives[0].point / "disk", site.mnt, "--fstab").stdout
    fstab, units = site.root / "fstab", site.root / "units"
    fstab.write_text(line)
    units.mkdir()
    generator = ["/lib/systemd/system-generators/systemd-fstab-generator", units, units, units]
    subprocess.run(generator, env={"SYSTEMD_FSTAB": fstab, "SYSTEMD_PROC_CMDLINE": ""}, check=True)
    (unit,) = units.glob("*.mount")
    verify(unit)
    assert set(values(unit.read_text(), "After").split()) >= units_of(drives)
    assert not values(unit.read_text(), "What").startswith("/")
    drives[0].destroy()
    (site.root / "bin").mkdir()
    (site.root / "bin/ldpcfs").symlink_to(BIN / "ldpcfs")
    script = f"""
        mount --bind {site.root}/bin /usr/local/sbin; mount -t tmpfs none /var/log
        mount -a --fstab {fstab}; trap 'ldpcfs umount {site.mnt}' EXIT
        mount -a --fstab {fstab}; mount --fstab {fstab} -o remount,ro {site.mnt}
        test -d {site.mnt}/ours; test ! -w {site.mnt}"""
    as_root(
        "unshare", "--mount", "env", "PATH=/usr/local/sbin:/usr/bin:/bin", "bash", "-ec", script
    )


def test_a_path_is_only_a_hint(site):
    site.create("raid6", 4)
    line = site.run("boot", site.pool, site.mnt, "--fstab").stdout.split()
    shutil.rmtree(site.pool)
    site.create("raid6", 4)
    refusal = site.run("mount", *line[:2], "-o", line[3], expect=1).stderr
    assert "no disk of the pool" in refusal

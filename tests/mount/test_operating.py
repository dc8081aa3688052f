"""Running a pool: changing its shape, and fitting in with the system."""

import os
import signal
import stat
from pathlib import Path

import pytest

import ldpcfs
from harness.mounts import (
    BIN,
    MIB,
    Site,
    Writer,
    as_root,
    assert_holds,
    fill,
    is_running,
    wait_until,
)
from harness.pools import states
from ldpcfs.control.paths import socket_path
from ldpcfs.mount import mount_points


def test_add_remove_convert_and_lose_three_under_a_writer(site):
    site.create("raid6").mount()
    files = fill(site.mnt)
    with Writer(site.mnt) as writer:
        for number in 8, 9:
            site.run("disk", "add", site.pool, site.disk(number))
        site.run("disk", "remove", site.mnt, site.disk(2))
        assert os.listdir(site.disk(2)) == []
        report = site.report("convert", "--codec", "ldpc2d", "--parity", 3)
        assert (report["codec"], report["tolerates_disks"], len(report["disks"])) == (
            "ldpc2d",
            3,
            9,
        )
        site.delete_disks(0, 5, 9)
        writer.wait_for_rounds(15)
        assert_holds(site.mnt, files)
    site.remount()
    assert_holds(site.mnt, files | writer.files)


def test_a_drive_that_is_not_mounted_is_not_written_over(site):
    site.small_disks(*[32] * 3)
    site.create("ldpc2d", 3).mount()
    files = fill(site.mnt, big=MIB)
    assert states(site.report("disk offline", site.disk(1)))[1] == "offline"
    as_root("umount", site.disk(1))  # This fails if we still hold anything open on it.
    site.run("disk", "online", site.pool, site.disk(1), expect=1)
    site.run("ldpcfs-repair", site.pool, "--replace", f"{site.disk(1)}={site.pool}/new=disk")
    site.unmount()

    as_root("umount", site.disk(2))
    assert "--replace" in site.run("ldpcfs-repair", site.pool, expect=3).stderr
    assert os.listdir(site.disk(2)) == []
    site.run("ldpcfs-repair", site.pool, "--replace", f"{site.disk(2)}={site.disk(2)}")
    as_root("umount", site.disk(0))
    site.mount()
    assert_holds(site.mnt, files)


def test_a_second_mount_is_refused_and_names_the_first(site):
    site.create().mount()
    (site.root / "second").mkdir()
    refusal = site.run("mount", site.disk(3), site.root / "second", expect=1).stderr
    assert f"already mounted at {site.mnt} by process {site.daemon}" in refusal
    with pytest.raises(ldpcfs.PoolError, match="already mounted"):
        ldpcfs.open_pool(site.pool)


def test_a_stale_owner_note_does_not_lead_a_command_to_another_pool(site):
    site.create().mount()
    site.kill()
    first, site.pool = site.pool, site.root / "second"
    site.create("raid6").mount()  # At the same mount point, and so with the same socket.
    with ldpcfs.open_pool(first):
        site.run("convert", first, "--codec", "scldpcl", expect=1)
    assert site.report("status")["codec"] == "raid6"


def test_sigterm_shuts_down_cleanly(site):
    site.create()
    daemon = site.start("mount", site.pool, site.mnt, "--foreground")
    wait_until(lambda: os.path.ismount(site.mnt))
    (site.mnt / "f").write_text("never synced")
    daemon.send_signal(signal.SIGTERM)
    assert daemon.wait() == 0 and not os.path.ismount(site.mnt)
    site.mount("ro")
    assert (site.mnt / "f").read_text() == "never synced"
    with pytest.raises(OSError, match="Read-only"):
        (site.mnt / "f").unlink()


def test_what_is_not_synced_becomes_durable_by_itself(site):
    site.create().mount()
    (site.mnt / "f").write_text("a recognisable sentence")
    journals = [next(site.disk(number).glob("meta/journal*")) for number in range(8)]
    wait_until(lambda: all(b"recognisable" in journal.read_bytes() for journal in journals))
    site.kill()
    assert "had died" in site.run("unmount", site.mnt).stderr
    site.mount()
    assert (site.mnt / "f").read_text() == "a recognisable sentence"


def test_a_busy_mount_stays(site):
    site.create().mount()
    with open(site.mnt / "f", "w"):
        assert "still using it" in site.run("unmount", site.mnt, expect=1).stderr
    site.unmount()
    wait_until(lambda: not is_running(site.daemon))


def test_unmount_says_so_when_the_pool_is_still_mounted_elsewhere(site, monkeypatch):
    site.create().mount()
    (site.root / "bound").mkdir()
    as_root("mount", "--bind", site.mnt, site.root / "bound")
    monkeypatch.setattr(mount_points, "_RELEASE_SECONDS", 0.2)
    with pytest.raises(ldpcfs.PoolError, match=f"bind mount.*kill {site.daemon}"):
        mount_points.unmount(str(site.mnt))
    (site.root / "bound/f").write_text("still served")
    as_root("umount", site.root / "bound")
    wait_until(lambda: not is_running(site.daemon))
    site.mount()
    assert (site.mnt / "f").read_text() == "still served"


def test_backing_files_and_the_socket_are_private(site):
    site.create().mount()
    fill(site.mnt, big=6 * MIB)
    socket = Path(socket_path(str(site.mnt), os.getuid()))
    paths = [*site.pool.rglob("*"), socket, socket.parent, Path(site.report("status")["log"])]
    assert {stat.S_IMODE(path.stat().st_mode) for path in paths} == {0o600, 0o700}


def test_an_fstab_line(site):
    site.create()
    (site.root / "fstab").write_text(f"{site.pool} {site.mnt} fuse.ldpcfs allow_other,nofail 0 0\n")
    (site.root / "bin").mkdir()
    (site.root / "bin/ldpcfs").symlink_to(BIN / "ldpcfs")
    # mount clears PATH, so a private mount namespace shows it the command in a standard place.
    script = f"""
        mount --bind {site.root}/bin /usr/local/sbin; mount -t tmpfs none /var/log
        mount -a --fstab {site.root}/fstab; trap 'ldpcfs unmount {site.mnt}' EXIT
        mount -a --fstab {site.root}/fstab; echo hello > {site.mnt}/f"""
    as_root(
        "unshare", "--mount", "env", "PATH=/usr/local/sbin:/usr/bin:/bin", "bash", "-ec", script
    )
    with ldpcfs.open_pool(site.pool) as volume, volume.open("f") as file:
        assert file.read() == b"hello\n"


def test_awkward_paths(tmp_path):
    (root := tmp_path / "a b,c\\d\udcff[red]").mkdir()
    with Site(root) as site:
        site.create().mount()
        assert "c\\d\\xff[red]" in site.run("status", site.mnt).stdout
        site.unmount()


def test_prometheus_metrics(site):
    site.create()
    site.delete_disks(1)
    lines = site.run("status", site.pool, "--prometheus", expect=3).stdout.splitlines()
    samples = dict(line.rsplit(" ", 1) for line in lines if not line.startswith("#"))
    pool = site.report("status", expect=3)["pool"]
    assert samples[f'ldpcfs_state{{pool="{pool}",state="degraded"}}'] == "1"
    assert (
        samples[f'ldpcfs_disk_state{{pool="{pool}",disk="{site.disk(1)}",state="missing"}}'] == "1"
    )

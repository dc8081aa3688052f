"""`healthy` is a claim: every disk was reached, nothing known is wrong, and writes are taken."""

import errno
import os
import random
import shutil
import time

import pytest

import ldpcfs
from harness.mounts import MIB, as_root, wait_until
from harness.pools import contents, job, new_pool, places, reopen, states, tiny_code, write
from harness.simulated import SimulatedDisk
from ldpcfs.format.tables import EXTENTS
from ldpcfs.support.errors import os_error
from ldpcfs.upkeep.background import Background

CODE = tiny_code("ldpc2d")
DISKS = places(CODE.width)
DATA = random.Random(0).randbytes(200_000)


@pytest.fixture
def filled(machine):
    with new_pool(machine, CODE) as pool:
        write(pool, b"/f", DATA)
        pool.store._core.checkpoint()
    return machine


@pytest.mark.parametrize("mount", [None, "ro", "rw"])
def test_status_knows_the_loss_that_scrub_found_until_the_file_is_gone(site, mount):
    site.create("ldpc2d", 3)
    with ldpcfs.open_pool(site.pool, write=True) as volume, volume.open("f", "wb") as file:
        file.write(os.urandom(3 * MIB))
    for number in range(3):
        with open(min(site.disk(number).glob("chunks/*/*")), "r+b") as chunk:
            chunk.seek(20 * 4096)
            chunk.write(bytes(100 * 4096))
    if mount:
        site.mount(mount)
    lost = site.report("scrub", expect=4)["lost"]
    assert site.report("status", expect=4)["lost"] == lost
    if mount:
        site.kill()
    assert site.report("status", expect=4)["lost"] == lost
    with ldpcfs.open_pool(site.pool, write=True) as volume:
        assert volume.status()["lost"] == lost
        volume.remove("f")
    site.run("status", site.pool)


@pytest.mark.parametrize("part", ["chunks", "meta/checkpoint", "meta/journal", "label.0"])
@pytest.mark.parametrize("writes", [False, True])
def test_damage_that_scrub_found_is_known_until_it_is_repaired(filled, part, writes):
    with reopen(filled, writes) as pool:
        filled.rot(DISKS[1], 1 if "/" in part else 0.5, only=part)
        found = states(job(pool, "scrub"))
        assert found == ["ok", "damaged", "ok", "ok", "ok"] == states(job(pool, "status"))
    with reopen(filled, write=False) as pool:
        assert job(pool, "status")["state"] == "degraded"
    with reopen(filled) as pool:
        assert job(pool, "repair", missing_only=True)["state"] == "healthy"
    with reopen(filled, write=False) as pool:
        assert job(pool, "status")["state"] == job(pool, "scrub")["state"] == "healthy"


def test_scrub_names_a_file_whose_extents_are_wrong_and_status_remembers(filled):
    with reopen(filled) as pool, pool.store.transaction():
        pool.store._core.database._connection.put(
            EXTENTS, (pool.tree.resolve(b"/f"), 0, 4096, 999, 0)
        )
    for command in "scrub", "status":
        with reopen(filled, write=False) as pool:
            assert [file["path"] for file in job(pool, command)["lost"]] == ["/f"]
    with reopen(filled) as pool:
        pool.tree.remove(1, b"f")
        assert job(pool, "status")["state"] == "healthy"


@pytest.mark.parametrize("opens, state", [(True, "degraded"), (False, "lost")])
def test_disks_that_cannot_be_listed_are_not_called_healthy(filled, monkeypatch, opens, state):
    listing = SimulatedDisk.listing

    def fail_to_list(self, directory):
        if directory == "chunks/":
            raise os_error(errno.EBADMSG)
        return listing(self, directory)

    monkeypatch.setattr(SimulatedDisk, "listing", fail_to_list)
    for device in () if opens else filled.devices.values():
        device.root.entries["chunks"].entries.clear()
    with reopen(filled, write=False) as pool:
        report = job(pool, "status")
    assert report["state"] == state and "cannot be listed" in report["disks"][0]["problem"]


def test_a_pool_on_a_read_only_filesystem_is_not_called_healthy(site):
    site.small_disks(16, 16, 16)
    site.create("ldpc2d", 3)
    as_root("mount", "-o", "remount,ro", site.disk(1))
    disk = site.report("status", expect=3)["disks"][1]
    assert (disk["state"], disk["problem"]) == ("stale", "Read-only file system")


def test_a_new_pool_has_never_been_scrubbed(site):
    site.create("ldpc2d", 3)
    assert "Never scrubbed" in site.run("status", site.pool).stdout
    site.run("repair", site.pool)
    assert "Last scrubbed less than a minute ago" in site.run("status", site.pool).stdout


def test_a_clock_that_was_set_back_does_not_put_off_the_next_scrub(filled):
    with reopen(filled) as pool:
        with pool.store.transaction():
            pool.store._core.database.settings.set("scrubbed_at", int(time.time()) + 10**8)
        background = Background(pool)
        wait_until(lambda: job(pool, "status")["scrubbed_at"] <= time.time(), 20)
        background.stop()


def fall_asleep(machine, locations, seconds):
    """The next call to each of these disks has to wait."""
    for at in locations:
        machine.devices[at].spin_up = seconds


@pytest.mark.parametrize("command", ["status", "scrub"])
def test_sleeping_drives_are_waited_for_and_collect_no_errors(filled, command):
    filled.instant = False
    fall_asleep(filled, DISKS[1:], 1.5)
    with reopen(filled, threaded=True, deadline=1) as pool:
        assert contents(pool) == {b"/f": DATA}
        if command == "scrub":
            fall_asleep(filled, DISKS[1:], 1.5)
        report = job(pool, command)
        assert report["state"] == "healthy" and not any(it["errors"] for it in report["disks"])


@pytest.mark.parametrize("shared", [False, True])
def test_disks_filled_while_unmounted_allow_rm_and_come_back(site, shared):
    if shared:
        site.small_disks(72)
        site.pool = site.disk(0) / "pool"
    else:
        site.small_disks(24, 24, 24)
    site.create("ldpc2d", 3).mount()
    (site.mnt / "tree").mkdir()
    for number in range(3000):
        (site.mnt / f"tree/{number:0100}").write_bytes(DATA[:8000])
    site.unmount()
    for number in range(1 if shared else 3):
        with pytest.raises(OSError, match="No space"):
            (site.disk(number) / "intruder").write_bytes(bytes(72 * MIB))
    site.mount()
    shutil.rmtree(site.mnt / "tree")
    wait_until(lambda: shutil.disk_usage(site.disk(0)).free > 8 * MIB)
    wait_until(lambda: site.report("status", expect=None)["state"] == "healthy")
    (site.mnt / "again").write_bytes(DATA * 10)
    site.unmount()


def test_a_stale_disk_that_is_full_sheds_deleted_chunks_and_comes_back(site):
    site.small_disks(24, 24, 24)
    site.create("ldpc2d", 3).mount()
    (site.mnt / "big").write_bytes(DATA * 100)
    site.run("disk", "offline", site.mnt, site.disk(0))
    for number in range(40):  # More metadata than the disk has kept room for.
        (site.mnt / str(number)).touch()
        os.setxattr(site.mnt / str(number), "user.a", os.urandom(60_000))
    with pytest.raises(OSError, match="No space"):
        (site.disk(0) / "intruder").write_bytes(bytes(24 * MIB))
    site.run("disk", "online", site.mnt, site.disk(0), expect=None)
    (site.mnt / "big").unlink()
    wait_until(lambda: site.report("status", expect=None)["state"] == "healthy")

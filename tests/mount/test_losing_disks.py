"""The main job, through real mounts: lose disks, keep reading, repair."""

import errno
import os
import subprocess

import pytest

from harness.mounts import MIB, Writer, assert_holds, fill, uncached, wait_until
from harness.pools import CODECS, states
from harness.sampling import either


@pytest.mark.parametrize("codec", either(CODECS[:3], CODECS))
def test_delete_read_repair_delete_others(site, codec):
    site.create(codec).mount()
    files = fill(site.mnt)
    tolerates = site.report("status")["tolerates_disks"]
    assert tolerates >= 2
    site.unmount()
    for lost in range(tolerates), range(8 - tolerates, 8):
        site.delete_disks(*lost)
        assert "degraded" in site.mount().stderr
        assert_holds(site.mnt, files)
        site.unmount()
        assert states(site.report("status", expect=3)).count("missing") == tolerates
        site.run("ldpcfs-repair", site.pool)
    assert site.report("scrub")["state"] == "healthy"


@pytest.mark.parametrize("codec", either(CODECS[:1], CODECS[:3]))
def test_the_same_while_mounted_and_written(site, codec):
    site.create(codec).mount()
    files = fill(site.mnt)
    tolerates = site.report("status")["tolerates_disks"]
    with Writer(site.mnt) as writer:
        site.delete_disks(*range(tolerates))
        writer.wait_for_rounds(15)
        assert_holds(site.mnt, files)
        assert site.report("scrub", expect=3)["lost"] == []
        site.run("ldpcfs-repair", site.pool)
        site.delete_disks(*range(8 - tolerates, 8))
        writer.wait_for_rounds(15)
        assert_holds(site.mnt, files)
    site.remount()
    assert_holds(site.mnt, files | writer.files)


@pytest.mark.parametrize("gone, sectors", [(0, 0.20), (1, 0.15), (2, 0.05)])
def test_bad_sectors_on_every_disk(site, gone, sectors):
    site.create().mount()
    files = fill(site.mnt)
    site.unmount()
    site.delete_disks(*range(gone))
    site.run("damage", site.pool, "--sectors", sectors, "--seed", 1, "--yes")
    assert states(site.report("scrub", expect=3)) == ["missing"] * gone + ["damaged"] * (8 - gone)
    site.mount("ro")
    assert_holds(site.mnt, files)
    site.unmount()
    site.run("ldpcfs-repair", site.pool)
    site.run("scrub", site.pool)
    site.delete_disks(5, 6, 7)
    site.mount()
    assert_holds(site.mnt, files)


def assert_exactly_these_pages_fail(path, data, ranges):
    lost = {
        page
        for start, length in ranges
        for page in range(start // 4096, -(-(start + length) // 4096))
    }
    with open(path, "rb", buffering=0) as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_RANDOM)
        for page in range(0, -(-len(data) // 4096), 13):
            if page in lost:
                with pytest.raises(OSError) as failure:
                    os.pread(file.fileno(), 4096, page * 4096)
                assert failure.value.errno == errno.EIO
            else:
                assert os.pread(file.fileno(), 4096, page * 4096) == data[page * 4096 :][:4096]


@pytest.mark.parametrize("harm", ["raid6 with bad sectors", "one disk too many"])
def test_loss_is_local_and_named(site, harm):
    site.create("raid6" if "raid6" in harm else "ldpc2d").mount()
    files = fill(site.mnt)
    site.unmount()
    if "raid6" in harm:
        site.run("damage", site.pool, "--sectors", 0.2, "--seed", 1, "--yes")
    else:
        site.delete_disks(0, 2, 4, 6)
    lost = {file["path"][1:]: file["ranges"] for file in site.report("scrub", expect=4)["lost"]}
    assert 0 < sum(length for _, length in lost["big"]) < len(files["big"])
    assert "/big: " in site.run("scrub", site.pool, expect=4).stdout
    site.mount("ro")
    assert {
        str(path.relative_to(site.mnt)) for path in site.mnt.rglob("*") if path.is_file()
    } == set(files)
    for name, data in files.items():
        assert_exactly_these_pages_fail(site.mnt / name, data, lost.get(name, []))
    site.remount()

    site.run("ldpcfs-repair", site.pool, expect=4)
    assert {file["path"][1:] for file in site.report("status", expect=4)["lost"]} == set(lost)
    (site.mnt / "big").write_bytes(files["big"])
    for name in lost.keys() - {"big"}:
        (site.mnt / name).unlink()
        del files[name]
    site.run("ldpcfs-repair", site.pool)
    assert_holds(site.mnt, files)


def rot_one_cell(site):
    chunk = min(site.disk(0).glob("chunks/*/*"))  # The first stripe starts on the first disk.
    good = chunk.read_bytes()
    with open(chunk, "r+b") as file:
        file.seek(40 * 4096)
        file.write(b"rot")
    return lambda: chunk.read_bytes() == good


@pytest.mark.parametrize("found_by", ["a read", "the background scrub"])
def test_a_rotten_cell_is_healed_with_no_command(site, found_by):
    site.create().mount()
    data = os.urandom(12 * MIB)
    (site.mnt / "file").write_bytes(data)
    site.unmount()
    is_healed = rot_one_cell(site)
    site.mount("scrub_interval=0" if found_by == "a read" else "scrub_interval=1s")
    if found_by == "a read":
        assert uncached(site.mnt / "file") == data
    wait_until(is_healed)
    wait_until(
        lambda: (
            [disk["errors"] for disk in site.report("status", expect=None)["disks"]]
            == [1] + [0] * 7
        )
    )


def test_a_disk_that_returns_is_caught_up_with_no_command(site):
    site.create().mount()
    files = fill(site.mnt, big=6 * MIB)
    site.disk(3).rename(site.root / "away")
    wait_until(lambda: states(site.report("status", expect=None))[3] == "missing")
    files |= fill(site.mnt, seed=1, big=12 * MIB)
    (site.root / "away").rename(site.disk(3))
    wait_until(lambda: site.report("status", expect=None)["state"] == "healthy")
    site.delete_disks(0, 1, 2)
    site.remount()
    assert_holds(site.mnt, files)


def test_half_the_disks_gone_is_read_only_until_repaired(site):
    site.create("ldpc2d", 8, "--parity", 4).mount()
    files = fill(site.mnt, big=6 * MIB)
    site.unmount()
    site.delete_disks(1, 3, 5, 7)
    assert "read-only" in site.mount().stderr
    assert_holds(site.mnt, files)
    with pytest.raises(OSError, match="Read-only"):
        (site.mnt / "new").touch()
    site.run("ldpcfs-repair", site.mnt)
    (site.mnt / "new").write_text("now")
    site.unmount()


def test_a_copy_under_other_names_mounts_and_leaves_the_original_alone(site):
    site.create().mount()
    files = fill(site.mnt, big=MIB)
    site.unmount()
    original, site.pool = site.pool, site.root / "copy"
    site.pool.mkdir()
    for number, name in enumerate("hgfedc"):
        subprocess.run(["cp", "-a", original / f"disk{number}", site.pool / name], check=True)
    before = {path: path.stat().st_mtime_ns for path in original.rglob("*")}
    site.run("ldpcfs-repair", site.pool / "e")
    site.mount()
    assert_holds(site.mnt, files)
    site.unmount()
    assert len(list(site.pool.iterdir())) == 8
    assert before == {path: path.stat().st_mtime_ns for path in original.rglob("*")}

"""A salvage that was cut short is finished by the next, which keeps only what it can trust."""

import os
import shutil
import stat

import pytest

import ldpcfs
from harness.pools import job, new_pool, tiny_code, write
from ldpcfs.fs.inodes import ROOT
from ldpcfs.pool.pool import Pool
from ldpcfs.support.errors import PoolError
from ldpcfs.support.progress import Interrupted
from ldpcfs.upkeep.salvage_record import Record

FILES = {name: name.encode() * 3000 for name in ("a", "b", "d/e", "d/f", "y", "z")}


@pytest.fixture
def pool(machine):
    with new_pool(machine, tiny_code("raid6")) as pool:
        with pool.store.transaction():
            pool.tree.make(ROOT, b"d", stat.S_IFDIR | 0o555, os.getuid(), os.getgid())
            pool.tree.make(ROOT, b"c", stat.S_IFIFO | 0o600, os.getuid(), os.getgid())
        for name, data in FILES.items():
            write(pool, b"/" + name.encode(), data)
        pool.store.sync()
        yield pool


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def stop_when(pool, out, is_time):
    def progress(phase, done, total):
        if phase == "Copying" and is_time():
            raise Interrupted

    with pytest.raises(Interrupted):
        job(pool, "salvage", progress, destination=str(out))
    assert (out / "ldpcfs-incomplete.txt").exists()


def finish(pool, out):
    report = job(pool, "salvage", destination=str(out))
    files = {str(it.relative_to(out)): it.read_bytes() for it in out.rglob("*") if it.is_file()}
    return report, files


@pytest.mark.parametrize("steps", range(15))
def test_wherever_it_stops(pool, out, steps):
    calls = iter(range(steps, -1, -1))
    stop_when(pool, out, lambda: not next(calls))
    whole = {name: (out / name).stat().st_ino for name in FILES if (out / name).exists()}
    report, files = finish(pool, out)
    assert files == FILES and report["notes"] == [] and (out / "c").is_fifo()
    assert (report["kept_files"], report["copied_files"]) == (len(whole), 7 - len(whole))
    assert report["copied_bytes"] == sum(len(FILES[name]) for name in FILES.keys() - whole)
    assert whole == {name: (out / name).stat().st_ino for name in whole}
    assert stat.S_IMODE((out / "d").stat().st_mode) == 0o555


def test_what_was_not_durable_is_copied_again(pool, out, monkeypatch):
    """As after a power cut: the name, the size and the time are right, and the bytes are not."""
    with monkeypatch.context() as patch:
        patch.setattr(Record, "sync", lambda self: None)
        stop_when(pool, out, (out / "b").exists)
    before = (out / "a").stat()
    (out / "a").write_bytes(bytes(before.st_size))
    os.utime(out / "a", ns=(before.st_atime_ns, before.st_mtime_ns))
    (record,) = out.glob("*.record")
    record.with_suffix("").write_bytes(b"cut short")
    report, files = finish(pool, out)
    assert files == FILES and report["kept_files"] == 0


def test_changes_on_either_side(pool, out, tmp_path):
    stop_when(pool, out, (out / "y").exists)
    write(pool, b"/a", b"A")
    (out / "b").write_bytes(b"mine")
    (out / "d").chmod(0o700)
    (out / "d").rename(tmp_path / "elsewhere")
    (tmp_path / "elsewhere/e").unlink()
    (out / "d").symlink_to(tmp_path / "elsewhere")
    report, files = finish(pool, out)
    assert files == FILES | {"a": b"A" + FILES["a"][1:], "b.ldpcfs-earlier": b"mine"}
    assert len(report["notes"]) == 2 and os.listdir(tmp_path / "elsewhere") == ["f"]


def test_only_an_unfinished_copy_of_this_pool_is_carried_on(pool, out):
    stop_when(pool, out, (out / "b").exists)
    marker = out / "ldpcfs-incomplete.txt"
    marker.write_text(marker.read_text().replace(pool.members.pool, "0" * 32))
    with pytest.raises(PoolError, match="not empty"):
        finish(pool, out)


def test_two_at_once(pool, out):
    def second():
        with pytest.raises(PoolError, match="another salvage"):
            finish(pool, out)
        return True

    stop_when(pool, out, second)


def test_the_command_says_what_it_copied_and_loses_no_better_copy(site, monkeypatch):
    site.create("raid6", 4)
    out, data = site.root / "out", os.urandom(300_000)
    with ldpcfs.open_pool(site.pool, write=True) as volume:
        for name in "a", "b":
            with volume.open(name, "wb") as file:
                file.write(data)
    assert f"Copied 2 files (585.9 KiB) to {out}." in site.run("salvage", site.pool, out).stdout
    shutil.rmtree(out)
    with Pool.open([str(site.pool)], write=False) as pool:
        monkeypatch.setattr(Record, "sync", lambda self: None)
        stop_when(pool, out, (out / "a").exists)
    for disk in site.pool.iterdir():
        for chunk in (disk / "chunks").rglob("*"):
            if chunk.is_file():
                chunk.unlink()
    assert site.report("salvage", out, expect=4)["lost"][0]["path"] == "/a"
    assert (out / "a.ldpcfs-earlier").read_bytes() == data

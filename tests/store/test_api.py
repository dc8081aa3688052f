"""The public Python API, and `salvage`."""

import errno
import json
import os
import stat

import pytest

import ldpcfs
from harness.pools import remove, tiny_code, write
from ldpcfs.format.tables import ENTRIES
from ldpcfs.pool.create import create_pool

DATA = os.urandom(200_000)


@pytest.fixture
def pool(site):
    with create_pool([str(site.disk(n)) for n in range(5)], tiny_code("ldpc2d")) as pool:
        yield pool


def test_the_public_names():
    assert ldpcfs.__all__ == ["PoolError", "Snapshot", "Volume", "open_pool"]
    assert [name for name in vars(ldpcfs.Volume) if name[0] != "_"] == (
        [
            "open",
            "listdir",
            "stat",
            "readlink",
            "mkdir",
            "remove",
            "rmdir",
            "rename",
            "snapshots",
            "create_snapshot",
            "delete_snapshot",
            "rollback",
            "sync",
            "status",
            "close",
        ]
    )


def test_files_through_the_api(site, pool):
    pool.close()
    with ldpcfs.open_pool(site.pool, write=True) as volume:
        volume.mkdir("photos")
        with volume.open("/photos/new", "xb") as file:
            file.write(DATA)
        with volume.open("photos/new", "ab") as file:
            file.write(b"end")
        with volume.open("photos/new", "r+b") as file:
            file.seek(-4, os.SEEK_END)
            assert file.read() == DATA[-1:] + b"end"
            file.truncate(len(DATA) + 1)
        volume.rename("photos/new", b"photos/\xff")
        for attempt, number in (
            (lambda: volume.open("absent"), errno.ENOENT),
            (lambda: volume.open("/"), errno.EISDIR),
            (lambda: volume.open(b"photos/\xff", "xb"), errno.EEXIST),
            (lambda: volume.rmdir("photos"), errno.ENOTEMPTY),
            (lambda: volume.mkdir(b"photos/\xff/below"), errno.ENOTDIR),
            (lambda: volume.rename("photos", "photos/inside"), errno.EINVAL),
        ):
            with pytest.raises(OSError) as failure:
                attempt()
            assert failure.value.errno == number
        with pytest.raises(ValueError, match="mode"):
            volume.open("text", "w")
    site.delete_disks(0, 1)
    with ldpcfs.open_pool([site.disk(4)]) as volume:
        assert volume.listdir("photos") == ["\udcff"]
        assert volume.stat("photos/\udcff").st_size == len(DATA) + 1
        with volume.open("photos/\udcff") as file:
            assert file.read() == DATA + b"e"
        assert volume.status()["state"] == "degraded"
        with pytest.raises(OSError, match="read-only"):
            volume.open("more", "wb")
    with pytest.raises(ValueError, match="closed"):
        volume.listdir()
    with pytest.raises(ldpcfs.PoolError, match="no ldpcfs pool"):
        ldpcfs.open_pool(site.mnt)


def test_salvage_keeps_all_that_a_file_has(site, pool):
    directory = pool.tree.make(1, b"d\n\xff", stat.S_IFDIR | 0o550, os.getuid(), os.getgid())
    write(pool, b"/sparse", b"end", 1 << 30)
    number = pool.tree.resolve(b"/sparse")
    pool.tree.link(number, directory, b"link")
    pool.attributes.set(number, b"user.colour", b"blue")
    pool.attributes.set_times(number, 1, 123_456_789_012)
    pool.tree.symlink(1, b"symlink", b"/etc/passwd", 0, 0)
    pool.tree.make(1, b"pipe", stat.S_IFIFO | 0o640, 0, 0)
    pool.close()
    out = site.root / "out"
    site.run("salvage", site.pool, out)
    status = (out / "sparse").stat()
    assert (status.st_size, status.st_nlink, status.st_mtime_ns) == (
        (1 << 30) + 3,
        2,
        123_456_789_012,
    )
    assert status.st_blocks < 64 and os.getxattr(out / "sparse", "user.colour") == b"blue"
    assert (out / "d\n\udcff").stat().st_mode == stat.S_IFDIR | 0o550
    assert os.readlink(out / "symlink") == "/etc/passwd" and (out / "pipe").is_fifo()
    assert "not empty" in site.run("salvage", site.pool, out, expect=1).stderr


def test_salvage_copies_around_gaps_and_lists_them(site, pool):
    write(pool, b"/padding", b"unaligned")
    write(pool, b"/\x1b[31m[bold]\n\xff", DATA)
    remove(pool, b"/padding")
    pool.close()
    site.delete_disks(0, 2, 4)
    out = site.root / "out"
    report = site.report("salvage", out, expect=4)
    assert report["lost"] == site.report("scrub", expect=4)["lost"]
    assert json.loads((out / "ldpcfs-gaps.json").read_text())["lost"] == report["lost"]
    ((name, ranges),) = (file.values() for file in report["lost"])
    expected = bytearray(DATA)
    for start, length in ranges:
        expected[start : start + length] = bytes(length)
    assert (out / name[1:]).read_bytes() == expected and any(expected)
    assert "  /\\x1b[31m[bold]\\n\\xff: " in site.run("status", site.pool, expect=4).stdout


def test_no_stored_name_leads_salvage_outside(site, pool):
    write(pool, b"/innocent", b"data")
    number = pool.tree.resolve(b"/innocent")
    for name, inode in (b"../escaped", number), (b"..", number), (b"loop", 1):
        pool.store._core.database._connection.put(ENTRIES, (1, name, inode, 8))
    pool.close()
    done = site.run("salvage", site.pool, site.root / "out", expect=4)
    assert done.stderr.count("was skipped") == 3
    assert os.listdir(site.root / "out") == ["innocent"] and not (site.root / "escaped").exists()

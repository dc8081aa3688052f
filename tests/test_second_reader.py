"""docs/format.md is exact enough that a reader written from it alone reads what ldpcfs wrote."""

import random
import shutil
import stat
import subprocess

import pytest

import ldpcfs
from harness.mounts import BIN
from harness.second_reader import FormatError, Reader, read_pool

CODECS = ["ldpc2d", "raid6", "scldpcl", "mojette", "peg"]


def command(*arguments):
    line = [BIN / "ldpcfs", *map(str, arguments)]
    subprocess.run(line, check=True, capture_output=True, timeout=60)


def create(directory, codec="ldpc2d", disks=8):
    command("create", directory, "--disks", disks, "--codec", codec)
    return directory


def write(pool, path, content):
    with pool.open(path, "wb") as file:
        file.write(content)
    return {path.encode(): content}


def contents(directory):
    return {path: entry.content for path, entry in read_pool(directory).items()}


@pytest.mark.parametrize(("codec", "disks"), [(codec, 8) for codec in CODECS] + [("peg", 17)])
def test_lists_and_reads_a_pool(tmp_path, codec, disks):
    directory, generator = create(tmp_path / "pool", codec, disks), random.Random(1)
    expected = {b"/folder": None, b"/folder/moved": b"moved", b"/holes": bytes(70_000) + b"end"}
    with ldpcfs.open_pool(directory, write=True) as pool:
        pool.mkdir("/folder")
        write(pool, "/gone", generator.randbytes(50_000))
        write(pool, "/before", b"moved")
        write(pool, "/folder/replaced", generator.randbytes(300_000))
        expected |= write(pool, "/large", generator.randbytes(9_000_001))
        expected |= write(pool, "/empty", b"")
    with ldpcfs.open_pool(directory, write=True) as pool:
        pool.remove("/gone")
        pool.rename("/before", "/folder/moved")
        expected |= write(pool, "/folder/replaced", generator.randbytes(5000))
        with pool.open("/holes", "wb") as file:
            file.seek(70_000)
            file.write(b"end")
        modes = {path: pool.stat(path.decode()).st_mode for path in expected}
    assert contents(directory) == expected
    assert {path: entry.mode for path, entry in read_pool(directory).items()} == modes


def test_reads_tails_and_frames_over_a_checkpoint(tmp_path):
    directory, generator = create(tmp_path / "pool"), random.Random(2)
    with ldpcfs.open_pool(directory, write=True) as pool:
        expected = write(pool, "/sealed", generator.randbytes(100_000))
        write(pool, "/gone", b"gone")
        write(pool, "/shortened", generator.randbytes(9_000_000))
        pool.sync()  # Its tail makes the journal long enough to be replaced by a checkpoint.
    with ldpcfs.open_pool(directory, write=True) as pool:
        pool.remove("/gone")
        for name in ("/first", "/shortened"):
            expected |= write(pool, name, generator.randbytes(5000))
            pool.sync()
        copy = shutil.copytree(directory, tmp_path / "copy")
    assert Reader(copy).tables["tails"]
    assert list(copy.glob("*/meta/checkpoint-*"))
    assert contents(copy) == expected


def test_reads_links_made_through_a_mount(tmp_path):
    directory, mount_point = create(tmp_path / "pool"), tmp_path / "mount"
    mount_point.mkdir()
    command("mount", directory, mount_point)
    try:
        (mount_point / "file").write_bytes(b"shared")
        (mount_point / "hard").hardlink_to(mount_point / "file")
        (mount_point / "soft").symlink_to("file")
    finally:
        command("unmount", mount_point)
    assert contents(directory) == {b"/file": b"shared", b"/hard": b"shared", b"/soft": b"file"}
    assert stat.S_ISLNK(read_pool(directory)[b"/soft"].mode)


def test_notices_a_changed_cell(tmp_path):
    directory = create(tmp_path / "pool")
    with ldpcfs.open_pool(directory, write=True) as pool:
        write(pool, "/file", random.Random(3).randbytes(1_000_000))
    chunk = max(directory.glob("*/chunks/*/*"), key=lambda path: path.stat().st_size)
    content = bytearray(chunk.read_bytes())
    content[-1] ^= 1
    chunk.write_bytes(content)
    with pytest.raises(FormatError, match="wrong checksum"):
        read_pool(directory)

"""Each kind of remote disk keeps the promises of `Disk`, on a real server."""

import errno
import itertools
import random
import stat

import asyncssh
import pytest
from fsspec.asyn import get_loop
from hypothesis import given, strategies

from harness.servers import Sshd, make_key
from ldpcfs.disks.locations import disk_at
from ldpcfs.disks.managed import ManagedDisk
from ldpcfs.remote import service
from ldpcfs.remote.disk import coalesce

pytestmark = pytest.mark.timeout(120)
both = pytest.mark.parametrize("kind", ["sftp", "s3"])


@pytest.fixture
def disk(world, kind):
    disk = disk_at(world.location(kind))
    with pytest.raises(FileNotFoundError):
        disk.open()
    disk.prepare(["meta", "chunks"])
    yield disk
    disk.close()


def read(disk, name, *ranges):
    pieces = [(offset, memoryview(bytearray(length))) for offset, length in ranges]
    counts = disk.read(name, pieces)
    return [bytes(into[:count]) for (_, into), count in zip(pieces, counts, strict=True)]


@both
def test_files_are_stored_patched_listed_and_removed(disk):
    name, data = "chunks/000/a", random.Random(1).randbytes(1_500_000)
    assert disk.lock(exclusive=True)
    ManagedDisk(disk).store(name, [data[:5], memoryview(data)[5:]])
    ranges = [(1_400_000, 300_000), (0, 10), (5, 700_000), (1_000_000, 1), (3_000_000, 9)]
    assert read(disk, name, *ranges) == [data[at : at + length] for at, length in ranges]

    disk.write(name, [(3, b"new"), (1_500_004, b"end")])
    assert read(disk, name, (0, 2_000_000)) == [data[:3] + b"new" + data[6:] + b"\0\0\0\0end"]
    disk.put(name, [])
    assert read(disk, name, (0, 10)) == [b""]
    ManagedDisk(disk).patch("meta/b", [(2, b"b")])
    assert read(disk, "meta/b", (0, 10)) == [b"\0\0b"]
    for absent in (lambda: read(disk, "none", (0, 1)), lambda: disk.write("none", [(0, b"x")])):
        with pytest.raises(FileNotFoundError):
            absent()

    assert [
        *ManagedDisk(disk).files("chunks"),
        *ManagedDisk(disk).files("meta"),
        *ManagedDisk(disk).files("none"),
    ] == [name, "meta/b"]
    assert sorted(ManagedDisk(disk).entries()) == ["chunks", "meta"]
    assert 0 < disk.space().free <= disk.space().total
    ManagedDisk(disk).delete([name, name, "meta/b"])
    ManagedDisk(disk).prune(["chunks", "meta"])
    assert not ManagedDisk(disk).entries()


@both
def test_a_server_that_is_down_is_neither_absent_nor_a_bad_sector(world, disk):
    disk.put("file", [b"content"])
    for proxy in world.to_sshd, world.to_moto:
        proxy.cut()
    for call in (
        lambda: read(disk, "file", (0, 7)),
        lambda: disk.put("other", [b"x"]),
        lambda: disk.check(["file"]),
        lambda: disk.delete("file"),
        lambda: list(ManagedDisk(disk).files("meta")),
    ):
        with pytest.raises(OSError) as raised:
            call()
        assert raised.value.errno in (errno.EHOSTUNREACH, errno.ECONNRESET)
    for proxy in world.to_sshd, world.to_moto:
        proxy.mend()
    assert read(disk, "file", (0, 7)) == [b"content"]


@both
def test_a_server_that_does_not_answer_is_given_up(world, disk, monkeypatch):
    disk.put("file", [b"content"])
    monkeypatch.setattr(service, "REQUEST_SECONDS", 0.1)
    world.to_sshd.delay = world.to_moto.delay = 4
    with pytest.raises(OSError, match="does not answer"):
        read(disk, "file", (0, 7))


@pytest.mark.parametrize("kind", ["s3"])
def test_every_page_of_a_listing_is_read(world, disk):
    names = [f"meta/{number:04}" for number in range(25)]
    for name in names:
        world.s3.put_object(Bucket=world.bucket, Key=f"disk/{name}")
    assert world.s3.list_objects_v2(Bucket=world.bucket)["IsTruncated"]
    assert list(ManagedDisk(disk).files("meta")) == names


@pytest.mark.parametrize("kind", ["sftp"])
def test_files_on_the_server_are_private(world, disk):
    disk.put("chunks/000/a", [b"x"])
    top = world.site.pool / "disk"
    paths = top, top / "chunks/000", top / "chunks/000/a"
    assert [stat.S_IMODE(path.stat().st_mode) for path in paths] == [0o700, 0o700, 0o600]


def test_a_server_that_cannot_sync_takes_no_write(world):
    with Sshd(world.site.root / "careless", refused="fsync") as sshd:
        sshd.introduce(world.home, "careless")
        disk = disk_at(f"sftp://careless{world.site.root}")
        disk.open()
        with pytest.raises(OSError, match="fsync@openssh"):
            disk.put("file", [b"x"])
        disk.close()


@pytest.mark.parametrize("fault", ["unknown", "changed", "switched off"])
def test_host_keys_are_verified(world, fault):
    known, config = world.home / ".ssh/known_hosts", world.home / ".ssh/config"
    host = known.read_text().split()[0]
    known.unlink()
    if fault == "changed":
        known.write_text(f"{host} {make_key(world.home / 'other')}")
    if fault == "switched off":
        config.write_text(config.read_text() + "UserKnownHostsFile none\nStrictHostKeyChecking no")
    with pytest.raises(OSError, match="host key is unknown or has changed"):
        disk_at(world.location("sftp")).open()


def test_a_refused_login_is_not_repeated_at_once(world):
    (world.sshd.directory / "authorized_keys").write_text(make_key(world.home / "other"))
    disk = disk_at(world.location("sftp"))
    for _ in range(3):
        with pytest.raises(OSError, match="accepts none of your SSH keys"):
            disk.open()
    assert world.to_sshd.connections == 1


@given(
    strategies.lists(strategies.tuples(strategies.integers(0, 99), strategies.integers(1, 20))),
    strategies.integers(0, 9),
)
def test_coalesced_ranges_cover_each_range_once_and_waste_only_small_gaps(ranges, gap):
    joined = coalesce(ranges, gap)
    for at, length in ranges:
        assert sum(start <= at and at + length <= start + size for start, size in joined) == 1
    assert all(b[0] - sum(a) > gap for a, b in itertools.pairwise(joined))
    wanted = {byte for at, length in ranges for byte in range(at, at + length)}
    assert sum(size for _, size in joined) <= len(wanted) + gap * (len(ranges) - len(joined))


@pytest.mark.parametrize(
    ("error", "logged"), [(asyncssh.SFTPConnectionLost("closed"), False), (KeyError(), True)]
)
def test_the_other_parts_of_a_lost_write_log_no_traceback(world, caplog, error, logged):
    world.create("sftp sftp sftp sftp sftp sftp sftp sftp")
    get_loop().call_exception_handler({"message": "never retrieved", "exception": error})
    assert ("never retrieved" in caplog.text) == logged

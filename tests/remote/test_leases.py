"""One writer or many readers, whatever becomes of the holder."""

import errno
import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.mounts import is_running, wait_until
from ldpcfs.disks import lease
from ldpcfs.disks.locations import disk_at
from ldpcfs.support.processes import machine

pytestmark = [pytest.mark.timeout(120), pytest.mark.parametrize("kind", ["sftp", "s3"])]


@pytest.fixture
def disks(world, kind):
    """Three views of one disk."""
    disks = [disk_at(world.location(kind)) for _ in range(3)]
    for disk in disks:
        disk.prepare(["meta"])
    disks[0].put("label", [])
    yield disks
    for disk in disks:
        disk.close()


def leases(world, kind):
    """The time of each lease file, by name."""
    if kind == "sftp":
        return {it.name: it.stat().st_mtime for it in world.site.pool.glob("disk/lease-*")}
    listed = world.s3.list_objects_v2(Bucket=world.bucket, Prefix="disk/lease-").get("Contents", ())
    return {it["Key"].removeprefix("disk/"): it["LastModified"].timestamp() for it in listed}


def assert_cannot_write(disk):
    for change in (
        lambda: disk.put("late", [b"x"]),
        lambda: disk.write("label", [(0, b"x")]),
        lambda: disk.delete("label"),
    ):
        with pytest.raises(OSError) as raised:
            change()
        assert raised.value.errno == errno.ENOLCK


def test_readers_share_and_a_writer_does_not(world, kind, disks):
    first, second, third = disks
    assert first.lock(exclusive=False) and second.lock(exclusive=False)
    assert not third.lock(exclusive=True)
    assert_cannot_write(first)
    assert_cannot_write(third)
    first.close()
    second.close()
    assert third.lock(exclusive=True)
    first.open()
    assert not first.lock(exclusive=False) and not first.lock(exclusive=True)
    third.close()
    assert not leases(world, kind)


def test_a_race_never_has_two_winners(disks):
    with ThreadPoolExecutor(3) as threads:
        assert sum(threads.map(lambda disk: disk.lock(exclusive=True), disks)) <= 1


def test_a_dead_process_of_this_machine_is_not_waited_for(world, kind, disks):
    with subprocess.Popen(["sleep", "100"]) as holder:
        try:
            name = f"lease-exclusive-{machine()}-{holder.pid}-{'0' * 16}"
            disks[0].put(name, [])
            assert not disks[1].lock(exclusive=True)
        finally:
            holder.kill()
        wait_until(lambda: not is_running(holder.pid))  # It is a zombie until the block ends.
        assert disks[1].lock(exclusive=True)
    assert name not in leases(world, kind)


def test_another_machine_is_waited_for_until_its_lease_expires(disks, monkeypatch):
    disks[0].put(f"lease-exclusive-{'f' * 16}-{os.getpid()}-{'0' * 16}", [])
    with monkeypatch.context() as patch:
        patch.setattr(lease, "time", Ahead())
        assert not disks[1].lock(exclusive=True)
    monkeypatch.setattr(lease, "TERM_SECONDS", 0)
    wait_until(lambda: disks[1].lock(exclusive=True))


class Ahead:
    """The `time` module of a machine whose calendar is a day ahead of the server's."""

    def __getattr__(self, name):
        return (lambda: time.time() + 86400) if name == "time" else getattr(time, name)


def test_a_holder_renews_and_stops_for_good_when_it_cannot(world, kind, disks, monkeypatch):
    monkeypatch.setattr(lease, "RENEWAL_SECONDS", 0.05)
    holder = disks[0]
    assert holder.lock(exclusive=True)
    ((name, created),) = leases(world, kind).items()
    wait_until(lambda: leases(world, kind)[name] > created)
    holder.put("in time", [])

    for proxy in world.to_sshd, world.to_moto:
        proxy.cut()
    now = lease._now
    monkeypatch.setattr(lease, "_now", lambda: now() + lease.TRUSTED_SECONDS)
    assert_cannot_write(holder)
    for proxy in world.to_sshd, world.to_moto:
        proxy.mend()
    with pytest.raises(OSError, match="lease was lost"):
        holder.check(["label"])
    assert_cannot_write(holder)
    assert "late" not in holder.listing("")

    holder.close()
    holder.open()
    assert holder.lock(exclusive=True)
    holder.put("again", [])


def test_a_holder_whose_lease_was_removed_stops(world, kind, disks):
    assert disks[0].lock(exclusive=True)
    disks[1].delete(*leases(world, kind))
    with pytest.raises(OSError, match="lease was lost"):
        disks[0].check(["label"])
    assert_cannot_write(disks[0])

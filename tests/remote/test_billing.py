"""Requests are counted at the mock, since providers charge for each."""

import time

import pytest

from harness.mounts import MIB, run_create, wait_until
from harness.pools import write
from ldpcfs.control.protocol import Request
from ldpcfs.disks import lease
from ldpcfs.disks.locations import disk_at
from ldpcfs.pool.pool import Pool
from ldpcfs.remote import disk as remote_disk
from ldpcfs.tools.routing import perform
from ldpcfs.upkeep.background import Background

pytestmark = pytest.mark.timeout(180)
SPEED = 25
"""How much faster than usual the lease is renewed."""


@pytest.fixture
def provider(cloud):
    return cloud.provider()


@pytest.fixture
def pool(site, provider):
    run_create(site.disk(0), site.disk(1), provider.url("bucket/disk"))
    return str(site.disk(0))


def count_during(provider, seconds):
    provider.requests.clear()
    started = time.monotonic()
    time.sleep(seconds)
    return len(provider.requests), time.monotonic() - started


def test_an_idle_pool_makes_under_10_000_requests_a_day_and_sees_a_wipe(
    provider, pool, monkeypatch
):
    monkeypatch.setattr(lease, "RENEWAL_SECONDS", lease.RENEWAL_SECONDS / SPEED)
    checks = remote_disk._BILLED_CHECK_SECONDS / SPEED
    monkeypatch.setattr(remote_disk, "_BILLED_CHECK_SECONDS", checks)
    with Pool.open([pool], write=True) as opened:
        background = Background(opened)
        try:
            provider.requests.clear()
            wait_until(lambda: any(it.key.endswith("label.0") for it in provider.requests))
            time.sleep(1)
            count, seconds = count_during(provider, 6)
            assert 0 < count * 86400 / (seconds * SPEED) < 10_000
            assert sum("/lease-" not in it.key for it in provider.requests) <= 1  # Not sped up.
            provider.wipe()
            wait_until(lambda: not opened.members.all[2].present)
            waits = background._retries
            wait_until(lambda: waits.get(opened.members.all[2], (0, 0))[1] >= 4)
            assert count_during(provider, 1.5)[0] <= 3
        finally:
            background.stop()


def test_a_large_write_takes_under_100_requests_a_gibibyte_and_a_rebuild_one_put_a_file(
    provider, pool
):
    block = bytes(range(256)) * 4096
    with Pool.open([pool], write=True) as opened:
        provider.requests.clear()
        for number in range(130):
            write(opened, b"/file", block, number * MIB)
        opened.store.sync()
        # The lease goes by the clock, so its share depends on how busy this machine is.
        requests = [it for it in provider.requests if "/lease-" not in it.key]
    taken = sum(it.size for it in requests if "/chunks/" in it.key)
    assert taken > 60 * MIB and len(requests) / taken * 1024 * MIB < 100

    files = provider.objects("bucket/disk/chunks/")
    provider.wipe()
    provider.requests.clear()
    repair = Request("repair", {"missing_only": True, "replace": {}})
    assert perform([pool], repair)["state"] == "healthy"
    assert provider.objects("bucket/disk/chunks/") == files
    puts = [it.key for it in provider.requests if it.operation == "PUT" and it.key in files]
    assert sorted(puts) == sorted(files)


class Clock:
    """The lease's clock, which a test can put forward."""

    def __init__(self, monkeypatch):
        self.ahead, now = 0, lease._now
        monkeypatch.setattr(lease, "_now", lambda: now() + self.ahead)
        monkeypatch.setattr(lease.Lease, "_keep_renewing", lambda _: None)


@pytest.fixture
def holder(provider, monkeypatch):
    clock, disk = Clock(monkeypatch), disk_at(provider.url("bucket"))
    disk.prepare([])
    yield disk, clock
    disk.close()


@pytest.mark.parametrize(("has_old_rivals", "seconds"), [(True, 8), (False, 18), (False, 45)])
def test_an_idle_holder_renews_before_it_writes(provider, holder, has_old_rivals, seconds):
    disk, clock = holder
    disk.has_old_rivals = has_old_rivals
    assert disk.lock(exclusive=True)
    clock.ahead += seconds
    provider.requests.clear()
    disk.put("file", [b"x"])
    made = [(it.operation, it.key[7:11]) for it in provider.requests]
    assert made == [("HEAD", "leas"), ("PUT", "leas"), ("PUT", "file")]

    provider.wipe()  # As a rival would, if the server's clock had jumped.
    clock.ahead += seconds
    with pytest.raises(OSError, match="lease was lost"):
        disk.put("late", [b"x"])
    assert not provider.objects()


def test_an_idle_lease_is_given_up_before_a_rival_may_take_it(provider, holder):
    disk, clock = holder
    assert disk.lock(exclusive=True)
    clock.ahead += lease.TERM_SECONDS - 2
    provider.requests.clear()
    with pytest.raises(OSError, match="lease was lost"):
        disk.put("late", [b"x"])
    assert not provider.requests


def test_a_jump_of_the_servers_clock_takes_no_idle_holders_lease(provider, monkeypatch):
    monkeypatch.setattr(lease, "RENEWAL_SECONDS", 0.5)
    first, second = (disk_at(provider.url("bucket")) for _ in range(2))
    first.prepare([])
    second.open()
    assert first.lock(exclusive=True)
    (stored,) = provider.buckets["bucket"].values()
    time.sleep(1)
    stored.modified -= 3600
    try:
        assert not second.lock(exclusive=True)
        first.put("file", [b"x"])
    finally:
        first.close()
        second.close()

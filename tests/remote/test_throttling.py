"""Servers that are busy, slow, briefly away, or no longer take a key."""

import errno
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.mounts import MIB, Writer, assert_holds, fill, run_create, wait_until
from harness.providers import Refusal
from harness.servers import Proxy
from ldpcfs.disks import lease
from ldpcfs.disks.deadlines import call
from ldpcfs.disks.locations import disk_at
from ldpcfs.disks.managed import ManagedDisk
from ldpcfs.pool.pool import Pool
from ldpcfs.remote import attempt, backoff, service
from ldpcfs.upkeep.hotplug import notice_departures

pytestmark = pytest.mark.timeout(180)


@pytest.fixture
def provider(cloud):
    return cloud.provider()


@pytest.fixture
def disk(provider):
    disk = disk_at(provider.url("bucket"))
    disk.prepare([])
    assert disk.lock(exclusive=True)
    disk.put("file", [b"x"])
    yield disk
    disk.close()


def test_throttling_an_outage_and_expired_keys_reach_programs_as_delay(cloud, site, provider):
    home = provider.url("bucket")
    run_create(home, "--disks", 3)
    mount = cloud.mount(home)
    files = fill(site.mnt, big=8 * MIB)
    os.fsync(directory := os.open(site.mnt, os.O_RDONLY))
    os.close(directory)

    def expire(on):
        provider.renew_key() if on else provider.introduce(cloud.home)

    troubles = [
        (10, lambda on: setattr(provider, "throttled", on)),
        (1.5, lambda on: setattr(provider, "down", on)),
        (1.5, expire),
    ]
    with Writer(site.mnt) as writer, ThreadPoolExecutor(2) as programs:
        for seconds, switch in troubles:
            switch(True)
            reader = programs.submit(assert_holds, site.mnt, files)
            status = programs.submit(site.run, "status", site.mnt)
            time.sleep(seconds)
            switch(False)
            reader.result()
            status.result()
            writer.wait_for_rounds(3)
    assert_holds(site.mnt, writer.files)
    site.run("unmount", site.mnt)
    log = mount.communicate()[1].decode()
    assert not [it for it in ("is gone", "going on without", "read-only", "cannot") if it in log]


def test_a_throttled_disk_is_not_taken_for_one_that_hangs(provider, disk):
    managed, refusals = ManagedDisk(disk, deadline=2), iter(range(6))  # They take over 2 seconds.
    managed.store("file", [b"content"])

    def throttle(request):
        if request.operation == "GET" and next(refusals, None) is not None:
            raise Refusal(503, "SlowDown")

    provider.before = throttle
    assert call(managed, managed.read_file, "file", 100) == b"content"
    assert not managed.stalled


def test_a_server_that_stays_busy_is_given_up_and_then_not_waited_for(provider, disk, monkeypatch):
    monkeypatch.setattr(service, "REQUEST_SECONDS", 2)
    provider.throttled, counts = True, []
    for name in "first", "second":
        with pytest.raises(OSError, match="SlowDown") as raised:
            disk.put(name, [b"x"])
        assert raised.value.errno == errno.EBUSY
        counts.append(sum(it.key == f"bucket/{name}" for it in provider.requests))
    provider.throttled = False
    assert backoff.FEWEST_ATTEMPTS == counts[1] <= counts[0] < 10


def test_pauses_grow_to_a_limit_and_differ():
    first, second = ([next(it) for _ in range(20)] for it in (backoff.pauses(), backoff.pauses()))
    assert first != second and first[0] <= 0.1 and 0.8 <= min(first[4:]) <= max(first) <= 1.6


def test_one_failed_probe_detaches_no_disk(provider):
    run_create(home := provider.url("bucket"), "--disks", 3)
    failures = threading.Semaphore(1)

    def fail(request):
        if request.key == "bucket/disk1/label.0" and failures.acquire(blocking=False):
            raise Refusal(403, "AccessDenied")

    with Pool.open([home], write=True) as pool:
        provider.before = fail
        notice_departures(pool)
        assert not failures.acquire(blocking=False)
        assert [member.present for member in pool.members] == [True, True, True]
        failures.release(2)
        notice_departures(pool)
        assert [member.present for member in pool.members] == [True, False, True]


@pytest.mark.parametrize("old_key", ["expired", "deleted"])
@pytest.mark.parametrize("request_with", ["a body", "no body"])
def test_renewed_keys_are_picked_up(cloud, provider, disk, old_key, request_with):
    provider.renew_key()
    if old_key == "deleted":
        provider.expired_keys.clear()
    provider.introduce(cloud.home)
    disk.put("file", [b"new"]) if request_with == "a body" else disk.check(["file"])


def test_a_transfer_may_outlast_the_deadline_while_its_bytes_move(cloud, provider, monkeypatch):
    moved = attempt.Attempt.moved
    disk, data = disk_at(provider.url("bucket")), os.urandom(8 * MIB)
    disk.prepare([])
    disk.put("file", [data])

    def slowly(self, count):
        time.sleep(0.3 * count / MIB)
        moved(self, count)

    monkeypatch.setattr(service, "REQUEST_SECONDS", 1.5)
    monkeypatch.setattr(attempt.Attempt, "moved", slowly)
    disk.read("file", [(0, into := memoryview(bytearray(len(data))))])
    disk.put("copy", [into])
    assert provider.objects("bucket/copy") == {"bucket/copy": data}


def test_an_upload_stops_when_the_lease_ends(provider, monkeypatch):
    with Proxy(provider.port) as proxy:
        disk = disk_at(provider.url("bucket").replace(f":{provider.port}/", f":{proxy.port}/"))
        disk.prepare([])
        assert disk.lock(exclusive=True)
        now = lease._now
        monkeypatch.setattr(lease, "_now", lambda: now() + (proxy.sent > MIB) * lease.TERM_SECONDS)
        with pytest.raises(OSError, match="lease was lost"):
            disk.put("large", [bytes(48 * MIB)])
        disk.close()
        wait_until(lambda: not provider.objects())
    assert "bucket/large" not in [it.key for it in provider.requests]

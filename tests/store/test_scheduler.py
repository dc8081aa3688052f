"""The order of a drive's requests, and the deadlines of those that wait in our own queues."""

import threading
import time

import pytest

from ldpcfs.disks import scheduler
from ldpcfs.disks.deadlines import Calls
from ldpcfs.disks.local import LocalDisk
from ldpcfs.disks.managed import ManagedDisk
from ldpcfs.disks.scheduler import in_background

pytestmark = pytest.mark.timeout(60)


@pytest.fixture
def disk(machine, monkeypatch):
    monkeypatch.setattr(scheduler, "_TURN_SECONDS", 0)
    machine.instant = False
    disk = ManagedDisk(machine.environment().disk_at("/simulated/disk0"), deadline=0.5)
    disk.prepare()
    disk.store("file", [b"x"])
    return disk


def start_background(disk, *works):
    calls = Calls()
    with in_background():
        for key, work in enumerate(works):
            calls.start(key, disk, work)
    return calls


def test_background_work_keeps_its_order_and_follows_users_and_read_ahead(disk):
    done, ahead = [], threading.Event()
    with disk.scheduler:
        calls = start_background(disk, *(lambda n=n: done.append(n) for n in range(5)))
        disk.scheduler.submit(lambda: (done.append("read-ahead"), ahead.set()))
        ahead.wait()
        time.sleep(3 * disk.deadline)
        done.append("user")
    assert len(calls.wait()) == 5 and done == ["read-ahead", "user", 0, 1, 2, 3, 4]


def test_being_held_back_is_not_a_stall(disk):
    def stay_busy():
        with disk.scheduler:
            busy.set()
            time.sleep(3 * disk.deadline)

    busy = threading.Event()
    threading.Thread(target=stay_busy).start()
    busy.wait()
    assert start_background(disk, int).wait() == {0: 0} and not disk.stalled


def test_background_work_gets_a_turn_however_busy_users_are(disk, monkeypatch):
    monkeypatch.setattr(scheduler, "_TURN_SECONDS", 0.4)
    with disk.scheduler:
        assert start_background(disk, int).wait() == {0: 0}


def test_a_long_queue_that_moves_is_not_a_stall(disk, machine):
    machine.devices[disk.location].stall = disk.deadline / 10
    calls = start_background(disk, *[lambda: disk.read_file("file", 9)] * 30)
    assert list(calls.wait().values()) == [b"x"] * 30 and not disk.stalled


def test_behind_a_call_that_hangs_all_are_given_up_and_never_run(disk):
    release, done = threading.Event(), []
    calls = start_background(disk, release.wait, lambda: done.append("late"))
    assert calls.wait() == {} and disk.stalled
    release.set()
    while not disk.is_idle:
        time.sleep(0.01)
    assert done == []


def test_a_stream_waits_for_its_own_read_ahead(tmp_path, monkeypatch):
    disk = ManagedDisk(LocalDisk(str(tmp_path / "disk")))
    disk.prepare()
    disk.backend.instant = False
    disk.store("file", [b"x" * 8192])
    release, order, into = threading.Event(), [], memoryview(bytearray(4096))
    monkeypatch.setattr(LocalDisk, "read_ahead", lambda *_: (release.wait(), order.append("ahead")))
    disk.read_ahead("file", 0, 8192)
    assert not disk.read_cached("file", 0, into)
    threading.Timer(0.2, release.set).start()
    order += disk.read("file", [(0, into)])
    assert order == ["ahead", 4096]
    disk.close()

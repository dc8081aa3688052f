"""Which events a pool gives, and how often. The clock is the test's, so nothing here waits."""

import errno
import random

import pytest

from harness.mounts import wait_until
from harness.pools import contents, job, new_pool, places, read, remove, reopen, tiny_code, write
from ldpcfs.members.states import Event
from ldpcfs.support.errors import os_error
from ldpcfs.upkeep.background import Background
from ldpcfs.upkeep.events import Events
from ldpcfs.upkeep.hotplug import look_for, notice_departures

CODE = tiny_code("ldpc2d")
DISKS = places(CODE.width)
DATA = random.Random(0).randbytes(200_000)


class Listener:
    def __init__(self, pool):
        self.now, self.heard = 0, []
        self.events = Events(pool, self.heard.append, lambda: self.now)

    def during(self, seconds=1):
        """The names of the events in this time. `heard` has the events."""
        self.heard.clear()
        for _ in range(4):
            self.events.look()
            self.now += seconds / 4
        return [event["event"] for event in self.heard]


@pytest.fixture
def pool(machine):
    with new_pool(machine, CODE) as pool:
        write(pool, b"/f", DATA)
    with reopen(machine) as pool:
        yield pool


def test_a_quiet_pool_gives_no_event_and_touches_no_disk(machine, pool):
    listener = Listener(pool)
    machine.calls.clear()
    assert listener.during(86400) == [] and not machine.calls


def test_a_disk_that_goes_and_comes_back(machine, pool, caplog):
    listener = Listener(pool)
    device = machine.devices.pop(DISKS[1])
    notice_departures(pool)
    assert listener.during(3600) == ["disk_failed"]
    assert (listener.heard[0]["disk"], listener.heard[0]["pool"]) == (DISKS[1], pool.members.pool)
    assert f"disk_failed: {DISKS[1]} is out of use" in caplog.text
    machine.devices[DISKS[1]] = device
    device.holders.clear()
    look_for(pool, pool.members)
    pool.activate(pool.members)
    assert listener.during(3600) == ["disk_back"]


def test_a_disk_that_is_missing_from_the_start_and_is_then_rebuilt(machine):
    new_pool(machine, CODE).close()
    del machine.devices[DISKS[0]]
    with reopen(machine) as pool:
        listener = Listener(pool)
        assert listener.during() == ["disk_failed"]
        job(pool, "repair")
        assert sorted(listener.during()) == ["disk_back", "repair_done"]


def test_what_the_user_does_to_disks_is_no_failure(pool):
    listener = Listener(pool)
    for action, disk in ("offline", 0), ("online", 0), ("add", 5), ("remove", 2):
        job(pool, f"disk {action}", disk=places(6)[disk])
        assert listener.during(3600) == []


def test_a_slow_disk_has_failed_only_once_it_has_had_time_to_spin_up(pool):
    listener = Listener(pool)
    pool.members.all[0].note(Event.MISSED_DEADLINE)
    assert listener.during(25) == []
    assert listener.during(25) == ["disk_failed"]


def test_a_disk_that_fails_every_minute_for_hours_gives_few_events(pool):
    listener, member, heard = Listener(pool), pool.members.all[0], []
    for _ in range(300):
        member.fail(os_error(errno.EIO))
        heard += listener.during(5)
        member.note(Event.CAUGHT_UP)
        heard += listener.during(55)
    assert 2 < len(heard) < 10 and heard[-1] == "disk_failed"
    assert listener.during(86400) == ["disk_back"]


def test_errors_that_keep_coming_are_all_counted_in_few_events(pool):
    listener, counts = Listener(pool), []
    for _ in range(360):
        pool.members.all[0].disk.errors += 1
        listener.during(10)
        counts += [event["errors"] for event in listener.heard]
    listener.during(86400)
    assert counts[0] == 1 and len(counts) < 10
    assert sum(counts) + listener.heard[0]["errors"] == 360


def test_damage_that_a_scrub_finds_and_its_repair(machine, pool):
    listener = Listener(pool)
    machine.rot(DISKS[2], 0.5, only="chunks")
    job(pool, "scrub")
    assert listener.during() == ["damage_found", "scrub_done"]
    assert (listener.heard[0]["disk"], listener.heard[1]["state"]) == (DISKS[2], "degraded")
    job(pool, "repair")
    assert listener.during()[-1] == "repair_done" and listener.heard[-1]["state"] == "healthy"


@pytest.mark.parametrize("writes", [False, True])
def test_damage_that_a_read_meets(machine, pool, writes):
    pool.close()
    machine.rot(DISKS[2], 1, only="chunks")
    with reopen(machine, writes) as pool:
        listener, heard = Listener(pool), []
        assert contents(pool) == {b"/f": DATA}
        background = Background(pool)
        expected = {"damage_found", "repair_done"} if writes else {"damage_found"}
        wait_until(lambda: heard.extend(listener.during()) or set(heard) == expected)
        background.stop()


def test_a_scrub_in_the_background(pool):
    listener, background = Listener(pool), Background(pool, scrub_interval=0.01)
    wait_until(lambda: "scrub_done" in listener.during())
    background.stop()
    assert listener.heard[0]["state"] == "healthy"


def test_too_many_disks_lose_data_and_stop_writes(machine, pool):
    listener = Listener(pool)
    for disk in DISKS[:3]:
        del machine.devices[disk]
    notice_departures(pool)
    assert sorted(listener.during()) == ["data_lost", *["disk_failed"] * 3, "pool_read_only"]
    assert [event["files"] for event in listener.heard if "files" in event] == [["/f"]]
    with pytest.raises(OSError):
        read(pool, b"/f")
    listener.events.note_failed_read(pool.tree.resolve(b"/f"), 0, 4096)
    assert listener.during() == []


def test_a_pool_that_fills_says_so_once_each_time(machine):
    machine.sizes = dict.fromkeys(DISKS, 4 << 20)
    with new_pool(machine, CODE) as pool:
        listener = Listener(pool)
        for _ in range(2):
            heard, count = [], 0
            while (usage := pool.store.usage())[1] > 0.05 * sum(usage):
                assert not heard or usage[0] >= 0.85 * sum(usage)
                write(pool, b"/%d" % count, DATA[:100_000])
                heard, count = heard + listener.during(), count + 1
            assert heard == ["pool_nearly_full"]
            for number in range(count):
                remove(pool, b"/%d" % number)
            pool.store.stripes.reap()
            assert listener.during() == []

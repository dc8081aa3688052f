"""Many stripes in one file: few rows and few syncs, and space that comes back."""

import errno
import random

import pytest

from harness.pools import (
    CODECS,
    contents,
    job,
    new_pool,
    places,
    read,
    remove,
    reopen,
    short_segments,
    states,
    tiny_code,
    write,
)
from harness.simulated import SimulatedDisk
from ldpcfs.store.read_ahead import Streams
from ldpcfs.upkeep import health
from ldpcfs.upkeep.background import Background
from ldpcfs.upkeep.consistency import check_consistency
from ldpcfs.upkeep.inventory import Inventory
from ldpcfs.upkeep.stripe_repair import StripeRepairer

CODE = tiny_code("raid6")
STRIPE = CODE.data_cells * 4096
DATA = random.Random(0).randbytes(40 * STRIPE + 1234)
MIB = 1 << 20


def chunk_bytes(machine):
    files = (it for device in machine.devices.values() for it in device.root.walk())
    return sum(len(it.data) - 4096 * len(it.holes) for name, it in files if "chunks" in name)


def count_extents(pool, path):
    with pool.store.transaction():
        return len(pool.store.data.extents_from(pool.tree.resolve(path), 0, 1000))


def test_a_large_file_takes_one_backing_file_and_one_extent_for_each_segment(machine):
    with short_segments(16), new_pool(machine, CODE) as pool:
        write(pool, b"/f", DATA)
    with reopen(machine) as pool:
        assert len(machine.names(places(1)[0], "chunks")) == count_extents(pool, b"/f") == 3
        assert job(pool, "status")["stripes"] == 41 and check_consistency(pool) == []
        rng = random.Random(1)
        for start, length in (
            (rng.randrange(len(DATA)), rng.randrange(3 * STRIPE)) for _ in range(50)
        ):
            assert read(pool, b"/f", start, length) == DATA[start : start + length]


@pytest.mark.parametrize("punches", [True, False])
@pytest.mark.parametrize("codec", CODECS)
def test_deleting_gives_the_space_back(machine, codec, punches):
    machine.punches, size = punches, 8 * tiny_code(codec).data_cells * 4096
    files = {b"/%d" % number: random.Random(number).randbytes(size) for number in range(4)}
    with new_pool(machine, tiny_code(codec)) as pool:
        for path, data in files.items():
            write(pool, path, data)
    full = chunk_bytes(machine)
    with reopen(machine) as pool:
        for path in b"/0", b"/2":
            remove(pool, path)
            del files[path]
        written = pool.store.stripes.reap()
        assert (written, chunk_bytes(machine)) == ((16, full // 2) if punches else (0, full))
    assert chunk_bytes(machine) == full // 2
    del machine.devices[places(1)[0]]
    with reopen(machine) as pool:
        assert job(pool, "repair")["state"] == job(pool, "scrub")["state"] == "healthy"
        assert contents(pool) == files and check_consistency(pool) == []


def test_a_repair_punches_out_what_a_crash_left_in_a_hole(machine, monkeypatch):
    with new_pool(machine, CODE) as pool:
        write(pool, b"/f", DATA)
        pool.store.sync()
        with monkeypatch.context() as crashed:
            crashed.setattr(SimulatedDisk, "punch", lambda *_: True)
            pool.files.punch(pool.tree.resolve(b"/f"), 0, 4 * STRIPE)
            assert pool.store.stripes.reap() == 4
        before = chunk_bytes(machine)
        job(pool, "repair")
        assert chunk_bytes(machine) == before - 4 * sum(pool.store.stripes.current.column_bytes)


def test_disks_that_fail_in_turn_cost_only_the_stripes_that_they_missed(machine):
    pool, data = new_pool(machine, CODE), DATA[: 3 * STRIPE]
    write(pool, b"/before", data)
    pool.store.sync()
    machine.devices[places(1)[0]].write_error = errno.EIO
    write(pool, b"/after", data)
    pool.close()
    machine.devices[places(1)[0]].write_error = 0
    for place in places(3)[1:]:
        del machine.devices[place]
    with reopen(machine, write=False) as pool:
        assert [it["path"] for it in job(pool, "status")["lost"]] == ["/after"]
        assert read(pool, b"/before") == data


def test_damage_is_recorded_for_its_own_stripe_alone(machine):
    with new_pool(machine, CODE) as pool:
        write(pool, b"/f", DATA)
        pool.store.sync()
        size = pool.store.stripes.current.column_bytes[0]
        for index, place in enumerate(places(4)):
            (name,) = machine.names(place, "chunks")
            machine.file(place, name).change(index * size, bytes(size))
        assert job(pool, "scrub")["state"] == "degraded"
    with reopen(machine) as pool:
        report = job(pool, "status")
        assert (report["lost"], states(report)) == ([], ["damaged"] * 4 + ["ok"])
        assert job(pool, "repair", missing_only=True)["state"] == "healthy"
        assert job(pool, "scrub")["state"] == "healthy"


def test_a_read_that_finds_a_file_gone_has_all_of_it_rebuilt(machine):
    with new_pool(machine, CODE) as pool:
        write(pool, b"/f", DATA)
    with reopen(machine) as pool:
        disk = pool.members.all[0].disk
        disk.delete(machine.names(disk.location, "chunks"))
        assert read(pool, b"/f", 0, 100) == DATA[:100]
        StripeRepairer(pool, lambda *_: None).repair("", pool.store.stripes.suspects(), 0)
        assert job(pool, "scrub")["state"] == "healthy"


def test_status_samples_a_large_pool_and_notices_an_emptied_disk(machine, monkeypatch):
    with short_segments(2), new_pool(machine, CODE) as pool:
        write(pool, b"/f", DATA)
    monkeypatch.setattr(health, "_LISTED", 10)
    with reopen(machine, write=False) as pool:
        assert job(pool, "status")["state"] == "healthy"
        disk = pool.members.all[1].disk
        disk.delete(machine.names(disk.location, "chunks"))
        assert states(job(pool, "status"))[:2] == ["ok", "damaged"]


def windows(reads, is_cold=True):
    streams = Streams()
    found = (streams.note(2, at, at + MIB, (0, is_cold), 6 * MIB) for at in reads)
    return [window for window in found if window]


def test_read_ahead_covers_a_cold_stream_once_and_in_long_runs():
    found = windows(range(0, 1000 * MIB, MIB))
    assert [start for start, _ in found[1:]] == [start + length for start, length in found[:-1]]
    assert sum(found[-1]) >= 1000 * MIB and min(length for _, length in found[-10:]) >= 72 * MIB


def test_two_streams_in_one_file_are_told_apart():
    found = windows(at + half for at in range(0, 400 * MIB, MIB) for half in (0, 1000 * MIB))
    assert min(length for _, length in found[-8:]) >= 72 * MIB


def test_nothing_is_read_ahead_of_random_or_cached_reads():
    assert windows(random.Random(0).sample(range(MIB, 1 << 40, 10 * MIB), 200)) == []
    assert windows(range(0, 100 * MIB, MIB), is_cold=False) == []


def test_a_disk_that_is_made_anew_is_not_asked_to_extend_a_file_that_it_lacks(machine, monkeypatch):
    mark_absent = Inventory.mark_absent

    def write_first(inventory):
        write(pool, b"/b", DATA[: 2 * STRIPE])
        pool.store.sync()
        mark_absent(inventory)

    with new_pool(machine, CODE) as pool:
        write(pool, b"/a", DATA[: 2 * STRIPE])
        pool.store.sync()
        del machine.devices[places(1)[0]]
        monkeypatch.setattr(Inventory, "mark_absent", write_first)
        assert job(pool, "repair")["state"] == "healthy"


def test_a_degraded_pool_that_is_idle_writes_nothing(machine):
    new_pool(machine, CODE).close()
    del machine.devices[places(1)[0]]
    with reopen(machine) as pool:
        background = Background(pool)
        background.stop()
        machine.before_change = lambda: pytest.fail("a disk was written")
        background._watch()
        machine.before_change = lambda: None

"""Adding and removing disks, changing the code, and placing stripes."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from harness.pools import (
    contents,
    job,
    new_pool,
    places,
    reopen,
    short_segments,
    states,
    tiny_code,
    write,
)
from ldpcfs.codecs import ldpc2d
from ldpcfs.store.space import most_stripes
from ldpcfs.support.errors import PoolError
from ldpcfs.support.progress import Interrupted, quietly
from ldpcfs.upkeep.reshape import convert

DATA = random.Random(0).randbytes(2_000_000)


@given(st.lists(st.integers(0, 12), min_size=3, max_size=8), st.integers(1, 3))
def test_capacity_equals_what_filling_the_emptiest_disks_achieves(room, width):
    left, stripes = sorted(room), 0
    while left[-width]:
        left, stripes = (
            sorted(left[:-width] + [chunks - 1 for chunks in left[-width:]]),
            stripes + 1,
        )
    assert most_stripes(room, width) == stripes


def test_halfway_through_a_conversion_the_weakest_stripe_counts(machine):
    pool = new_pool(machine, tiny_code("raid6"))
    with short_segments(4):
        write(pool, b"/f", DATA)
        pool.store.sync()
    stronger = ldpc2d.build(5, 3, prime=5)

    def stop_halfway(phase, done, total):
        if done > total // 2:
            raise Interrupted

    with pytest.raises(Interrupted):
        convert(pool, stronger, stop_halfway)
    pool.abandon()
    with reopen(machine) as pool:
        halfway = job(pool, "status")
        assert halfway["tolerates_disks"] == 2 and 0 < halfway["stripes_to_convert"] < 41
        convert(pool, stronger, quietly)
        assert job(pool, "status")["tolerates_disks"] == 3
    machine.devices = dict(list(machine.devices.items())[3:])
    with reopen(machine) as pool:
        assert contents(pool) == {b"/f": DATA}


@pytest.mark.parametrize("disks, refusal", [(5, "only 4 would be left"), (6, "would not fit")])
def test_a_removal_that_cannot_work_is_refused_before_anything_moves(machine, disks, refusal):
    machine.sizes = dict.fromkeys(places(disks), 4 << 20)
    with new_pool(machine, tiny_code("ldpc2d"), disks) as pool:
        with pytest.raises(OSError, match="No space"):
            for start in range(0, 10 * len(DATA), 50_000):  # A large write is refused too soon.
                write(pool, b"/f", DATA[:50_000], start)
        pool.store.sync()
        before = [machine.names(at, "chunks") for at in machine.devices]
        with pytest.raises(PoolError, match=refusal):
            job(pool, "disk remove", disk=places(1)[0])
        with pytest.raises(PoolError, match="would not fit"):
            convert(pool, ldpc2d.build(5, 4, prime=5), quietly)
        assert [machine.names(at, "chunks") for at in machine.devices] == before
        assert not any(disk["leaving"] for disk in job(pool, "status")["disks"])


def test_a_dead_disk_can_be_removed(machine):
    with new_pool(machine, tiny_code("ldpc2d"), 6) as pool:
        write(pool, b"/f", DATA)
        pool.store.sync()
        del machine.devices[places(1)[0]]
        assert states(job(pool, "disk remove", disk=places(1)[0])) == ["ok"] * 5
        assert contents(pool) == {b"/f": DATA}


def test_a_disk_that_data_depends_on_stays_online(machine):
    with new_pool(machine, ldpc2d.build(5, 1, prime=5)) as pool:
        write(pool, b"/f", DATA)
        pool.store.sync()
        assert states(job(pool, "disk offline", disk=places(5)[0]))[0] == "offline"
        with pytest.raises(PoolError, match="unreadable without"):
            job(pool, "disk offline", disk=places(5)[1])
        write(pool, b"/g", DATA)
    with reopen(machine) as pool:
        assert states(job(pool, "repair"))[0] == "offline"
        assert job(pool, "disk online", disk=places(5)[0])["state"] == "healthy"

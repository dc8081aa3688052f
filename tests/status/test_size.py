"""The size that `df` shows does not grow when disks die."""

import pytest

from harness.mounts import MIB
from harness.pools import job, new_pool, places, reopen, tiny_code, write
from ldpcfs.upkeep.hotplug import notice_departures

DISKS = places(7)


def size(pool):
    return sum(pool.store.usage())


@pytest.mark.parametrize("count", [5, 7])
@pytest.mark.parametrize("ending", ["none", "close", "kill"])
def test_the_smallest_disks_die(machine, count, ending):
    machine.sizes = {disk: (8 if n < 2 else 64) * MIB for n, disk in enumerate(DISKS)}
    pool = new_pool(machine, tiny_code("ldpc2d"), count)
    write(pool, b"/f", bytes(MIB))
    pool.store.sync()
    notice_departures(pool)
    pool.store.sync()
    before = size(pool)
    if ending == "close":
        pool.close()
        with reopen(machine, write=False) as pool:
            before = size(pool)
    del machine.devices[DISKS[0]], machine.devices[DISKS[1]]
    if ending != "none":
        pool.abandon()
        pool = reopen(machine)
    with pool:
        notice_departures(pool)
        assert 0.9 * before < size(pool) <= before
        write(pool, b"/g", bytes(MIB))
        pool.store.sync()
        assert size(pool) <= before
        machine.sizes = dict.fromkeys(DISKS, 64 * MIB)
        job(pool, "repair")
        assert size(pool) > 1.2 * before


def test_disks_that_share_a_filesystem(site):
    site.small_disks(96)
    site.pool = site.disk(0) / "pool"
    site.create("ldpc2d", 4)
    before = site.report("status")["free_bytes"]
    site.delete_disks(1)
    assert 0.9 * before < site.report("status", expect=3)["free_bytes"] <= before

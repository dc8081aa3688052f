"""Recovery never drops acknowledged work without a word, and mends what a release left wrong."""

import copy
import random

import pytest

from harness.pools import (
    contents,
    format_1,
    job,
    new_pool,
    places,
    reopen,
    states,
    tiny_code,
    write,
)
from ldpcfs.codecs import ldpc2d
from ldpcfs.format.tables import STRIPES
from ldpcfs.support.errors import PoolError

CODE = tiny_code("ldpc2d")
STRIPE = CODE.data_cells * 4096
DISKS = places(CODE.width)
DATA = random.Random(0).randbytes(3 * STRIPE + 100)


@pytest.mark.parametrize("reused", [False, True])
@pytest.mark.parametrize("code_number", [1, 7])
def test_a_stripe_row_that_came_before_its_counter_is_dropped(machine, reused, code_number):
    """With `reused`, synced data has since been given the same number."""
    with format_1():
        pool = new_pool(machine, CODE)
    write(pool, b"/old", DATA[: STRIPE + 100 * reused])
    pool.store.sync()
    with pool.store.transaction():
        for number in 1, 2:
            pool.store._core.database._connection.put(
                STRIPES, (number, code_number, STRIPE, 1, 0, bytes(range(5)))
            )
    pool.store.sync()
    pool.abandon()
    with reopen(machine) as pool:
        write(pool, b"/new", DATA)
    with reopen(machine) as pool:
        assert contents(pool) == {b"/old": DATA[: STRIPE + 100 * reused], b"/new": DATA}
        assert job(pool, "scrub")["state"] == "healthy"


@pytest.mark.parametrize("returning", [DISKS[2:], DISKS[4:]])
def test_repair_from_a_stale_minority_warns_and_is_refused_when_the_others_return(
    machine, returning
):
    pool = new_pool(machine, CODE)
    stale = {at: machine.devices.pop(at) for at in DISKS[:2]}
    write(pool, b"/acknowledged", b"data")
    pool.store.sync()
    pool.abandon()
    majority, machine.devices = machine.devices, stale
    with reopen(machine) as pool:
        assert "only 2 of 5 disks" in "".join(job(pool, "repair")["notes"])
    machine.devices |= {at: majority[at] for at in returning}
    with pytest.raises(PoolError, match="diverged"):
        reopen(machine)
    machine.devices = majority
    with reopen(machine) as pool:
        assert contents(pool) == {b"/acknowledged": b"data"}


def test_disks_that_return_after_they_were_given_up_for_lost_are_taken_back(machine):
    with new_pool(machine, CODE) as pool:
        write(pool, b"/f", DATA)
    away = {at: machine.devices.pop(at) for at in DISKS[:3]}
    with reopen(machine) as pool:
        assert job(pool, "repair")["state"] == "lost"
    machine.devices |= away
    with reopen(machine) as pool:
        assert job(pool, "repair")["state"] == "healthy"
        assert contents(pool) == {b"/f": DATA}


def test_one_disk_of_a_copy_that_went_on_does_not_carry_off_the_original(machine):
    with new_pool(machine, CODE) as pool:
        write(pool, b"/f", DATA)
    twin = machine.after_power_cut()
    with reopen(twin) as pool:
        pool.tree.remove(1, b"f")
    machine.devices[DISKS[0]] = twin.devices[DISKS[0]]
    with pytest.raises(PoolError, match="diverged"):
        reopen(machine)


def test_a_rebuilt_disk_and_its_predecessor_cannot_both_vote(machine):
    new_pool(machine, CODE).close()
    old = {at: machine.devices.pop(at) for at in DISKS[:2]}
    with reopen(machine) as pool:
        job(pool, "repair")
    machine.devices = old | {DISKS[2]: machine.devices[DISKS[2]]}
    with reopen(machine) as pool, pytest.raises(OSError, match="majority"):
        write(pool, b"/f", b"data")


def test_a_replacement_survives_a_power_cut_at_every_point_and_can_be_run_again(machine):
    new, cuts = "/elsewhere/new", []
    with new_pool(machine, CODE) as pool:
        write(pool, b"/f", DATA)
        pool.store.sync()
        machine.before_change = lambda: cuts.append(machine.after_power_cut())
        job(pool, "repair", missing_only=True, replace={DISKS[1]: new})
    assert len(cuts) > 100
    for after in cuts[::3]:
        with reopen(after) as pool:
            assert contents(pool) == {b"/f": DATA}
            report = job(pool, "repair", replace={DISKS[1]: new})
            assert (report["state"], report["disks"][1]["path"]) == ("healthy", new)


def test_a_replaced_disk_by_itself_is_known_to_be_an_earlier_state(machine):
    with new_pool(machine, CODE) as pool:
        job(pool, "repair", replace={DISKS[1]: "/elsewhere/new"})
    machine.devices = {DISKS[1]: machine.devices[DISKS[1]]}
    with reopen(machine) as pool, pytest.raises(PoolError, match="earlier state"):
        job(pool, "repair")


def test_no_removal_gives_up_the_majority(machine):
    new_pool(machine, ldpc2d.build(3, 1, prime=5), 7).close()
    for at in places(3):
        del machine.devices[at]
    with reopen(machine) as pool:
        with pytest.raises(PoolError, match="majority"):
            job(pool, "disk remove", disk=places(4)[3])
        job(pool, "disk remove", disk=places(1)[0])
        write(pool, b"/f", DATA)


def test_an_offline_disk_is_used_when_the_others_are_too_few(machine):
    with new_pool(machine, CODE) as pool:
        write(pool, b"/f", DATA)
        pool.store.sync()
        job(pool, "disk offline", disk=DISKS[0])
    for at in DISKS[1:3]:
        del machine.devices[at]
    for writes in False, True:
        with reopen(copy.deepcopy(machine), writes) as pool:
            assert contents(pool) == {b"/f": DATA}
            assert states(job(pool, "status"))[:3] == ["offline", "missing", "missing"]
    with reopen(machine) as pool:
        report = job(pool, "repair")
        assert report["state"] == "healthy" and "brought online" in report["notes"][0]

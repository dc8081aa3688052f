"""`disk replace`, `rebalance` and `disk clear`."""

import contextlib
import errno
import itertools
import os
import random
import shutil

import pytest

import ldpcfs
from harness.mounts import MIB, Writer, as_root, assert_holds, fill
from harness.pools import (
    CODECS,
    contents,
    format_1,
    job,
    new_pool,
    places,
    remove,
    tiny_code,
    write,
)
from harness.sampling import stride
from harness.simulated import Device, SimulatedDisk
from ldpcfs.control.protocol import Request
from ldpcfs.disks.local import LocalDisk
from ldpcfs.format import names
from ldpcfs.pool.pool import Pool
from ldpcfs.stripes.layout import Layout
from ldpcfs.support.errors import PoolError
from ldpcfs.support.progress import Interrupted, quietly
from ldpcfs.tools.routing import perform
from ldpcfs.upkeep import handover
from ldpcfs.upkeep.rebalance import Load, plan_moves, rebalance
from ldpcfs.upkeep.replace import check_place, member_at

CODE = tiny_code("ldpc2d")
DISKS = places(9)
OLD, NEW = DISKS[1], "/simulated/new"
FILES = {b"/%d" % n: random.Random(n).randbytes(150_000 + n) for n in range(4)}


def opened(machine, write=True):
    return Pool.open([DISKS[0]], write, machine.environment())


def make(machine, code=CODE, files=FILES):
    """Each file is written in a session of its own, and so has its own segments."""
    new_pool(machine, code).close()
    for path, data in files.items():
        with opened(machine) as pool:
            write(pool, path, data)


def replace(pool, *progress):
    return job(pool, "disk replace", *progress, old=OLD, new=NEW)


def assert_sound(machine, files=FILES):
    with opened(machine, write=False) as pool:
        assert job(pool, "scrub")["state"] == "healthy" and contents(pool) == files


def chunk_bytes(machine, disk):
    return sum(len(machine.file(disk, name).data) for name in machine.names(disk, "chunks"))


def readers(machine):
    return {disk for disk, name, *_ in machine.reads if name.startswith("chunks")}


@pytest.mark.parametrize("codec", CODECS)
def test_a_disk_that_works_is_the_only_one_read(machine, codec):
    make(machine, tiny_code(codec))
    with opened(machine) as pool:
        machine.reads.clear()
        report = replace(pool)
        assert readers(machine) == {OLD} and report["disks"][1]["path"] == NEW
    del machine.devices[OLD]
    assert_sound(machine)


def test_it_needs_no_disk_to_spare_and_writes_go_on(machine):
    make(machine)
    del machine.devices[DISKS[2]], machine.devices[DISKS[3]]
    files = dict(FILES)

    def write_more(phase, done, total):
        if len(files) < 10:
            files[path := b"/more%d" % len(files)] = random.Random(done).randbytes(70_000)
            write(pool, path, files[path])
            pool.store.sync()

    with opened(machine) as pool:
        assert replace(pool, write_more)["state"] == "degraded"
        write(pool, b"/0", FILES[b"/0"])
    del machine.devices[OLD]
    with opened(machine, write=False) as pool:
        assert len(files) == 10 and contents(pool) == files


def test_files_can_be_made_while_a_bare_majority_switches_disks(machine, monkeypatch):
    def run_and_look(*arguments, **options):
        run(*arguments, **options)
        pool.store._core.update_space()
        seen.append(pool.store.may_grow)

    make(machine, files={})
    del machine.devices[DISKS[2]], machine.devices[DISKS[3]]
    run, seen = handover._Copy.run, []
    monkeypatch.setattr(handover._Copy, "run", run_and_look)
    with opened(machine) as pool:
        replace(pool)
    assert seen and all(seen)


@pytest.mark.parametrize("fault", ["rot", "sectors", "emptied", "dies", "dead", "offline"])
def test_what_the_old_disk_cannot_give_is_decoded(machine, fault):
    make(machine)
    device = machine.devices[OLD]
    if fault == "rot":
        machine.rot(OLD, 0.3, only="chunks")
    elif fault == "sectors":
        device.bad_sectors = {(name, n) for name in machine.names(OLD, "chunks") for n in (0, 2)}
    elif fault == "emptied":
        device.root.entries["chunks"].entries.clear()
    elif fault == "dead":
        del machine.devices[OLD]
    with opened(machine) as pool:
        if fault == "offline":
            job(pool, "disk offline", disk=OLD)
        report = replace(pool, lambda *_: fault == "dies" and machine.devices.pop(OLD, None))
    assert report["state"] == "healthy" and report["disks"][1]["errors"] == 0
    assert_sound(machine)


def test_a_disk_that_is_needed_and_drops_out_is_not_retired(machine):
    make(machine)
    del machine.devices[DISKS[2]], machine.devices[DISKS[3]]
    device = machine.devices[OLD]
    with pytest.raises(PoolError, match="Nothing was replaced"), opened(machine) as pool:
        replace(pool, lambda *_: machine.devices.pop(OLD, None))
    machine.devices[OLD] = device
    with opened(machine) as pool:
        assert contents(pool) == FILES
        replace(pool)
        assert contents(pool) == FILES


def test_loss_that_the_copy_meets_is_reported_and_no_greater(machine):
    make(machine)
    for disk in DISKS[:5]:
        machine.rot(disk, 0.5, only=min(machine.names(disk, "chunks")))
    with opened(machine.after_kill(), write=False) as pool:
        lost = job(pool, "scrub")["lost"]
    with opened(machine) as pool:
        assert replace(pool)["state"] == "lost"
        after = job(pool, "scrub")["lost"]
    assert lost and after == lost


def test_a_second_attempt_keeps_the_good_files_of_the_first(machine):
    make(machine)
    with opened(machine) as pool:
        with pytest.raises(Interrupted):
            replace(pool, stop_at(0.8))
        assert job(pool, "status")["state"] == "healthy"
        first, second, *_ = machine.names(NEW, "chunks")
        machine.rot(NEW, 0.5, only=first)
        machine.reads.clear()
        replace(pool)
    from_old = {name for disk, name, *_ in machine.reads if disk == OLD}
    assert first in from_old and second not in from_old
    assert_sound(machine)


@pytest.mark.parametrize("fault, message", [("small", "too small"), ("fails", "cannot write")])
def test_a_new_disk_that_will_not_do_leaves_the_old_one_in_use(machine, fault, message):
    make(machine)
    device = machine.devices[NEW] = Device(size=50_000 if fault == "small" else 1 << 40)
    with opened(machine) as pool, pytest.raises(PoolError, match=message):
        replace(pool, lambda *_: setattr(device, "write_error", errno.EIO))
    assert_sound(machine)


def test_a_new_disk_that_vanishes_in_the_switch_does_not_stop_the_pool(machine, monkeypatch):
    def space(disk):
        if disk.location == NEW and not pool.members.by_slot[1].writable:
            raise OSError(errno.EIO, "injected")
        return real_space(disk)

    def leave_work_for_the_switch(copy, progress, **options):
        run(copy, progress, **options)
        copy._copied.clear()

    make(machine)
    run, real_space = handover._Copy.run, SimulatedDisk.space
    with opened(machine) as pool, monkeypatch.context() as patch:
        patch.setattr(handover._Copy, "run", leave_work_for_the_switch)
        patch.setattr(SimulatedDisk, "space", space)
        with pytest.raises(PoolError, match=f"cannot write to {NEW}"):
            replace(pool)
        write(pool, b"/0", FILES[b"/0"])
    assert_sound(machine)


def test_a_rebuild_onto_a_disk_that_fails_is_not_called_a_replacement(machine):
    make(machine)
    del machine.devices[OLD]
    device = machine.devices[NEW] = Device()
    with opened(machine) as pool, pytest.raises(PoolError, match="Keep the old disk"):
        replace(pool, lambda *_: setattr(device, "write_error", errno.EIO))


def test_a_new_disk_that_fails_at_any_write_leaves_the_old_one_in_use(machine):
    files = {b"/0": FILES[b"/0"]}
    make(machine, files=files)
    del machine.devices[DISKS[2]], machine.devices[DISKS[3]]
    outcomes = set()
    for calls in itertools.count(step=stride(2)):
        state = machine.after_kill()
        device = state.devices[NEW] = Device()

        def fail(state=state, device=device, calls=calls):
            device.write_error = errno.EIO * (state.calls[NEW] > calls)

        pool, state.before_change = opened(state), fail
        with contextlib.suppress(PoolError):
            replace(pool)
        outcomes.add(kept := pool.members.by_slot[1].location)
        if kept == OLD:
            write(pool, b"/0", files[b"/0"])
            pool.store.sync()
        has_failed, state = device.write_error, state.after_power_cut()
        pool.abandon()
        del state.devices[NEW if kept == OLD else OLD]
        with opened(state, write=False) as pool:
            assert contents(pool) == files
        if not has_failed:
            break
    assert outcomes == {OLD, NEW}


@pytest.mark.parametrize("command", ["disk replace", "repair"])
def test_a_new_disk_needs_room_for_the_metadata_too(machine, command):
    make(machine)
    machine.devices[NEW] = Device(size=chunk_bytes(machine, OLD) + 20_000)
    with opened(machine) as pool, pytest.raises(PoolError, match="too small"):
        replace(pool) if command == "disk replace" else job(pool, "repair", replace={OLD: NEW})
    del machine.devices[NEW]
    assert_sound(machine)


def stop_at(share):
    def progress(phase, done, total):
        if done > share * total:
            raise Interrupted

    return progress


@pytest.mark.parametrize("deleted", ["files", "stripes"])
def test_a_second_attempt_frees_what_has_been_deleted_since_the_first(machine, deleted):
    machine.sizes = dict.fromkeys(DISKS[:5], 1 << 30)
    data, new_data = (random.Random(seed).randbytes(3 * MIB) for seed in (0, 1))
    make(machine, files={b"/old": data})
    machine.devices[NEW] = Device(size=machine.devices[OLD].used() + MIB)
    with opened(machine) as pool:
        with pytest.raises(Interrupted):
            replace(pool, stop_at(0.9))
        if deleted == "files":
            remove(pool, b"/old")
        else:
            with pool.store.transaction():
                pool.store.data.punch(pool.tree.resolve(b"/old"), 10)
        pool.store.stripes.reap()
        write(pool, b"/new", new_data)
        assert replace(pool)["disks"][1]["path"] == NEW
    assert machine.devices[NEW].used() < machine.devices[OLD].used() + MIB // 4


def test_what_only_the_first_attempt_has_is_not_overwritten(machine):
    make(machine)
    del machine.devices[DISKS[2]], machine.devices[DISKS[3]]
    with opened(machine) as pool:
        with pytest.raises(Interrupted):
            replace(pool, stop_at(0.5))
        name = min(machine.names(NEW, "chunks"))
        for disk, sector in (OLD, 2), (NEW, 3):
            machine.devices[disk].bad_sectors = {(name, sector)}
        assert replace(pool)["state"] == "degraded"
    del machine.devices[OLD]
    with opened(machine, write=False) as pool:
        assert contents(pool) == FILES


def test_copies_that_the_new_disk_loses_on_the_way_are_made_again(machine):
    def empty_it(phase, done, total):
        if 0.6 * total < done < 0.8 * total:
            machine.file(NEW, min(machine.names(NEW, "chunks"))).change(0, None)

    make(machine)
    del machine.devices[DISKS[2]], machine.devices[DISKS[3]]
    with opened(machine) as pool:
        replace(pool, empty_it)
    del machine.devices[OLD]
    with opened(machine, write=False) as pool:
        assert contents(pool) == FILES


def after_power_cuts(machine, work):
    """What the disks might hold if the power failed before each write of `work`, or after all."""
    states = []
    with opened(machine) as pool:
        machine.before_change = lambda: states.append(machine.after_power_cut())
        work(pool)
        machine.before_change = lambda: None
        return [*states[:: stride(3)], machine.after_power_cut()]


def test_a_power_cut_anywhere_in_a_replacement(machine):
    files = {b"/0": FILES[b"/0"]}
    make(machine, files=files)
    for state in after_power_cuts(machine, replace):
        with opened(state) as pool:
            assert contents(pool) == files
            assert replace(pool)["state"] == "healthy"
        del state.devices[OLD]
        assert_sound(state, files)


def test_a_power_cut_in_the_switch_with_no_disk_to_spare(machine):
    files = {b"/0": FILES[b"/0"]}
    make(machine, files=files)
    del machine.devices[DISKS[2]], machine.devices[DISKS[3]]
    for state in after_power_cuts(machine, replace)[::3]:
        with opened(state) as pool:
            assert contents(pool) == files
            replace(pool)
        del state.devices[OLD]
        with opened(state, write=False) as pool:
            assert contents(pool) == files


def test_a_pool_of_format_1(machine):
    with format_1():
        make(machine)
    with opened(machine) as pool:
        replace(pool)
        job(pool, "disk add", disk=DISKS[5])
        assert job(pool, "rebalance")["format"] == 1 and machine.names(DISKS[5], "chunks")
    assert_sound(machine)


def grown(machine, count, files):
    machine.sizes = dict.fromkeys(DISKS, 16 * MIB)
    make(machine, files=files)
    with opened(machine) as pool:
        for disk in DISKS[5:count]:
            job(pool, "disk add", disk=disk)


MANY = {b"/%d" % n: random.Random(n).randbytes(Layout(1, CODE).capacity) for n in range(14)}


def test_rebalancing_fills_new_disks_and_reads_only_what_moves(machine):
    grown(machine, 7, MANY)
    with opened(machine) as pool:
        machine.reads.clear()
        report = job(pool, "rebalance")
        read = sum(size for _, name, _, size in machine.reads if name.startswith("chunks"))
    held = [chunk_bytes(machine, disk) for disk in DISKS[:7]]
    assert report["state"] == "healthy" and report["notes"] == []
    assert min(held) >= 0.75 * max(held) and read == sum(held[5:])
    assert_sound(machine, MANY)
    with opened(machine) as pool:
        job(pool, "rebalance")
    assert [chunk_bytes(machine, disk) for disk in DISKS[:7]] == held
    del machine.devices[DISKS[5]], machine.devices[DISKS[6]]
    with opened(machine, write=False) as pool:
        assert contents(pool) == MANY


def test_rebalancing_makes_a_new_disk_of_use_to_a_full_pool(machine):
    machine.sizes = dict.fromkeys(DISKS, 4 * MIB)
    with new_pool(machine, CODE) as pool:
        with pytest.raises(OSError, match="No space"):
            write(pool, b"/big", bytes(20 * MIB))
        pool.store.sync()
        before = job(pool, "disk add", disk=DISKS[5])
        after = job(pool, "rebalance")
    assert before["free_bytes"] < 0.05 * before["used_bytes"] < 0.5 * after["free_bytes"]


def test_a_file_that_is_deleted_while_it_moves_leaves_nothing_behind(machine):
    grown(machine, 6, MANY)

    def delete_all(*_):
        for path in contents(pool):
            remove(pool, path)
        pool.store.stripes.reap()

    with opened(machine) as pool:
        assert job(pool, "rebalance", delete_all)["state"] == "healthy"
    assert not any(machine.names(disk, "chunks") for disk in DISKS[:6])


def test_a_power_cut_anywhere_in_a_rebalance(machine):
    files = dict(list(MANY.items())[:6])
    grown(machine, 7, files)
    states = after_power_cuts(machine, lambda pool: job(pool, "rebalance"))
    assert machine.names(DISKS[6], "chunks")
    for state in states:
        opened(state).close()  # The last frame may have reached only some disks.
        assert_sound(state, files)


def test_a_degraded_pool_is_not_rebalanced(machine):
    grown(machine, 6, FILES)
    del machine.devices[OLD]
    with opened(machine) as pool, pytest.raises(PoolError, match=f"{OLD} is out of use"):
        job(pool, "rebalance")


def test_nor_is_one_that_loses_a_disk_in_the_commit_before_the_plan(machine):
    grown(machine, 6, FILES)
    with opened(machine) as pool:
        write(pool, b"/unsaved", b"data")
        del machine.devices[OLD]
        with pytest.raises(PoolError, match=f"{OLD} is out of use"):
            rebalance(pool, quietly)


def test_the_plan_fills_unequal_disks_to_the_same_share():
    loads = [Load(number, bytes([0, 1, 2]), 10) for number in range(300)]
    moves = plan_moves(loads, {0: 1000, 1: 1000, 2: 1000, 3: 2000, 4: 4000})
    assert len({(it.number, it.column) for it in moves}) == len(moves)
    assert len({(it.number, it.slot) for it in moves}) == len(moves)
    assert [sum(it.slot == slot for it in moves) for slot in (3, 4)] == pytest.approx(
        [100, 200], 0.02
    )


def test_all_three_on_a_mount_that_is_in_use(site):
    site.create("ldpc2d", 4, "--parity", 1).mount()
    files = fill(site.mnt, big=12 * MIB)
    with Writer(site.mnt) as writer:
        site.disk(3).rename(site.root / "away")
        writer.wait_for_rounds()
        site.run("disk", "replace", site.mnt, 1, site.pool / "new")
        writer.wait_for_rounds()
        site.run("disk", "replace", site.mnt, 3, site.disk(3))
        site.run("disk", "clear", site.mnt, site.disk(1))
        assert "ldpcfs rebalance" in site.run("disk", "add", site.mnt, site.disk(4)).stdout
        site.run("rebalance", site.mnt)
    assert list(site.disk(1).iterdir()) == []
    site.unmount()
    site.run("scrub", site.pool)
    site.delete_disks(0)
    site.mount()
    assert_holds(site.mnt, files | writer.files)


def test_a_disk_is_not_replaced_by_itself_under_another_name(site):
    site.create("ldpc2d", 3)
    (alias := site.root / "alias").mkdir()
    as_root("mount", "--bind", site.disk(0), alias)
    done = site.run("disk", "replace", site.pool, 0, alias, "--yes", expect=1)
    assert f"{alias} is another way to {site.disk(0)}" in done.stderr
    assert not any(names.is_draft(f"meta/{it.name}") for it in alias.glob("meta/*"))
    assert site.report("scrub")["state"] == "healthy"


def test_nor_through_a_union_that_puts_new_files_on_another_drive(site, monkeypatch):
    def put(disk, name, parts):
        real(other if disk.location == str(alias) else disk, name, parts)

    site.create("ldpc2d", 3)
    (alias := site.root / "alias").mkdir()
    as_root("mount", "--bind", site.disk(0), alias)
    (site.root / "other/meta").mkdir(parents=True)
    real, other = LocalDisk.put, LocalDisk(str(site.root / "other"))
    other.open()
    monkeypatch.setattr(LocalDisk, "put", put)
    monkeypatch.setattr(LocalDisk, "sync", lambda disk, name: None)
    with (
        contextlib.closing(other),
        Pool.open([str(site.disk(1))], True) as pool,
        contextlib.closing(pool.environment.disk(str(alias))) as disk,
        pytest.raises(PoolError, match="another way"),
    ):
        check_place(pool, member_at(pool, str(site.disk(0))), disk)


def test_telling_a_copy_from_its_original_writes_nothing_to_the_original(site):
    site.create("ldpc2d", 3)
    shutil.copytree(site.disk(0), copy := site.root / "copy")
    with Pool.open([str(site.disk(1))], True) as pool:
        member, meta = member_at(pool, str(site.disk(0))), site.disk(0) / "meta"
        os.utime(meta, ns=(0, 0))
        with contextlib.closing(pool.environment.disk(str(copy))) as disk:
            assert check_place(pool, member, disk).disk == member.id
        assert meta.stat().st_mtime_ns == 0


def test_only_a_retired_disk_of_a_healthy_pool_is_cleared(site):
    def run(name, **arguments):
        return perform(
            [str(site.disk(0))], Request(name, {k: str(v) for k, v in arguments.items()})
        )

    def assert_refused(disk, message):
        before = sorted(disk.rglob("*"))
        with pytest.raises(PoolError, match=message):
            run("disk clear", disk=disk)
        assert sorted(disk.rglob("*")) == before

    site.create("ldpc2d", 3)
    with ldpcfs.open_pool(site.pool, write=True) as volume, volume.open("f", "wb") as file:
        file.write(bytes(MIB))
    shutil.copytree(site.pool, site.root / "backup")
    site.run("create", site.root / "other", "--disks", 3)
    assert "disk clear" in run("disk replace", old=site.disk(1), new=site.pool / "new")["notes"][-1]
    assert_refused(site.disk(2), "is a disk of this pool")
    assert_refused(site.mnt, "no readable label")
    assert_refused(site.root / "other/disk0", "another pool")
    assert_refused(site.root / "backup/disk0", "a copy of a disk")
    assert_refused(site.root / "backup/disk1", "another copy")
    site.disk(2).rename(site.root / "away")
    assert_refused(site.disk(1), "not healthy")
    (site.root / "away").rename(site.disk(2))
    (site.disk(1) / "mine").touch()
    assert run("disk clear", disk=site.disk(1))["notes"] == []
    assert [path.name for path in site.disk(1).iterdir()] == ["mine"]

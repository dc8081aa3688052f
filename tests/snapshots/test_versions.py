"""Every snapshot shows what the pool showed when it was taken, whatever happens afterwards."""

import contextlib
import errno
import random
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.pools import (
    contents,
    format_1,
    job,
    new_pool,
    places,
    read,
    remove,
    reopen,
    tiny_code,
    write,
)
from harness.transforms import KINDS
from harness.versions import Versions, copy, everything, view
from ldpcfs.database import retained_extents, retention, rollback
from ldpcfs.support.errors import PoolError
from ldpcfs.support.progress import Interrupted, quietly
from ldpcfs.upkeep import reshape

SCALE = 40_000
SAME_CODE = {"codec": None, "width": None, "parity": None, "options": {}}


@pytest.fixture
def pool(machine):
    with new_pool(machine, tiny_code("raid6")) as pool:
        yield pool


def interrupt(*_):
    raise Interrupted


def query(pool, sql):
    with pool.store.transaction():
        return pool.store._core.database._connection.query(sql)


def count_retained(pool):
    tables = "inodes", "entries", "attributes", "extents"
    return sum(query(pool, f"SELECT count(*) FROM retained_{it}")[0][0] for it in tables)


def frees(pool):
    return {it["name"]: it["frees"] for it in job(pool, "snapshot list", name=None)["snapshots"]}


def noise(length):
    return random.Random(length).randbytes(length)


@pytest.mark.parametrize("kind", ["plain", *KINDS], indirect=True)
def test_random_histories(machine, monkeypatch, kind):
    """With tiny batches, so that every loop over rows is cut in many places."""
    for module in retained_extents, retention, rollback:
        monkeypatch.setattr(module, "_AT_ONCE", 3)
    rng = random.Random(kind)
    versions = Versions(new_pool(machine, tiny_code("raid6")), rng, SCALE)
    for _ in range(400):
        (event,) = rng.choices("ctdirmo", [80, 6, 2, 1, 2, 1, 1])
        if event == "c":
            versions.change()
        elif event == "t" or not versions.expected:
            versions.take()
        else:
            before = everything(versions.pool)
            if event == "r":
                versions.roll_back()
            elif event in "di":
                with contextlib.suppress(Interrupted):
                    versions.delete(progress=interrupt if event == "i" else quietly)
            elif event == "m":
                versions.compact()
            else:
                versions.pool.close()
                versions.pool = reopen(machine)
            assert event == "r" or everything(versions.pool) == before
            versions.check()
    versions.check_health()
    while versions.expected:
        versions.delete()
        versions.check()
    pool = versions.pool
    pool.snapshots.finish()
    assert count_retained(pool) == 0
    assert pool.inodes.count == query(pool, "SELECT count(*) FROM inodes")[0][0]
    pool.close()


def test_reshaping_and_repair_keep_snapshots_exact_and_data_shared(machine, kind):
    code = tiny_code("raid6")
    with new_pool(machine, code) as pool:
        versions = Versions(pool, random.Random(1), SCALE)
        write(pool, b"/large", noise(400_000))
        for number in range(5):
            copy(pool, pool, b"/large", b"/copy%d" % number, start=1000 * number)
            write(pool, b"/large", noise(5000), start=70_000 * number)
            versions.take()
        remove(pool, b"/large")
        current, other_compression = everything(pool), "zstd" if kind == "plain" else "none"
        *_, leaving, new = places(code.width + 1)

        def lose_disks():
            for location in sorted(machine.devices)[:2]:
                del machine.devices[location]
            job(pool, "repair")

        for step in (
            versions.compact,
            lambda: (job(pool, "disk add", disk=new), job(pool, "disk remove", disk=leaving)),
            lambda: reshape.convert(pool, tiny_code("ldpc2d"), quietly),
            lose_disks,
            lambda: job(pool, "conversion", **SAME_CODE, compression=other_compression),
        ):
            step()
            versions.check()
            versions.check_health()
            assert everything(pool) == current
            assert 420_000 <= pool.store.usage()[0] < 500_000


def test_each_is_one_instant_while_a_writer_and_compaction_run(machine, kind):
    def state_after(count):
        last = (count - 1 - (count - 1 - slot) % 8 for slot in range(8))
        return b"".join(block(number) for number in last)

    def block(number):
        return number.to_bytes(4, "big") + noise(9000 + number)[:8996]

    def write_blocks(numbers):
        for number in numbers:
            write(pool, b"/file", block(number), number % 8 * 9000)

    with (
        new_pool(machine, tiny_code("raid6"), threaded=True) as pool,
        ThreadPoolExecutor() as threads,
    ):
        write_blocks(range(8))
        writing, seen = threads.submit(write_blocks, range(8, 600)), {}

        def compact():
            while not writing.done():
                pool.store.stripes.compact(stop=writing.done)

        compacting = threads.submit(compact)
        while not writing.done() or len(seen) < 2:
            name = pool.snapshots.create().name
            seen[name] = data = read(view(pool, name), b"/file", length=72_000)
            newest = max(int.from_bytes(data[at : at + 4], "big") for at in range(0, 72_000, 9000))
            assert data == state_after(newest + 1)
            if len(seen) > 3:
                pool.snapshots.delete(name := random.choice(sorted(seen)))
                del seen[name]
            assert all(read(view(pool, it), b"/file", length=72_000) == seen[it] for it in seen)
        assert writing.result() is compacting.result() is None


def test_taking_one_changes_no_other_row_and_new_files_retain_next_to_nothing(pool):
    for number in range(50):
        write(pool, b"/%d" % number, b"old")
    pool.snapshots.create(b"first")
    assert count_retained(pool) == 0
    pool.tree.make_own(1, b"new", stat.S_IFDIR)
    for path in (b"%s/n%d" % (top, number) for top in (b"", b"/new") for number in range(50)):
        write(pool, path, b"new")
        write(pool, path, b"newer")
        remove(pool, path)
    pool.store.sync()
    assert count_retained(pool) == 1  # The root's times.
    for number in range(50):
        write(pool, b"/0", b"appended", start=3 + 8 * number)
    pool.store.sync()
    assert count_retained(pool) == 3  # Its inode, and the hole at its end.


def test_list_says_what_deleting_each_would_free(pool):
    for name, length in (b"/all", 1000), (b"/first", 2000), (b"/both", 4000), (b"/copied", 8000):
        write(pool, name, noise(length))
    pool.snapshots.create(b"first")
    remove(pool, b"/first")
    write(pool, b"/second", noise(16_000))
    copy(pool, pool, b"/second", b"/twin")
    write(pool, b"/both", noise(100), start=500)
    copy(pool, pool, b"/copied", b"/part", start=3000)
    remove(pool, b"/copied")
    pool.snapshots.create(b"second")
    for name in b"/both", b"/second", b"/twin":
        remove(pool, name)
    assert frees(pool) == {"first": 2000 + 100 + 3000, "second": 16_000 + 100}
    for name in "second", "first":
        promised, before = frees(pool)[name], pool.store.usage()[0]
        pool.snapshots.delete(name.encode())
        assert before - pool.store.usage()[0] == promised
    assert pool.store.usage()[0] == 1000 + 5000


def test_a_deleted_snapshot_is_never_read(pool):
    write(pool, b"/file", b"old")
    pool.snapshots.create(b"name")
    files = view(pool, b"name")
    assert read(files, b"/file") == b"old"
    write(pool, b"/file", b"new")
    pool.snapshots.delete(b"name")
    pool.snapshots.create(b"name")
    for attempt in lambda: read(files, b"/file"), lambda: contents(files):
        with pytest.raises(OSError) as raised:
            attempt()
        assert raised.value.errno == errno.ESTALE


def test_an_unfinished_rollback_shows_the_snapshot_and_refuses_changes(machine, monkeypatch):
    monkeypatch.setattr(rollback, "_AT_ONCE", 2)
    pool = new_pool(machine, tiny_code("raid6"))
    versions = Versions(pool, random.Random(3), SCALE)
    for _ in range(3):
        for _ in range(60):
            versions.change()
        versions.take()
    steps = iter(range(4))
    with pytest.raises(Interrupted):
        pool.snapshots.rollback(b"s1", lambda *_: next(steps, None) is None and interrupt())
    assert everything(pool) == versions.expected[b"s1"]
    versions.check_health()
    assert "a rollback is unfinished" in job(pool, "status")["notes"][0]
    for change in lambda: write(pool, b"/new", b""), lambda: pool.snapshots.delete(b"s1"):
        with pytest.raises(OSError, match="a rollback is under way"):
            change()
    pool.snapshots.delete(b"s2")
    del versions.expected[b"s2"]
    pool.close()
    for may_write in False, True:
        with reopen(machine, may_write) as versions.pool:
            assert bool(versions.pool.store.frozen) != may_write
            assert everything(versions.pool) == versions.expected[b"s1"]
            versions.check()
            versions.check_health()


def test_a_rollback_frees_files_that_were_open_but_deleted(pool):
    write(pool, b"/held", noise(9000))
    number = pool.files.open(pool.tree.resolve(b"/held")).number
    remove(pool, b"/held")
    pool.snapshots.create(b"name")
    pool.files.release(number)
    pool.snapshots.rollback(b"name")
    pool.snapshots.delete(b"name")
    assert (pool.inodes.count, pool.store.usage()[0]) == (1, 0)


@pytest.mark.parametrize("name", [b"", b".", b"..", b"a/b", b"a\0", b"x" * 256, b"taken"])
def test_bad_names_are_refused(pool, name):
    pool.snapshots.create(b"taken")
    with pytest.raises(PoolError, match=r"cannot name a snapshot|already a snapshot"):
        pool.snapshots.create(name)
    assert len({pool.snapshots.create().name for _ in range(3)}) == 3


def test_format_1_gets_neither_snapshots_nor_shared_data_until_it_is_upgraded(machine):
    with format_1():
        pool = new_pool(machine, tiny_code("raid6"))
    with pool:
        write(pool, b"/old", noise(200_000))
        with pytest.raises(PoolError, match="ldpcfs upgrade POOL"):
            pool.snapshots.create()
        with pytest.raises(OSError) as raised:
            copy(pool, pool, b"/old", b"/copy")
        assert raised.value.errno == errno.EOPNOTSUPP
        job(pool, "upgrade")
        assert copy(pool, pool, b"/old", b"/copy") == 200_000
        pool.snapshots.create(b"name")
        remove(pool, b"/old")
        reshape.convert(pool, tiny_code("raid6"), quietly)
        assert read(view(pool, b"name"), b"/old") == read(pool, b"/copy") == noise(200_000)
        assert pool.store.usage()[0] == 200_000

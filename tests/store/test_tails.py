"""The space that part-filled stripes take, in the journal and when they are sealed short."""

import errno
import random
import threading
import time
from itertools import count

import pytest

from harness.pools import new_pool, places, read, remove, reopen, tiny_code, write
from ldpcfs.codecs import ldpc2d
from ldpcfs.database.connection import Connection
from ldpcfs.store import reclaim
from ldpcfs.store.log import Log

MIB = 1 << 20
NOISE = random.Random(0).randbytes(2 * MIB)


def fill_up(pool, prefix, rng):
    files = {}
    with pytest.raises(OSError) as failure:
        for number in count():
            path, data = b"/%s%d" % (prefix, number), NOISE[number : number + MIB]
            write(pool, path, data)
            files[path] = data
            pool.store.stripes.drain()
            if rng.random() < 0.3:
                pool.store._core.commit()
            if rng.random() < 0.3:
                pool.store.checkpoint_if_due()
    assert failure.value.errno == errno.ENOSPC
    return files


@pytest.mark.parametrize("seed", range(3))
def test_freed_space_comes_back_whenever_commits_fall(machine, seed):
    machine.sizes = dict.fromkeys(places(8), 32 * MIB)
    pool, rng = new_pool(machine, ldpc2d.build(8, 3)), random.Random(seed)
    files = fill_up(pool, b"first", rng)
    total = len(files)
    for path in list(files)[::2]:
        remove(pool, path)
        del files[path]
    more = fill_up(pool, b"second", rng)
    assert total >= 100 and len(more) >= 0.4 * total
    pool.close()
    with reopen(machine) as pool:
        assert all(read(pool, path) == data for path, data in (files | more).items())


def test_a_writer_waits_for_chunks_that_are_being_deleted(machine, monkeypatch):
    machine.sizes = dict.fromkeys(places(8), 12 * MIB)
    pool = new_pool(machine, ldpc2d.build(8, 3))
    for path in fill_up(pool, b"first", random.Random(0)):
        remove(pool, path)
    deleting, delete_files = threading.Event(), reclaim.delete_files

    def delete_slowly(files):
        deleting.set()
        time.sleep(0.5)
        delete_files(files)

    monkeypatch.setattr(reclaim, "delete_files", delete_slowly)
    reaper = threading.Thread(target=pool.store._reclaimer.reap)
    reaper.start()
    assert deleting.wait(30)
    write(pool, b"/second", NOISE * 4)
    reaper.join()
    assert read(pool, b"/second") == NOISE * 4
    pool.abandon()


def test_short_stripes_fill_the_disks_evenly(machine):
    pool = new_pool(machine, ldpc2d.build(8, 3))
    for number in range(32):
        # A pattern that repeats with the rotation of the columns.
        write(pool, b"/f", NOISE * (2 if number % 8 < 4 else 1), number * 4 * MIB)
        with pool.store.transaction():
            pool.store._core.log.close_stripe()
        pool.store.stripes.drain()
    used = [device.used() for device in machine.devices.values()]
    assert max(used) - min(used) < 2.5 * MIB
    pool.abandon()


def test_large_tails_are_sealed_short_only_while_that_wastes_little(machine):
    pool = new_pool(machine, ldpc2d.build(8, 2))
    for number in range(24):
        write(pool, b"/f", NOISE + NOISE[: MIB // 2], number * 5 * MIB // 2)
        pool.store.sync()
    catalog, capacity = pool.store._core.catalog, pool.store.stripes.current.capacity
    lengths = [row[2] for row in pool.store.stripes.rows()]
    assert min(lengths) < capacity and catalog.footprint <= 1.025 * sum(lengths)
    pool.abandon()


def test_opening_reads_the_metadata_only_under_the_lock_once_sealing_has_begun(
    machine, monkeypatch
):
    new_pool(machine, tiny_code("raid6")).close()
    retry, peek, locks, unlocked = Log.retry, Connection.peek, [], []

    def watched_peek(connection, sql, arguments):
        unlocked.extend(sql for lock in locks if not lock._is_owned())
        return peek(connection, sql, arguments)

    monkeypatch.setattr(Log, "retry", lambda log: (locks.append(log._changed), retry(log)))
    monkeypatch.setattr(Connection, "peek", watched_peek)
    reopen(machine).close()
    assert locks and unlocked == []

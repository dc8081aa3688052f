"""File data in packs: what is read back, what space it takes, and what is lost with a block."""

import errno
import random
import struct
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import zstandard

import ldpcfs
from harness.history import History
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
from harness.transforms import Mixed, text
from harness.versions import copy
from ldpcfs.codecs import raid6
from ldpcfs.format.packs import MAX_BLOCK_BYTES, Compressor, Pack
from ldpcfs.support.errors import PoolError

MIB = 1 << 20


def used(pool):
    pool.store.sync()
    return pool.store.usage()[0]


def backing(machine):
    return sum(device.used() for device in machine.devices.values())


def test_any_range_reads_as_it_was_written(machine, kind):
    rng = Mixed(0)
    history = History(rng, 40_000)
    history.pool = new_pool(machine, tiny_code("raid6"))
    for step in range(1, 400):
        history.random_step()
        for path in history.files()[:2]:
            data, start = history.state[path], rng.randrange(len(history.state[path]) + 1)
            length = rng.choice([1, 5000, 50_000])
            assert read(history.pool, path, start, length) == data[start : start + length]
        if step % 7 == 0:
            history.pool.store.stripes.compact(stop=lambda: False)
        if step % 100 == 0:
            history.pool.close()
            history.pool = reopen(machine)
    with history.pool as pool:
        assert contents(pool) == history.state
        assert job(pool, "scrub")["state"] == "healthy"


def test_a_source_tree_takes_little_more_than_under_zstd(machine, compressed):
    files = [path.read_bytes() for path in Path(ldpcfs.__file__).parent.rglob("*.py")]
    with new_pool(machine, raid6.build(5)) as pool:
        for number, data in enumerate(files):
            write(pool, b"/%d" % number, data)
        assert used(pool) <= 1.15 * sum(len(zstandard.compress(data, 3)) for data in files)
        assert list(map(contents(pool).get, (b"/%d" % n for n in range(len(files))))) == files


def test_what_does_not_shrink_is_seldom_tried_and_what_follows_it_is(
    machine, compressed, monkeypatch
):
    tries, shrink = [], Compressor.shrink
    monkeypatch.setattr(Compressor, "shrink", lambda *it: tries.append(1) or shrink(*it))
    with new_pool(machine, raid6.build(5)) as pool:
        write(pool, b"/noise", random.Random(0).randbytes(24 * MIB))
        assert used(pool) == 24 * MIB and len(tries) < 24 * 16 / 8
        write(pool, b"/zeros", bytes(24 * MIB))
        assert used(pool) < 26.1 * MIB


def test_deleted_data_is_freed_even_after_a_crash(machine, kind):
    pool = new_pool(machine, tiny_code("raid6"))
    write(pool, b"/file", text(300_000))
    assert used(pool) > 100_000
    remove(pool, b"/file")
    pool.store.sync()
    pool.abandon()
    with reopen(machine) as pool:
        assert used(pool) == 0
        assert pool.store._core.database.packs.latest() is None


def test_small_overwrites_do_not_pile_up(machine, kind):
    rng, data = random.Random(0), bytearray(text(400_000))
    with new_pool(machine, tiny_code("raid6")) as pool:
        write(pool, b"/file", data)
        fresh = used(pool)
        for step in range(2000):
            start = rng.randrange(len(data) - 1000)
            data[start : start + 1000] = piece = text(1000, step)
            write(pool, b"/file", piece, start)
            if step % 200 == 199:
                pool.store.stripes.compact(stop=lambda: False)
    with reopen(machine) as pool:
        assert read(pool, b"/file") == data
        assert (
            pool.store._core.catalog.footprint
            <= 1.5 * fresh + 2 * pool.store.stripes.current.capacity
        )


def fill_up(pool, prefix):
    files, rng = {}, random.Random(prefix)
    with pytest.raises(OSError) as failure:
        for number in range(100_000):
            write(pool, path := b"%s%d" % (prefix, number), data := rng.randbytes(6000))
            files[path] = data
    assert failure.value.errno == errno.ENOSPC
    remove(pool, path)
    return files


def test_space_inside_blocks_comes_back_on_a_full_pool(machine, encrypted):
    machine.sizes = dict.fromkeys(places(5), 5 * MIB)
    with new_pool(machine, raid6.build(5, rows=32)) as pool:
        files = fill_up(pool, b"/a")
        for path in list(files)[::2]:
            remove(pool, path)
            del files[path]
        assert len(more := fill_up(pool, b"/b")) > 0.7 * len(files) > 200
    with reopen(machine) as pool:
        assert contents(pool) == files | more


@pytest.mark.parametrize("kind", ["plain", "encrypted"], indirect=True)
def test_convert_compresses_and_decompresses_what_is_there(machine, kind):
    files = {b"/large": text(500_000), b"/small": text(700, 1), b"/noise": random.randbytes(9000)}
    with new_pool(machine, tiny_code("raid6")) as pool:
        for path, data in files.items():
            write(pool, path, data)
        before = used(pool)
        assert "zstd" not in pool.members.features
        assert job(pool, "conversion", compression="zstd")["compression"] == "zstd"
        assert used(pool) < 0.55 * before and contents(pool) == files
    with reopen(machine) as pool:
        assert "zstd" in pool.members.features
        assert job(pool, "conversion", codec="ldpc2d")["compression"] == "zstd"
        assert job(pool, "conversion", compression="none")["compression"] == "none"
        assert abs(used(pool) - before) < 0.01 * before and contents(pool) == files
        assert job(pool, "scrub")["state"] == "healthy"


def test_decompressing_is_refused_if_it_would_not_fit(machine, compressed):
    machine.sizes = dict.fromkeys(places(5), 5 * MIB)
    with new_pool(machine, raid6.build(5, rows=32)) as pool:
        write(pool, b"/zeros", bytes(30 * MIB))
        with pytest.raises(PoolError, match="would not fit"):
            job(pool, "conversion", compression="none")
        assert job(pool, "status")["compression"] == "zstd"


def one_block(plain, frame):
    return Pack.from_row((-1, plain, 1, b"", struct.pack("<II", plain, len(frame))), None)


@pytest.mark.parametrize("states_size", [True, False])
@pytest.mark.parametrize("size", [MAX_BLOCK_BYTES - 1, MAX_BLOCK_BYTES + 1, 256 * MIB])
def test_a_block_of_another_size_is_refused_without_being_expanded(size, states_size):
    frame = zstandard.ZstdCompressor(1, write_content_size=states_size).compress(bytes(size))
    pack, into = one_block(MAX_BLOCK_BYTES, frame), memoryview(bytearray(MAX_BLOCK_BYTES))
    tracemalloc.start()
    try:
        with pytest.raises(OSError, match="malformed"):
            pack.decode(range(1), memoryview(frame), into)
        assert tracemalloc.get_traced_memory()[1] < MIB
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "blocks",
    [[(1 << 31, 10)], [(10, 1 << 31)], [(10, 0)], [(0, 0)], [(10, 10)] * 257],
)
def test_a_row_with_lengths_out_of_bounds_is_no_pack(blocks):
    lengths = b"".join(struct.pack("<II", *block) for block in blocks)
    assert Pack.from_row((-1, sum(plain for plain, _ in blocks), 1, b"", lengths), None) is None
    assert one_block(10, b"fits")


@pytest.mark.parametrize("table", ["packs", "stripes"])
def test_scrub_names_a_file_whose_pack_or_stripe_has_no_row(machine, kind, table):
    with new_pool(machine, tiny_code("raid6")) as pool:
        write(pool, b"/file", text(5000))
    with reopen(machine) as pool, pool.store.transaction():
        database = pool.store._core.database
        (number,) = (row[0] for row in database._connection.query(f"SELECT * FROM {table}"))
        getattr(database, table).remove(number)
    with reopen(machine) as pool:
        write(pool, b"/new", text(5000, 1))
        assert job(pool, "repair")["lost"] == [{"path": "/file", "ranges": [[0, 5000]]}]
        with pytest.raises(OSError, match="points outside"):
            read(pool, b"/file")
        remove(pool, b"/file")
        assert job(pool, "repair")["state"] == "healthy"
        assert contents(pool) == {b"/new": text(5000, 1)}


def test_salvage_leaves_out_just_what_scrub_names(machine, kind, tmp_path):
    data = text(400_000)
    with new_pool(machine, tiny_code("raid6")) as pool:
        write(pool, b"/file", data)
    for location in places(5):
        machine.rot(location, 0.3, only="chunks")
    with reopen(machine, write=False) as pool:
        (lost,) = job(pool, "scrub")["lost"]
        assert job(pool, "salvage", destination=str(tmp_path))["lost"] == [lost]
    expected = bytearray(data)
    for start, length in lost["ranges"]:
        expected[start : start + length] = bytes(length)
    assert (tmp_path / "file").read_bytes() == expected != bytes(len(data))


@pytest.mark.parametrize("kind", ["plain", "encrypted"], indirect=True)
def test_rewriting_keeps_snapshots_exact_and_shared_data_shared(machine, kind):
    with new_pool(machine, tiny_code("raid6")) as pool:
        write(pool, b"/file", text(300_000))
        for start in range(0, 300_000, 4000):
            pool.files.punch(pool.tree.resolve(b"/file"), start, 1000)
        for name in "a", "b", "c":
            copy(pool, pool, b"/file", b"/" + name.encode())
            job(pool, "snapshot create", name=name)
            write(pool, b"/file", text(2000, ord(name)), 1000 * ord(name))
        expected = contents(pool)
        assert b"/.snapshots/a/file" in expected
        for compression, most in ("zstd", 130_000), ("none", 240_000):
            job(pool, "conversion", compression=compression)
            assert contents(pool) == expected and used(pool) < most
        assert job(pool, "scrub")["state"] == "healthy"


def test_a_format_1_pool_is_not_compressed(machine):
    with format_1():
        new_pool(machine, tiny_code("raid6")).close()
    with reopen(machine) as pool:
        with pytest.raises(PoolError, match="ldpcfs upgrade POOL"):
            job(pool, "conversion", compression="zstd")
        assert "zstd" not in pool.members.features


@pytest.mark.parametrize("kind", ["compressed", "encrypted"], indirect=True)
def test_threads_read_and_write_while_packs_are_rewritten(machine, kind):
    def work(seed):
        rng, path, data = Mixed(seed), b"/%d" % seed, bytearray(text(100_000, seed))
        write(pool, path, data)
        while not stopping.is_set():
            start, piece = rng.randrange(80_000), rng.randbytes(rng.choice([300, 20_000]))
            write(pool, path, piece, start)
            data[start : start + len(piece)] = piece
            assert read(pool, path) == data
        return path, data

    stopping = threading.Event()
    with (
        new_pool(machine, tiny_code("raid6"), threaded=True) as pool,
        ThreadPoolExecutor() as threads,
    ):
        workers = [threads.submit(work, seed) for seed in range(2)]
        try:
            for compression in ["zstd", "none"] * 4:
                job(pool, "conversion", compression=compression)
                pool.store.stripes.compact(stop=iter([False, False, True]).__next__)
                pool.store._core.checkpoint()
        finally:
            stopping.set()
        files = dict(worker.result() for worker in workers)
    with reopen(machine) as pool:
        assert contents(pool) == files and job(pool, "scrub")["state"] == "healthy"


def test_a_block_that_is_freed_under_a_conversion_is_not_taken_for_lost(machine, compressed):
    with new_pool(machine, tiny_code("raid6")) as pool:
        write(pool, b"/file", data := text(200_000))

        def punch(*_):
            pool.files.punch(pool.tree.resolve(b"/file"), 100_000, 15_000)
            pool.store.stripes.reap()

        job(pool, "conversion", progress=punch, compression="none")
        assert read(pool, b"/file") == data[:100_000] + bytes(15_000) + data[115_000:]

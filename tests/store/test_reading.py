"""How much is read, by the bytes that the disks are asked for."""

import random

import numpy as np
import pytest
from xxhash import xxh3_64_intdigest

from harness.pools import job, new_pool, places, read, reopen, write
from harness.simulated import SimulatedDisk
from ldpcfs.codecs import ldpc2d
from ldpcfs.codecs.catalog import build_code
from ldpcfs.format import names
from ldpcfs.stripes.checksums import checksums, compiled_hasher

SUB_BLOCK = 3


@pytest.mark.parametrize("seed", [0, 1, 2**62 - 5])
def test_compiled_checksums_equal_the_librarys(seed):
    cells = np.random.default_rng(0).integers(0, 256, (40, 4096), np.uint8)
    cells[0], cells[1] = 0, 255
    expected = [xxh3_64_intdigest(cell, seed + number) for number, cell in enumerate(cells)]
    assert compiled_hasher()(cells, np.arange(40), np.arange(40) + seed).tolist() == expected
    assert checksums(cells, np.arange(3), np.arange(3) + seed).tolist() == expected[:3]
    assert checksums(cells, np.arange(40), np.arange(40) + seed).tolist() == expected


def filled(machine, code, stripes=1):
    data = random.Random(0).randbytes(stripes * code.data_cells * 4096)
    with new_pool(machine, code) as pool:
        write(pool, b"/f", data)
    return data


def cells_read(machine, layout):
    """In a pool of one stripe, whose column j is on disk j."""
    cells = []
    for location, name, offset, length in machine.reads:
        column = int(location.rpartition("disk")[2])
        if name.startswith("chunks") and offset:
            row = (offset - layout.header_bytes[column]) // 4096
            cells += layout.code.columns[column][row : row + length // 4096]
    return cells


@pytest.mark.parametrize(
    "gone, ruined, reach",
    [
        ([3], [], {3}),
        ([3, 6], [], {3}),
        ([2, 3], [], {3}),
        ([3, 6], [3], {2, 3, 4}),
        ([3, 6], [2, 3, 4], {1, 2, 3, 4, 5}),
        ([3, 6], [0, 1, 2, 3, 4, 5, 6], None),
    ],
    ids=["one disk", "two disks", "two neighbours", "two helpers", "four helpers", "global"],
)
def test_scldpcl_climbs_only_as_far_as_it_must(machine, gone, ruined, reach):
    """In the `ruined` sub-blocks a third column is bad as well, which local checks cannot stand."""
    code = build_code("scldpcl", 8)
    data = filled(machine, code)
    for number in gone:
        del machine.devices[places(8)[number]]
    target = code.columns[3][SUB_BLOCK * 66 + 20]
    with reopen(machine, write=False) as pool:
        layout = pool.store.stripes.current
        # For the global step, the first sub-block must not be able to start the decoding either.
        for column, block in [(5, block) for block in ruined] + [(2, 0)] * (reach is None):
            chunk = machine.file(places(8)[column], names.chunk(names.FIRST_SEGMENT))
            start = layout.header_bytes[column] + block * 66 * 4096
            chunk.data = chunk.data[:start] + bytes(66 * 4096) + chunk.data[start + 66 * 4096 :]
        machine.reads.clear()
        assert read(pool, b"/f", target * 4096, 4096) == data[target * 4096 :][:4096]
    cells = cells_read(machine, layout)
    touched = {code.sub_blocks[cell] for cell in cells}
    assert len(cells) == len(set(cells))
    if reach is None:
        assert 7 in touched
    else:
        assert (
            touched <= reach and max(abs(block - SUB_BLOCK) for block in touched) == len(reach) // 2
        )
    if len(gone) == 1:
        assert len(cells) == 7


def test_a_healthy_read_takes_one_cell_and_one_header(machine):
    data = filled(machine, build_code("ldpc2d", 8))
    with reopen(machine, write=False) as pool:
        machine.reads.clear()
        assert read(pool, b"/f", 300 * 4096, 4096) == data[300 * 4096 :][:4096]
        assert [length for *_, length in machine.reads] == [6 * 4096, 4096]


def test_a_read_that_is_partly_decoded_already(machine):
    data = filled(machine, build_code("ldpc2d", 8))
    for at in places(8)[1:6:2]:
        del machine.devices[at]
    rng = random.Random(1)
    with reopen(machine, write=False) as pool:
        for _ in range(100):
            start, length = rng.randrange(250 * 4096, 300 * 4096), rng.randrange(60_000)
            assert read(pool, b"/f", start, length) == data[start : start + length]


def test_decoding_prefers_local_disks(machine):
    data = filled(machine, build_code("ldpc2d", 8))
    del machine.devices[places(8)[0]]
    with reopen(machine, write=False) as pool:
        pool.members.all[6].disk.remote = True
        machine.reads.clear()
        assert read(pool, b"/f", 0, 4096) == data[:4096]
    assert places(8)[6] not in {location for location, *_ in machine.reads}


def test_a_wide_stripe_loses_only_the_columns_that_are_gone(machine):
    code = ldpc2d.build(24, 2, prime=29)
    data = filled(machine, code)
    machine.devices = {at: machine.devices[at] for at in places(24)[7:9]}
    with reopen(machine, write=False) as pool:
        start, length = 7 * 28 * 4096, 2 * 28 * 4096
        assert read(pool, b"/f", start, length) == data[start : start + length]
        (lost,) = job(pool, "scrub")["lost"]
        assert lost["ranges"] == [[0, start], [start + length, len(data) - start - length]]


def rebuild_reads(machine, code, disk):
    """Cells read for each cell of one lost chunk, and the command's own count of bytes."""
    filled(machine, code)
    del machine.devices[places(code.width)[disk]]
    with reopen(machine) as pool:
        machine.reads.clear()
        report = job(pool, "repair", missing_only=True)
        assert report["bytes_read"] == sum(length for *_, length in machine.reads)
        cells = cells_read(machine, pool.store.stripes.current)
        assert job(pool, "scrub")["state"] == "healthy"
    return len(cells) / len(code.columns[disk])


@pytest.mark.parametrize("disk", [0, 7, 14])
def test_peg_rebuilds_a_cell_from_at_most_five(machine, disk):
    code = build_code("peg", 15, 5)
    assert code.tolerates >= 2 and rebuild_reads(machine, code, disk) <= 5


@pytest.mark.parametrize("disk", range(6))
def test_raid6_rebuilds_a_data_chunk_from_a_fifth_fewer_cells(machine, disk):
    assert rebuild_reads(machine, build_code("raid6", 8), disk) <= 0.8 * 6


def test_a_read_that_ends_late_does_not_fetch_its_stripe_again(machine, monkeypatch):
    pool, piece = new_pool(machine, ldpc2d.build(4, 2)), 1 << 20
    data = random.Random(0).randbytes(4 * piece)
    write(pool, b"/f", data)
    pool.close()
    monkeypatch.setattr(SimulatedDisk, "remote", True)
    with reopen(machine, write=False) as pool:
        fetched = []
        monkeypatch.setattr(pool.store._core.reader, "prefetch", fetched.append)
        for start in piece, 0:
            assert read(pool, b"/f", start, piece) == data[start : start + piece]
        assert {stripe.number for stripe in fetched} == {names.FIRST_SEGMENT + 1}

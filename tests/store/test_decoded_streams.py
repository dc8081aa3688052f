"""The shortcuts that a stream takes through a degraded pool whose backing files are cached."""

import errno
import os
import random
import shutil

import pytest

from harness.mounts import MIB
from harness.pools import read, write
from ldpcfs.codecs.catalog import build_code
from ldpcfs.pool.create import create_pool
from ldpcfs.pool.pool import Environment, Pool
from ldpcfs.stripes.decoding import Image

DATA = random.Random(0).randbytes(6 * MIB + 5000)
ROW = 100


class Degraded:
    """Two stripes of 5+3, the second one short. Column j is on disk j."""

    def __init__(self, root, gone):
        self.disks = [root / f"disk{number}" for number in range(8)]
        with create_pool(
            list(map(str, self.disks)), build_code("ldpc2d", 8), Environment()
        ) as pool:
            write(pool, b"/f", DATA)
            self.header_bytes = pool.store.stripes.current.header_bytes
        for number in gone:
            shutil.rmtree(self.disks[number])
        self.reported = set()

    def spoil(self, column, offset):
        (path,) = self.disks[column].glob("chunks/*/*")
        with open(path, "r+b") as file:
            file.seek(offset)
            file.write(b"spoiled!")

    def spoil_cell(self, column):
        self.spoil(column, self.header_bytes[column] + ROW * 4096)

    def open(self):
        pool = Pool.open([str(it) for it in self.disks if it.exists()], False, Environment())
        pool.store._core.reader._on_damage = lambda _, columns: self.reported.update(columns)
        for path in self.disks[0].parent.glob("*/chunks/*/*"):
            path.read_bytes()
        return pool


@pytest.fixture(autouse=True, params=[2, 8], ids="{} cores".format)
def cores(request, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(request.param)))


def stream(pool):
    """As a mount reads. What was lent is looked at only at the end, so it must not have changed."""
    number = pool.tree.resolve(b"/f")
    return [
        pool.files.lend(number, start, MIB) or read(pool, b"/f", start, MIB)
        for start in range(0, len(DATA), MIB)
    ]


@pytest.mark.parametrize("gone", [(0, 2, 4), (1, 5, 7), (0,)])
def test_an_undamaged_stripe_is_decoded_at_once_and_lent(tmp_path, monkeypatch, gone):
    with Degraded(tmp_path, gone).open() as pool:
        monkeypatch.setattr(Image, "_attempt", None)
        pieces = stream(pool)
        assert b"".join(pieces) == DATA
        assert [type(it) for it in pieces[1:6]] == [memoryview] * 5


@pytest.mark.parametrize("column", [1, 3, 4, 5, 6, 7])
def test_a_bad_cell_that_was_decoded_from_is_found_and_named(tmp_path, column):
    degraded = Degraded(tmp_path, (0, 2))
    degraded.spoil_cell(column)
    with degraded.open() as pool:
        assert b"".join(stream(pool)) == DATA
    assert degraded.reported == {column}


def test_a_bad_header_is_named_too(tmp_path):
    degraded = Degraded(tmp_path, (0, 2))
    degraded.spoil(1, 200)
    with degraded.open() as pool:
        assert b"".join(stream(pool)) == DATA
    assert degraded.reported == {1}


@pytest.mark.parametrize("column", [1, 7])
def test_with_all_parity_spent_a_bad_cell_gives_errors_and_no_wrong_bytes(tmp_path, column):
    degraded, failed = Degraded(tmp_path, (0, 2, 4)), 0
    degraded.spoil_cell(column)
    with degraded.open() as pool:
        number = pool.tree.resolve(b"/f")
        for start in range(0, len(DATA), MIB // 4):
            try:
                piece = pool.files.lend(number, start, MIB // 4) or read(
                    pool, b"/f", start, MIB // 4
                )
            except OSError as error:
                assert error.errno == errno.EIO and start < 5 * MIB
                failed += 1
            else:
                assert piece == DATA[start : start + MIB // 4]
    assert 0 < failed <= 13

"""The reader that was written from docs/format.md reads snapshots as ldpcfs does."""

import contextlib
import random

from harness.pools import tiny_code
from harness.second_reader import Reader, read_pool
from harness.versions import Versions
from ldpcfs.database import retention, rollback
from ldpcfs.pool.create import create_pool
from ldpcfs.pool.pool import Environment
from ldpcfs.support.progress import Interrupted


def interrupt(*_):
    raise Interrupted


def test_a_random_history_with_a_deletion_and_a_rollback_unfinished(tmp_path, monkeypatch):
    for module in retention, rollback:
        monkeypatch.setattr(module, "_AT_ONCE", 2)
    disks = [str(tmp_path / f"disk{number}") for number in range(5)]
    with create_pool(disks, tiny_code("raid6"), Environment()) as pool:
        versions = Versions(pool, random.Random(5), 40_000)
        for _ in range(6):
            for _ in range(60):
                versions.change()
            versions.take()
        versions.roll_back()
        for name, action in (b"s3", pool.snapshots.delete), (b"s2", pool.snapshots.rollback):
            with contextlib.suppress(Interrupted):
                action(name, interrupt)
    expected = versions.expected | {None: versions.expected[b"s2"]}
    del expected[b"s3"]
    tables = Reader(tmp_path).tables
    assert len(tables["snapshots"]) == 6 and tables["settings"][b"snapshot_rollback",]["value"]
    for name, files in expected.items():
        found = read_pool(tmp_path, snapshot=name)
        assert {path: tuple(entry) for path, entry in found.items()} == {
            path: (status[1], content, attributes)
            for path, (status, attributes, content) in files.items()
        }, name

"""Reports and salvage when snapshots have lost data."""

import os
import random

import pytest

from harness.pools import job, new_pool, remove, reopen, tiny_code, write
from harness.versions import copy, view
from ldpcfs.format.tables import EXTENTS, RETAINED_EXTENTS
from ldpcfs.support.progress import Interrupted

OLD, NEW = (random.Random(seed).randbytes(150_000) for seed in range(2))
EXPECTED = {
    "/kept": OLD[::-1],
    "/changed": NEW[:50_000] + OLD[50_000:],
    "/twin": OLD[::-1],
    "/.snapshots/first/kept": OLD[::-1],
    "/.snapshots/first/changed": OLD,
    "/.snapshots/first/deleted": NEW[::-1],
    "/.snapshots/second/kept": OLD[::-1],
    "/.snapshots/second/changed": NEW[:50_000] + OLD[50_000:],
    "/.snapshots/second/renamed": NEW[::-1],
}


@pytest.fixture
def fill(machine):
    def fill():
        with new_pool(machine, tiny_code("raid6")) as pool:
            for name in "kept", "changed", "deleted":
                write(pool, f"/{name}".encode(), EXPECTED[f"/.snapshots/first/{name}"])
            pool.snapshots.create(b"first")
            write(pool, b"/changed", NEW[:50_000])
            pool.tree.rename((1, b"deleted"), (1, b"renamed"))
            pool.snapshots.create(b"second")
            remove(pool, b"/renamed")
            copy(pool, view(pool, b"first"), b"/kept", b"/twin")

    return fill


def lost_in(report):
    return {it["path"]: it["ranges"] for it in report["lost"]}


def salvaged(directory):
    files = (path for path in directory.rglob("*") if path.is_file() and path.suffix != ".json")
    return {f"/{path.relative_to(directory)}": path.read_bytes() for path in files}


def with_gaps(lost):
    expected = {path: bytearray(data) for path, data in EXPECTED.items()}
    for path, ranges in lost.items():
        for start, length in ranges:
            expected[path][start : start + length] = bytes(length)
    return expected


def test_salvage_links_what_snapshots_share_and_resumes(kind, fill, machine, tmp_path):
    fill()
    whole, resumed, current = (tmp_path / name for name in ("whole", "resumed", "current"))
    with reopen(machine, write=False) as pool:
        assert job(pool, "salvage", destination=str(whole))["state"] == "healthy"

        def stop_midway(*_):
            if (resumed / ".snapshots/first/deleted").exists():
                raise Interrupted

        with pytest.raises(Interrupted):
            job(pool, "salvage", stop_midway, destination=str(resumed))
        job(pool, "salvage", destination=str(resumed))
        job(pool, "salvage", destination=str(current), no_snapshots=True)
    assert salvaged(whole) == salvaged(resumed) == EXPECTED
    assert sorted(os.listdir(current)) == ["changed", "kept", "twin"]
    assert (whole / ".snapshots/first/kept").samefile(whole / ".snapshots/second/kept")
    assert (whole / "kept").stat().st_nlink == 1


def test_lost_bytes_are_named_in_every_snapshot_that_has_them(kind, fill, machine, tmp_path):
    fill()
    for location in sorted(machine.devices)[:3]:
        del machine.devices[location]
    with reopen(machine, write=False) as pool:
        lost = lost_in(job(pool, "scrub"))
        assert lost.keys() == EXPECTED.keys() and lost_in(job(pool, "status")) == lost
        assert lost["/kept"] == lost["/twin"] == lost["/.snapshots/first/kept"]
        assert lost_in(job(pool, "salvage", destination=str(tmp_path))) == lost
    assert salvaged(tmp_path) == with_gaps(lost)


@pytest.mark.parametrize("fault", ["an extent is gone", "it leads nowhere"])
@pytest.mark.parametrize(
    "table, inode, names",
    [
        (RETAINED_EXTENTS, 4, ["/.snapshots/first/deleted", "/.snapshots/second/renamed"]),
        (EXTENTS, 2, ["/.snapshots/first/kept", "/.snapshots/second/kept", "/kept"]),
    ],
    ids=["retained", "current"],
)
def test_the_audit_names_them_too(fill, machine, tmp_path, fault, table, inode, names):
    fill()
    with reopen(machine) as pool:
        connection = pool.store._core.database._connection
        with pool.store.transaction():
            (row,) = connection.query(f"SELECT * FROM {table.name} WHERE inode = ? LIMIT 1", inode)
            if fault == "it leads nowhere":
                connection.put(table, (*row[:-2], 5, 0))
            else:
                connection.delete(table, (*row[:2], row[1] + 1) if table.ranged else row[:3])
        for name in "scrub", "repair", "status":
            lost = lost_in(job(pool, name))
            assert lost == {path: [list(row[-4:-2])] for path in names}, name
        job(pool, "salvage", destination=str(tmp_path))
        assert salvaged(tmp_path) == with_gaps(lost)
        remove(pool, b"/kept")
        for name in b"first", b"second":
            assert job(pool, "status")["state"] == "lost"
            pool.snapshots.delete(name)
        assert job(pool, "status")["state"] == "healthy"

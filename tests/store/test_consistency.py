"""Metadata that disagrees with itself is found, salvaged around, and repaired where it can be."""

import contextlib
import os
import random
import stat
import threading

import pytest

from harness.pools import contents, job, new_pool, read, remove, reopen, tiny_code, write
from ldpcfs import PoolError
from ldpcfs.format.names import FIRST_SEGMENT as FIRST
from ldpcfs.format.tables import ATTRIBUTES, ENTRIES, EXTENTS, INODES, SETTINGS, TABLES
from ldpcfs.fs.inodes import ROOT
from ldpcfs.support.progress import Interrupted
from ldpcfs.upkeep import consistency
from ldpcfs.upkeep.consistency import check_consistency, check_inodes
from ldpcfs.upkeep.consistency_repair import repair_consistency
from ldpcfs.upkeep.inconsistency import Fault

TOP, SUB, FILE, OTHER, LINK = 2, 3, 4, 5, 6
BODY, OTHER_BODY = random.Random(1).randbytes(3000), random.Random(2).randbytes(2000)
PATH = b"/top/sub/file"
WHOLE = {PATH: BODY, b"/other": OTHER_BODY}


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(consistency, "_BATCH", 2)


DERIVED = {"usage", "named", "capacities"}


def mkdir(pool, path):
    return pool.tree.make(*pool.tree.split(path), stat.S_IFDIR | 0o755, 0, 0)


def broken(machine, *changes):
    """The file has three extents of 1,000 bytes, in one stripe at positions 2000, 1000 and 0."""
    with new_pool(machine, tiny_code("ldpc2d")) as pool:
        mkdir(pool, b"/top"), mkdir(pool, b"/top/sub")
        for start in 2000, 1000, 0:
            write(pool, PATH, BODY[start : start + 1000], start)
        write(pool, b"/other", OTHER_BODY)
        assert pool.tree.symlink(ROOT, b"link", b"other", 0, 0) == LINK
    pool = reopen(machine)
    assert check_consistency(pool) == []
    with pool.store.transaction():
        for change in changes:
            change(pool.store._core.database._connection)
    pool.store.sync()
    pool.abandon()
    return reopen(machine)


def put(table, *row):
    return lambda database: database.put(table, row)


def delete(table, *key):
    return lambda database: database.delete(table, key)


def alter(number, **fields):
    def change(database):
        (row,) = database.query("SELECT * FROM inodes WHERE inode = ?", number)
        database.put(INODES, tuple((dict(zip(INODES.columns, row, strict=True)) | fields).values()))

    return change


def files_in(directory):
    files = (path for path in directory.rglob("*") if path.is_file() and not path.is_symlink())
    return {b"/" + bytes(path.relative_to(directory)): path.read_bytes() for path in files}


def files_of(pool):
    found = contents(pool)
    return {path: data for path, data in found.items() if data is not None and path != b"/link"}


def moved(path):
    return {path: BODY, b"/other": OTHER_BODY}


CURABLE = {
    "too many links": ([alter(FILE, links=3)], FILE, Fault.WRONG_LINKS, WHOLE),
    "no links": ([alter(FILE, links=0)], FILE, Fault.WRONG_LINKS, WHOLE),
    "a directory's links": ([alter(TOP, links=2)], TOP, Fault.WRONG_LINKS, WHOLE),
    "parent": ([alter(SUB, device=ROOT)], SUB, Fault.WRONG_PARENT, WHOLE),
    "allocated is low": ([alter(FILE, allocated=5)], FILE, Fault.WRONG_ALLOCATED, WHOLE),
    "allocated is high": ([alter(FILE, allocated=5000)], FILE, Fault.WRONG_ALLOCATED, WHOLE),
    "type": ([put(ENTRIES, SUB, b"file", FILE, 4)], FILE, Fault.WRONG_TYPE, WHOLE),
    "dangling": ([put(ENTRIES, SUB, b"ghost", 99, 8)], 99, Fault.NO_INODE, WHOLE),
    "slash": ([put(ENTRIES, SUB, b"../x", FILE, 8)], FILE, Fault.BAD_NAME, WHOLE),
    "long name": ([put(ENTRIES, SUB, b"x" * 256, FILE, 8)], FILE, Fault.BAD_NAME, WHOLE),
    "entry in a file": ([put(ENTRIES, OTHER, b"x", FILE, 8)], FILE, Fault.BAD_NAME, WHOLE),
    "way back up": ([put(ENTRIES, SUB, b"up", TOP, 4)], TOP, Fault.EXTRA_NAME, WHOLE),
    "named root": ([put(ENTRIES, SUB, b"root", ROOT, 4)], ROOT, Fault.EXTRA_NAME, WHOLE),
    "no directory": ([delete(INODES, SUB)], SUB, Fault.NO_DIRECTORY, WHOLE),
    "no root": ([delete(INODES, ROOT)], ROOT, Fault.NO_DIRECTORY, WHOLE),
    "empty extent": ([put(EXTENTS, OTHER, 2000, 0, FIRST, 9)], OTHER, Fault.BAD_EXTENT, WHOLE),
    "no entry": (
        [delete(ENTRIES, SUB, b"file")],
        *(FILE, Fault.UNREACHABLE, moved(b"/lost+found/#4")),
    ),
    "cut off": (
        [delete(ENTRIES, ROOT, b"top")],
        *(TOP, Fault.UNREACHABLE, moved(b"/lost+found/#2/sub/file")),
    ),
    "loop": (
        [delete(ENTRIES, ROOT, b"top"), put(ENTRIES, SUB, b"top", TOP, 4)],
        *(TOP, Fault.UNREACHABLE, moved(b"/lost+found/#2/sub/file")),
    ),
    "neither directory nor entry": (
        [delete(INODES, SUB), delete(ENTRIES, TOP, b"sub")],
        *(SUB, Fault.NO_DIRECTORY, moved(b"/lost+found/#3/file")),
    ),
    "no inode": ([delete(INODES, FILE)], FILE, Fault.STRAY_DATA, moved(b"/lost+found/#4")),
    "past the end": (
        [alter(FILE, size=1500)],
        *(FILE, Fault.STRAY_DATA),
        WHOLE | {PATH: BODY[:1500], b"/lost+found/#4": bytes(1500) + BODY[1500:]},
    ),
}


@pytest.mark.parametrize("changes, inode, fault, files", CURABLE.values(), ids=CURABLE)
def test_what_lost_no_data_is_found_salvaged_and_repaired(
    machine, tmp_path, changes, inode, fault, files
):
    with broken(machine, *changes) as pool:
        findings = check_consistency(pool)
        assert (inode, fault) in [(it.inode, it.fault) for it in findings]
        assert check_inodes(pool, [inode]) == [it for it in findings if it.inode == inode]

        report = job(pool, "salvage", destination=str(tmp_path))
        assert report["state"] != "healthy"
        assert any(fault.value in note for note in report["notes"])
        (tmp_path / "ldpcfs-gaps.json").unlink(missing_ok=True)
        assert files_in(tmp_path) == files

        assert repair_consistency(pool, findings) == []
        assert files_of(pool) == files
    with reopen(machine) as pool:
        assert check_consistency(pool) == []
        assert files_of(pool) == files


LOSSES = {
    "no extent": (delete(EXTENTS, FILE, 1000, 1001), Fault.NO_EXTENTS, (1000, 1000)),
    "no stripe": (put(EXTENTS, FILE, 1000, 1000, FIRST + 77, 0), Fault.NO_STRIPE, (1000, 1000)),
    "past the stripe": (put(EXTENTS, FILE, 1000, 1000, FIRST, 5000), Fault.NO_STRIPE, (1000, 1000)),
    "overlap": (put(EXTENTS, FILE, 1200, 100, FIRST, 1200), Fault.OVERLAP, (1200, 800)),
    "same bytes": (put(EXTENTS, FILE, 1000, 1000, FIRST, 2000), Fault.SHARED, (0, 2000)),
}


@pytest.mark.parametrize("cure", ["delete", "truncate", "overwrite"])
@pytest.mark.parametrize("change, fault, lost", LOSSES.values(), ids=LOSSES)
def test_lost_ranges_are_named_until_the_file_is_replaced(
    machine, tmp_path, change, fault, lost, cure
):
    with broken(machine, change) as pool:
        findings = check_consistency(pool)
        (found,) = (it for it in findings if it.fault is fault)
        assert (found.inode, found.paths, found.ranges) == (FILE, [PATH], [lost])
        assert repair_consistency(pool, findings) == findings

        report = job(pool, "salvage", destination=str(tmp_path))
        assert report["state"] == "lost"
        assert report["lost"] == [{"path": PATH.decode(), "ranges": [list(lost)]}]
        copied = files_in(tmp_path)
        assert copied[PATH] == BODY[: lost[0]] + bytes(lost[1]) + BODY[sum(lost) :]
        assert copied[b"/other"] == OTHER_BODY

        if cure == "delete":
            remove(pool, PATH)
        else:
            if cure == "truncate":
                pool.files.truncate(FILE, 0)
            write(pool, PATH, BODY)
            assert read(pool, PATH) == BODY
        assert check_inodes(pool, [FILE]) == check_consistency(pool) == []


MISPLACED = {name: change for name, (change, *_) in LOSSES.items()}
MISPLACED["the next stripe"] = put(EXTENTS, FILE, 1000, 1000, FIRST + 1, 0)
MISPLACED["far past the stripe"] = put(EXTENTS, FILE, 1000, 1000, FIRST, 1 << 30)


@pytest.mark.parametrize("change", MISPLACED.values(), ids=MISPLACED)
def test_later_writes_and_a_conversion_do_not_hide_a_loss(machine, change):
    with broken(machine, change) as pool:
        before = check_consistency(pool)
        raid6 = {"codec": "raid6", "parity": 2, "width": None, "options": {}}
        write(pool, b"/new", OTHER_BODY)
        with contextlib.suppress(PoolError):
            job(pool, "conversion", **raid6)
        assert check_consistency(pool) == before
        remove(pool, PATH)
        assert job(pool, "conversion", **raid6)["stripes_to_convert"] == 0
        assert read(pool, b"/new") == read(pool, b"/other") == OTHER_BODY


@pytest.mark.parametrize(
    "change, fault",
    [(delete(ATTRIBUTES, LINK, b""), Fault.NO_TARGET), (alter(LINK, mode=0o777), Fault.BAD_MODE)],
)
def test_what_cannot_be_copied_is_named_and_can_be_deleted(machine, tmp_path, change, fault):
    with broken(machine, change) as pool:
        assert [(it.paths, it.fault) for it in check_consistency(pool)] == [([b"/link"], fault)]
        report = job(pool, "salvage", destination=str(tmp_path))
        assert (report["state"], [it["path"] for it in report["lost"]]) == ("lost", ["/link"])
        remove(pool, b"/link")
        assert check_consistency(pool) == []


def test_a_number_that_has_rows_is_never_given_to_a_new_file(machine):
    with broken(machine, put(SETTINGS, b"next_inode", FILE)) as pool:
        write(pool, b"/new", b"new")
        assert files_of(pool) == WHOLE | {b"/new": b"new"}


def test_changes_between_any_two_steps_cause_no_finding(machine):
    rng, open_files = random.Random(3), []
    with broken(machine) as pool:
        directories = [ROOT, TOP, SUB]

        def entry():
            return rng.choice(directories), b"%d" % rng.randrange(6)

        def change_one(action, place):
            with pool.store.transaction():
                number = pool.tree.find(*place)
            if action == "rename":
                pool.tree.rename(place, entry(), rng.choice([0, 0, 2]))
            elif action == "link":
                pool.tree.link(number, *entry())
            elif action == "unlink":
                pool.tree.remove(*place)
            elif action == "open" and number:
                open_files.append(pool.files.open(number).number)
            elif action == "close" and open_files:
                pool.files.release(open_files.pop())
            elif action == "mkdir" and len(directories) < 8:
                directories.append(pool.tree.make(*place, stat.S_IFDIR | 0o755, 0, 0))
            elif action == "truncate":
                pool.files.truncate(number, rng.randrange(9000))
            elif action == "write":
                number = number or pool.tree.make(*place, stat.S_IFREG | 0o644, 0, 0)
                if stat.S_ISREG(pool.inodes.get(number).mode):
                    pool.files.write(number, rng.randrange(9000), memoryview(BODY))
            elif action == "compact":
                pool.store._reclaimer.compact(1.01)

        done = []

        def change(*_):
            actions = "rename rename link unlink open close mkdir truncate write write compact"
            for action in rng.choices(actions.split(), k=3):
                try:
                    change_one(action, entry())
                    done.append(action)
                except OSError:
                    pass

        for _ in range(25):
            assert check_consistency(pool, change) == []
        assert min(map(done.count, ["rename", "link", "unlink", "write"])) > 50


def test_the_lock_is_free_between_steps_and_a_stopped_check_leaves_no_table(machine):
    with broken(machine) as pool:
        steps = []

        def try_the_lock():
            if free := pool.store._core.lock.acquire(blocking=False):
                pool.store._core.lock.release()
            steps.append(free)

        def progress(*_):
            thread = threading.Thread(target=try_the_lock)
            thread.start(), thread.join()
            if len(steps) == 10:
                raise Interrupted

        with pytest.raises(Interrupted):
            check_consistency(pool, progress)
        assert steps == [True] * 10
        left = pool.store._core.database._connection.query(
            "SELECT name FROM sqlite_master WHERE type != 'index'"
        )
        assert {name for (name,) in left} == {table.name for table in TABLES} | DERIVED


def test_no_file_of_an_unfinished_salvage_passes_for_whole(machine, tmp_path):
    """The directory is looked at in every state that a kill could leave it in."""
    with broken(machine, delete(EXTENTS, FILE, 1000, 1001)) as pool:
        seen = set()

        def look(*_):
            files = files_in(tmp_path)
            notice = files.pop(b"/ldpcfs-incomplete.txt")
            for path, data in files.items():
                if os.path.basename(path).startswith(b"ldpcfs-partial-"):
                    seen.add("partial")
                elif data != WHOLE[path]:
                    assert path in notice.splitlines()
                    seen.add("listed")

        job(pool, "salvage", look, destination=str(tmp_path))
        assert seen == {"partial", "listed"}
        assert files_in(tmp_path).keys() == {*WHOLE, b"/ldpcfs-gaps.json"}

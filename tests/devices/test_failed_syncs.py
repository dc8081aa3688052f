"""What a copy or a rebuild does with the files on its new disk, above all if a sync fails."""

import contextlib
import errno
import os
import random
from pathlib import Path

import pytest

import ldpcfs
from harness.mounts import MIB, assert_pool_holds
from harness.pools import job
from ldpcfs.disks.local import LocalDisk
from ldpcfs.format import names
from ldpcfs.pool.pool import Pool
from ldpcfs.support.errors import PoolError, os_error


@pytest.fixture
def files(site):
    """The content of a pool of three disks."""
    site.create("ldpc2d", 3, "--parity", 1)
    with ldpcfs.open_pool(site.pool, write=True) as volume, volume.open("f", "wb") as file:
        file.write(data := random.Random(0).randbytes(4 * MIB))
    return {"f": data}


@contextlib.contextmanager
def failing_syncs(monkeypatch, disk, code, of_drafts):
    """Fail the first sync of a segment's file, and with `of_drafts` those of its successors too.

    Yields a list, to which that file is added, and a function that ends the failures.
    """

    def sync(backend, name):
        path = Path(backend.location, name)
        if backend.location == str(disk) and path.is_file():
            if name.startswith("chunks/") and not unsynced:
                unsynced.append(stack.enter_context(path.open("rb")))
                raise os_error(code)
            if names.is_draft(name) and of_drafts and unsynced and is_failing:
                raise os_error(code)
        real(backend, name)

    def cure():
        nonlocal is_failing
        is_failing = False

    real, unsynced, is_failing = LocalDisk.sync, [], True
    with contextlib.ExitStack() as stack:
        monkeypatch.setattr(LocalDisk, "sync", sync)
        yield unsynced, cure


def repair(site, new):
    """Returns the state of the pool, or None if the repair gave up."""
    with contextlib.suppress(PoolError), Pool.open([str(site.disk(1))], True) as pool:
        old_to_new = {str(site.disk(0)): str(new)} if new else {}
        return job(pool, "repair", missing_only=True, replace=old_to_new)["state"]


def segment_file(site, disk):
    (original,) = site.disk(1).glob("chunks/*/*")
    return disk / original.relative_to(site.disk(1))


@pytest.mark.parametrize("trouble", ["a bad sector", "many bad sectors", "no space"])
@pytest.mark.parametrize("work", ["a rebuild in place", "a rebuild elsewhere", "a copy"])
def test_a_new_file_whose_sync_failed_is_not_kept_for_reading_back_right(
    site, files, monkeypatch, work, trouble
):
    """As under mergerfs, every read of it is answered by a cache."""
    new = None if work == "a rebuild in place" else site.root / "new"
    path = segment_file(site, disk := new or site.disk(0))
    path.unlink(missing_ok=True)
    if work == "a rebuild elsewhere":
        site.delete_disks(0)
    code = errno.ENOSPC if trouble == "no space" else errno.EIO
    with failing_syncs(monkeypatch, disk, code, trouble != "a bad sector") as (unsynced, cure):
        assert (repair(site, new) == "healthy") == (trouble == "a bad sector")
        if trouble != "a bad sector":
            cure()  # A rebuild has given the disk its new place already.
            assert repair(site, new if work == "a copy" else None) == "healthy"
        assert not os.path.samestat(path.stat(), os.fstat(unsynced[0].fileno()))
    assert segment_file(site, disk) == path  # The segment was not moved.
    site.delete_disks(1)
    assert_pool_holds(site.disk(2), files)


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EIO])
def test_a_failed_copy_keeps_what_only_the_new_disk_has(site, files, monkeypatch, code):
    old, copy = segment_file(site, site.disk(0)), segment_file(site, new := site.root / "new")
    content = old.read_bytes()
    copy.parent.mkdir(parents=True)
    half = len(content) // 2
    copy.write_bytes(content[:half])
    old.write_bytes(bytes(half) + content[half:])
    site.delete_disks(2)
    with failing_syncs(monkeypatch, new, code, of_drafts=True) as (unsynced, cure):
        assert not repair(site, new) and unsynced
        cure()
        assert repair(site, new) == "healthy"
    assert_pool_holds(site.disk(1), files)

"""Syncing the disks together. A mount serves as a device that shows what was synced, and fails."""

import contextlib
import errno
import os
import signal
from pathlib import Path
from unittest import mock

import pytest

from harness.mounts import wait_until
from harness.pools import tiny_code, write
from ldpcfs.disks import aio, batched_sync
from ldpcfs.disks.local import LocalDisk
from ldpcfs.disks.managed import ManagedDisk
from ldpcfs.pool.create import create_pool

needs_aio = pytest.mark.skipif(not aio._NUMBERS, reason="this processor syncs one disk at a time")


@pytest.fixture
def files(site):
    """One on a mount and one beside it, both written and not synced."""
    site.create().mount()
    files = [os.open(place / "f", os.O_WRONLY | os.O_CREAT) for place in (site.mnt, site.root)]
    for file in files:
        os.write(file, b"data")
    yield files
    for file in files:
        with contextlib.suppress(OSError):  # The mount may have been killed.
            os.close(file)


def is_stopped(process):
    threads = Path(f"/proc/{process}/task").glob("*/status")
    return all("(stopped)" in thread.read_text() for thread in threads)


@needs_aio
def test_what_was_synced_is_durable_and_a_slow_file_holds_up_no_other(site, files):
    os.kill(site.daemon, signal.SIGSTOP)
    try:
        wait_until(lambda: is_stopped(site.daemon))
        answers = aio.sync_together(files)
        assert next(answers) == (1, 0)
    finally:
        os.kill(site.daemon, signal.SIGCONT)
    assert list(answers) == [(0, 0)]
    site.kill()
    site.mount()
    assert (site.mnt / "f").read_bytes() == b"data"


@needs_aio
def test_an_error_is_given_for_its_own_file(site, files):
    site.kill()
    assert dict(aio.sync_together(files)) == {0: errno.ENOTCONN, 1: 0}


@needs_aio
def test_what_the_kernel_does_not_take_is_not_reported_as_synced(tmp_path):
    with open(tmp_path / "f", "wb") as file:
        assert dict(aio.sync_together([file.fileno(), 1 << 30, file.fileno()])) == {0: 0}


def answer_with(monkeypatch, answers):
    monkeypatch.setattr(batched_sync, "sync_together", spy := mock.Mock(side_effect=answers))
    return spy


def test_each_disk_is_synced_once_by_whoever_comes_first(tmp_path, monkeypatch):
    drives = early, synced, failed, left = [
        ManagedDisk(LocalDisk(f"{tmp_path}/{n}")) for n in range(4)
    ]
    for drive in drives:
        drive.backend.prepare([])
        drive.store("file", [b"old"])
        drive.backend.instant, drive.extend = False, mock.Mock(wraps=drive.extend)
    together = answer_with(monkeypatch, [[(1, errno.EIO), (0, 0)]])
    extending = batched_sync.BatchedSync(b"new", dict.fromkeys(drives, ("file", 3)))
    extending.finish(early)
    extending.lead()
    extending.finish(synced)
    extending.finish(left)
    with pytest.raises(OSError, match="Input/output"):
        extending.finish(failed)
    assert len(together.call_args.args[0]) == 3
    assert [drive.extend.call_count for drive in drives] == [1, 0, 0, 1]
    assert [drive.read_file("file", 9) for drive in drives] == [b"oldnew"] * 4


def test_a_frame_whose_syncs_fail_is_not_acknowledged(tmp_path, monkeypatch):
    monkeypatch.setattr("ldpcfs.disks.serial_calls._QUICK_SECONDS", 60)
    pool = create_pool([f"{tmp_path}/{n}" for n in range(5)], tiny_code("raid6"))
    try:
        for name in b"/first", b"/padded":
            write(pool, name, b"data")
            pool.store.sync()
        for member in pool.members:
            member.disk.backend.instant = False
        answer_with(monkeypatch, [enumerate([0, errno.EIO, 0, errno.EIO, errno.EIO])])
        monkeypatch.setattr("ldpcfs.disks.sparing._MOST_SPARED_FILES", 0)  # It is not rewritten.
        write(pool, b"/failing", b"data")
        with pytest.raises(OSError, match="majority"):
            pool.store.sync()
        assert [member.disk.errors for member in pool.members] == [0, 1, 0, 1, 1]
    finally:
        pool.abandon()

"""File handles and directory cookies, as an NFS server keeps them."""

import errno
import os
import shutil

import pytest

from harness.handles import handle_of, next_entries, through
from harness.privileges import rooted


def read(descriptor):
    return os.read(descriptor, 100)


def assert_stale(site, handle):
    with pytest.raises(OSError) as failure:
        through(site, handle, read)
    assert failure.value.errno == errno.ESTALE


@rooted
def test_handles_outlive_remounts_and_renames_but_not_their_files(site):
    site.create().mount()
    (site.mnt / "a/b").mkdir(parents=True)
    (site.mnt / "a/b/f").write_text("first")
    (site.mnt / "gone").touch()
    directory, first, gone = (handle_of(site.mnt / name) for name in ("a/b", "a/b/f", "gone"))
    site.remount()
    (site.mnt / "g").write_text("second")
    second = handle_of(site.mnt / "g")
    (site.mnt / "a").rename(site.mnt / "c")
    (site.mnt / "gone").unlink()
    site.remount()
    assert (through(site, first, read), through(site, second, read)) == (b"first", b"second")
    path = through(site, directory, lambda it: os.readlink(f"/proc/self/fd/{it}"))
    assert path == str(site.mnt / "c/b")
    assert_stale(site, gone)
    assert_stale(site, gone[:8] + b"\xff" * 8 + gone[16:])
    (site.mnt / "still-works").touch()


@rooted
def test_a_handle_never_leads_to_the_file_that_took_its_number_after_a_crash(site):
    site.create().mount()
    (site.mnt / "kept").write_text("kept")
    descriptor = os.open(site.mnt, os.O_RDONLY)
    os.fsync(descriptor)
    os.close(descriptor)
    # The disks as a crash would leave them now: a kill might come after the next commit.
    shutil.copytree(site.pool, site.root / "crashed")
    (site.mnt / "lost").write_text("lost")
    kept, lost = handle_of(site.mnt / "kept"), handle_of(site.mnt / "lost")
    number = (site.mnt / "lost").stat().st_ino
    site.kill()
    shutil.rmtree(site.pool)
    (site.root / "crashed").rename(site.pool)
    site.mount()
    (site.mnt / "other").write_text("other")
    assert (site.mnt / "other").stat().st_ino == number
    for _ in range(2):
        assert_stale(site, lost)
        assert through(site, kept, read) == b"kept"
        site.remount()


def entries_after(path, cookie):
    """One small piece of a listing, through a descriptor of its own: names and their cookies."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.lseek(descriptor, cookie, os.SEEK_SET)
        return next_entries(descriptor, 512)
    finally:
        os.close(descriptor)


def test_a_cookie_outlives_its_entry_and_the_mount(site):
    site.create().mount()
    names = [f"file{number}" for number in range(40)]
    for name in names:
        (site.mnt / name).touch()
    for number in range(100):
        names.append(f"link{number}")
        os.link(site.mnt / "file20", site.mnt / names[-1])
    seen, cookie = [], 0
    while piece := entries_after(site.mnt, cookie):
        remounts = len(seen) < 50 <= len(seen) + len(piece)
        seen += [name for name, _ in piece]
        name, cookie = piece[-1]
        (site.mnt / name).unlink()
        if remounts:
            site.remount()
    assert sorted(seen) == sorted([".", "..", *names])
    for cookie in 1 << 61, 1 << 62, (1 << 63) - 1:
        assert {name for name, _ in entries_after(site.mnt, cookie)} <= {*names}

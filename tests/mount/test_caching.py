"""The kernel answers from its caches, and they are never out of date."""

import ctypes
import mmap
import os
import signal
import subprocess
import threading

import pytest

from harness.mounts import uncached, wait_until
from harness.pools import write
from harness.privileges import rooted, succeeds_as
from ldpcfs.pool.pool import Pool


def test_what_was_seen_once_needs_no_request(site):
    site.create().mount()
    (site.mnt / "d").mkdir()
    (site.mnt / "d/f").write_text("text")
    (site.mnt / "d/s").symlink_to("f")
    site.remount()

    def run(script):
        return subprocess.check_output(["sh", "-ec", script], cwd=site.mnt, timeout=60)

    script = "stat -c '%s %a %Y' d/f d/s; cat d/s; test ! -e d/absent"
    expected = [run(script) for _ in range(2)][-1]  # A first read changes the access time.
    os.kill(site.daemon, signal.SIGSTOP)
    watchdog = threading.Timer(30, os.kill, (site.daemon, signal.SIGKILL))
    watchdog.start()
    try:
        assert run(f"sleep 1.1; {script}") == expected
    finally:
        watchdog.cancel()
        os.kill(site.daemon, signal.SIGCONT)


def parent_in_listing(path):
    libc = ctypes.CDLL(None)
    libc.opendir.restype, libc.readdir64.restype = ctypes.c_void_p, ctypes.POINTER(ctypes.c_uint64)
    stream, numbers = ctypes.c_void_p(libc.opendir(bytes(path))), []
    while entry := libc.readdir64(stream):
        numbers.append(entry[0])
    libc.closedir(stream)
    return numbers[1]


def test_a_moved_directory_lists_its_new_parent(site):
    site.create().mount()
    (site.mnt / "a/d").mkdir(parents=True)
    assert parent_in_listing(site.mnt / "a/d") == (site.mnt / "a").stat().st_ino
    (site.mnt / "a/d").rename(site.mnt / "d")
    assert parent_in_listing(site.mnt / "d") == site.mnt.stat().st_ino


def test_times_that_change_behind_a_stat_are_seen(site):
    site.create().mount()
    file = site.mnt / "f"
    file.write_bytes(bytes(4096))
    os.utime(file, (1, 1))
    assert file.stat().st_atime == 1 and uncached(file) and file.stat().st_atime > 1
    with open(file, "r+b") as opened, mmap.mmap(opened.fileno(), 0) as memory:
        memory[0] = 1
        memory.flush()
        assert file.stat().st_mtime > 1


@pytest.mark.parametrize("prefix", [[], ["setarch", "--uname-2.6"]], ids=["this", "older"])
def test_a_reader_that_races_a_files_creator_is_left_no_old_page(site, prefix):
    """On an older kernel the mount answers `open`."""
    command = [*prefix, *site.create().command(["mount", site.pool, site.mnt])]
    subprocess.run(command, env=site.environment, check=True, timeout=60)
    site.adopt_daemon()
    done = threading.Event()
    with (
        open(site.mnt / "f", "wb", buffering=0) as creator,
        open(site.mnt / "f", "rb", buffering=0) as reader,
    ):

        def read():
            while not done.is_set():
                os.posix_fadvise(reader.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                os.pread(reader.fileno(), 8192, 0)

        racer = threading.Thread(target=read)
        racer.start()
        try:
            for number in range(300):
                data = b"%08d" % number * 1024
                os.pwrite(creator.fileno(), data, 0)
                assert os.pread(reader.fileno(), 8192, 0) == data
        finally:
            done.set()
            racer.join()
        with open(site.mnt / "f", "r+b") as other, mmap.mmap(other.fileno(), 0) as memory:
            memory[:2] = b"ab"
            os.pwrite(creator.fileno(), b"cd", 1)
    assert uncached(site.mnt / "f")[:4] == b"acd0"


def test_what_a_repair_changes_in_the_metadata_is_seen(site):
    with Pool.open([str(site.create().pool)], write=True) as pool:
        for name in b"/nameless", b"/miscounted":
            write(pool, name, b"text")
        with pool.store.transaction():
            pool.tree.set_entry(1, b"nameless", None)
            pool.inodes.get(pool.tree.resolve(b"/miscounted")).links = 5
    site.mount()

    def seen():
        found = [it.read_text() for it in site.mnt.glob("lost+found/*")]
        return sorted(os.listdir(site.mnt)), (site.mnt / "miscounted").stat().st_nlink, found

    assert seen() == (["miscounted"], 5, [])
    site.run("ldpcfs-repair", site.pool)
    wait_until(lambda: seen() == (["lost+found", "miscounted"], 1, ["text"]), 20)


@rooted
def test_allow_root_lets_no_other_user_at_the_caches(site):
    site.create().mount("allow_root")
    (site.mnt / "f").write_text("text")
    for script in "cat f", "ls", "stat f":
        assert succeeds_as(0, site.mnt, script) and not succeeds_as(1234, site.mnt, script)

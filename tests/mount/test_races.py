"""Two calls at once, on a mount that is slowed down where each of them could get past the other."""

import contextlib
import ctypes
import mmap
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from harness.callers import aio
from harness.model import fallocate
from harness.mounts import Site, uncached

_SLOW_MOUNT = """
import time
from ldpcfs.fs.files import Files
from ldpcfs.fs.nodes import Nodes
from ldpcfs.fs.tree import Tree
from ldpcfs.store.data import Data
from ldpcfs.tools.main import main

def slow_down(owner, name, before=0, after=0):
    method = getattr(owner, name)

    def slowly(*arguments):
        time.sleep(before)
        result = method(*arguments)
        time.sleep(after)
        return result

    setattr(owner, name, slowly)

slow_down(Files, "write", before=0.06)
slow_down(Data, "write", before=0.04)
slow_down(Tree, "_unlink", before=0.06)
slow_down(SLOW_TO_REPLY, after=AFTER)
main()
"""
ROUNDS = range(4)
_EMPTY_PATH, _FORCE_SYNC = 0x1000, 0x2000


def slow_site(directory, method='Files, "read"', after=0):
    with Site(directory) as site:
        program = _SLOW_MOUNT.replace("SLOW_TO_REPLY", method).replace("AFTER", str(after))
        command = [sys.executable, "-c", program, "mount", site.create("raid6", 4).pool, site.mnt]
        subprocess.run(command, env=site.environment, cwd=directory, check=True, timeout=100)
        site.adopt_daemon()
        yield site


@pytest.fixture(scope="module")
def slow(tmp_path_factory):
    yield from slow_site(tmp_path_factory.mktemp("races"))


@pytest.fixture
def slow_to_read(tmp_path):
    yield from slow_site(tmp_path, after=0.15)


@pytest.fixture(scope="module")
def slow_to_stat(tmp_path_factory):
    yield from slow_site(tmp_path_factory.mktemp("races"), 'Nodes, "status"', 0.2)


def during(change, action):
    """Return what `action` does, if it begins once the mount is likely to have the change."""
    with ThreadPoolExecutor(1) as thread:
        changing = thread.submit(change)
        time.sleep(0.02)
        result = action()
        changing.result()
    return result


@pytest.mark.parametrize("mode", ["ab", "a+b"])
def test_a_stat_after_each_append_loses_none(slow, mode):
    path = slow.mnt / mode
    with open(path, mode, buffering=0) as log:
        for number in ROUNDS:
            log.write(b"%d\n" % number)
            assert os.fstat(log.fileno()).st_size == 2 * (number + 1)
    assert uncached(path) == b"0\n1\n2\n3\n"


def test_a_stat_after_an_unlink_has_one_link_less(slow):
    (slow.mnt / "linked").touch()
    for number in ROUNDS:
        os.link(slow.mnt / "linked", slow.mnt / f"link{number}")
    for number in ROUNDS:
        (slow.mnt / f"link{number}").unlink()
        assert (slow.mnt / "linked").stat().st_nlink == len(ROUNDS) - number


def test_a_read_during_an_asynchronous_direct_write_leaves_no_old_page(slow):
    (slow.mnt / "direct").write_bytes(bytes(4096))
    with (
        open(os.open(slow.mnt / "direct", os.O_RDWR | os.O_DIRECT), "wb") as writer,
        open(slow.mnt / "direct", "rb") as reader,
        mmap.mmap(-1, 4096) as buffer,
    ):
        for number in ROUNDS:
            buffer[:] = b"%d" % number * 4096
            during(
                lambda: list(aio.transfer(writer.fileno(), [(True, buffer, 0)])),
                lambda: os.pread(reader.fileno(), 4096, 0),
            )
            assert os.pread(reader.fileno(), 4096, 0) == buffer[:]


def test_a_mapping_does_not_undo_a_write_by_the_files_creator(slow):
    with open(slow.mnt / "mapped", "wb", buffering=0) as creator:
        creator.write(bytes(4096))
        with open(slow.mnt / "mapped", "r+b") as other, mmap.mmap(other.fileno(), 0) as memory:
            during(
                lambda: os.pwrite(creator.fileno(), b"written", 0), lambda: memory.move(99, 98, 1)
            )
            memory[100:106] = b"stored"
    assert uncached(slow.mnt / "mapped")[:106] == b"written" + bytes(93) + b"stored"


def test_a_reader_at_the_end_of_a_new_log_sees_no_zeros(slow_to_read):
    path = slow_to_read.mnt / "log"
    with open(path, "ab", buffering=0) as log, open(path, "rb") as reader:
        log.write(b"first\n")
        for _ in ROUNDS:
            os.posix_fadvise(reader.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            seen = during(lambda: log.write(b"next\n"), lambda: os.pread(reader.fileno(), 4096, 0))
            assert seen.startswith(b"first\n") and 0 not in seen


STATUS_CHANGES = {
    "create": lambda at, descriptor: os.close(os.open("new", os.O_CREAT, dir_fd=at)),
    "mkdir": lambda at, descriptor: os.mkdir("new", dir_fd=at),
    "unlink": lambda at, descriptor: os.unlink("file", dir_fd=at),
    "rename": lambda at, descriptor: os.rename("file", "new", src_dir_fd=at, dst_dir_fd=at),
    "attribute": lambda at, descriptor: os.setxattr(descriptor, "user.new", b""),
    "punch": lambda at, descriptor: fallocate(descriptor, 3, 0, 4096),
}


def refresh_status(descriptor):
    buffer = ctypes.create_string_buffer(256)
    assert ctypes.CDLL(None).statx(descriptor, b"", _EMPTY_PATH | _FORCE_SYNC, 0x7FF, buffer) == 0


@pytest.mark.parametrize("change", STATUS_CHANGES)
def test_a_status_that_a_change_overtakes_is_not_kept(slow_to_stat, change):
    def status():
        found = os.fstat(watched)
        return found.st_nlink, found.st_blocks, found.st_mtime_ns, found.st_ctime_ns

    (directory := slow_to_stat.mnt / change).mkdir()
    (directory / "file").write_bytes(b"x" * 8192)
    with contextlib.ExitStack() as stack:
        at, file = os.open(directory, os.O_RDONLY), os.open(directory / "file", os.O_RDWR)
        stack.callback(os.close, at)
        stack.callback(os.close, file)
        for descriptor in at, file:
            refresh_status(descriptor)
        watched = at if change in ("create", "mkdir", "unlink") else file
        before = status()
        during(partial(refresh_status, watched), partial(STATUS_CHANGES[change], at, file))
        seen = status()
        refresh_status(watched)
        assert seen == status() != before


def test_saving_a_mapping_does_not_keep_out_the_size_after_a_rollback(slow_to_stat):
    """Unlike `msync`, the advice does not wait for the lock that `lseek` holds."""
    site, ends = slow_to_stat, []
    (path := site.mnt / "rolled back").write_bytes(b"x" * 8192)
    site.run("snapshot", "create", site.mnt, "short")
    with open(path, "a+b", buffering=0) as file, mmap.mmap(file.fileno(), 4096) as memory:
        file.write(b"more")
        site.run("snapshot", "rollback", site.mnt, "short", "--yes")
        memory.madvise(mmap.MADV_RANDOM)  # Reading ahead would find the end.
        memory[0] = 1
        save = partial(os.posix_fadvise, file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        during(lambda: ends.append(file.seek(0, os.SEEK_END)), save)
    assert ends == [8192]

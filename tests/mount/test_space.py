"""What a pool takes, what it gives back, and what it does when it is full."""

import errno
import os
import random
import shutil

import pytest

from harness.mounts import MIB, assert_holds, uncached
from harness.pools import write
from ldpcfs.pool.pool import Environment, Pool

NOISE = random.Random(0).randbytes(2 * MIB)


def fill_up(directory):
    """Returns the files that were written whole, and all the bytes that were accepted."""
    directory.mkdir()
    files, total = {}, 0
    with pytest.raises(OSError) as failure:
        for number in range(10_000):
            (directory / str(number)).write_bytes(data := NOISE[number : number + MIB])
            files[str(number)], total = data, total + MIB
    assert failure.value.errno == errno.ENOSPC
    return files, total


def test_a_large_file_takes_little_more_than_the_rate_implies(site):
    site.create().mount()
    with open(site.mnt / "f", "wb") as file:
        for _ in range(128):
            file.write(NOISE)
    site.unmount()
    assert site.backing_bytes() <= 1.05 * 256 * MIB * 8 / 5


def test_small_files_share_stripes(site):
    site.create().mount()
    for number in range(10_000):
        (site.mnt / str(number)).write_bytes(NOISE[number : number + 4096])
    site.unmount()
    assert site.backing_bytes() <= 2 * 10_000 * 4096 * 8 / 5


def test_fill_delete_and_fill_again(site):
    site.small_disks(*[32] * 8)
    site.create().mount()
    old = {"old": os.urandom(7 * MIB)}
    (site.mnt / "old").write_bytes(old["old"])
    totals = []
    for _ in range(10):
        files, total = fill_up(site.mnt / "filler")
        totals.append(total)
        assert_holds(site.mnt, old)
        assert_holds(site.mnt / "filler", files)
        assert shutil.disk_usage(site.mnt).free < 6 * MIB
        shutil.rmtree(site.mnt / "filler")
    assert min(totals) >= 0.9 * max(totals) > 80 * MIB
    site.unmount()
    site.run("scrub", site.pool)


def test_space_between_live_files_comes_back_on_a_full_pool(site):
    site.small_disks(*[32] * 8)
    site.create().mount()
    files, total = fill_up(site.mnt / "first")
    for name in list(files)[::2]:
        (site.mnt / "first" / name).unlink()
        del files[name]
    assert fill_up(site.mnt / "second")[1] >= 0.4 * total
    site.remount()
    assert_holds(site.mnt / "first", files)


def test_rm_works_when_something_else_has_filled_the_disks(site):
    site.small_disks(*[24] * 8)
    site.create().mount()
    (site.mnt / "f").write_bytes(NOISE * 20)
    (site.mnt / "kept").write_bytes(b"kept")
    site.remount()
    for number in range(8):
        with pytest.raises(OSError, match="No space"):
            (site.disk(number) / "intruder").write_bytes(bytes(24 * MIB))
    site.run("status", site.pool)
    with pytest.raises(OSError, match="No space"):
        (site.mnt / "more").write_bytes(NOISE)
    (site.mnt / "f").unlink()
    site.remount()
    assert (site.mnt / "kept").read_bytes() == b"kept" and shutil.disk_usage(
        site.disk(0)
    ).free > 6 * MIB


def test_random_overwrites_do_not_pile_up(site):
    site.create().mount()
    rng, data = random.Random(1), bytearray(NOISE * 24)
    (site.mnt / "f").write_bytes(data)
    site.unmount()
    fresh = site.backing_bytes()
    site.mount()
    with open(site.mnt / "f", "r+b", buffering=0) as file:
        for _ in range(20 * len(data) // 65536):
            start, piece = rng.randrange(len(data) - 65536), NOISE[rng.randrange(MIB) :][:65536]
            os.pwrite(file.fileno(), piece, start)
            data[start : start + 65536] = piece
    site.unmount()
    assert site.backing_bytes() <= 1.5 * fresh
    site.mount()
    assert uncached(site.mnt / "f") == data


def test_disks_of_different_sizes_are_all_used_and_df_foresees_it(site):
    unit = 64
    site.small_disks(*(unit * size for size in (1, 1, 1, 1, 2, 2, 3, 3)))
    site.create("ldpc2d", 8, "--width", 6).mount()
    foreseen = shutil.disk_usage(site.mnt).free
    _, total = fill_up(site.mnt / "filler")
    # The four small disks must give two chunks to every stripe, so they set the limit.
    reserve = unit / 16 + 1 + 1.5
    best = 2 * (unit - reserve) * 4 * MIB
    assert total >= 0.9 * best and abs(foreseen - total) <= 0.1 * total


def test_df_counts_a_shared_filesystem_once_and_after_parity(site):
    site.small_disks(800)
    site.pool = site.disk(0) / "pool"
    assert "fail together" in site.run("create", site.pool, "--disks", 8).stdout
    site.mount()
    before = shutil.disk_usage(site.mnt)
    assert 0.85 * 500 * MIB < before.free < 500 * MIB
    (site.mnt / "f").write_bytes(NOISE * 10)
    assert shutil.disk_usage(site.mnt).used == 20 * MIB


def test_commits_alone_never_change_the_room_that_is_left(site):
    site.small_disks(*[32] * 8)
    site.create()
    with Pool.open([str(site.disk(number)) for number in range(8)], True, Environment()) as pool:
        core, spare = pool.store._core, set()
        for number in range(60):
            write(pool, b"/%d" % number, b"")
            pool.store.sync()
            for member in pool.members:
                member.disk.measure()
            spare |= set(core.space.spare().values())
        assert core.journal.bytes > 500 << 10 and len(spare) == 1

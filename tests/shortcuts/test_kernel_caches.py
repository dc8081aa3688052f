"""The kernel opens files without asking, and trusts what it was told for a day."""

import contextlib
import errno
import os

import pytest

from harness.devices import Devices
from harness.mounts import uncached, wait_until
from harness.pools import write
from ldpcfs.pool.pool import Pool

TEXT = b"still here" * 1000


def test_an_open_file_outlives_its_names_however_the_kernel_came_to_know_it(site):
    site.create("raid6", 4).mount()
    (site.mnt / "d").mkdir()
    for name in "looked up", "d/listed", "linked", "replaced":
        (site.mnt / name).write_bytes(TEXT)
    site.remount()
    assert os.listdir(site.mnt / "d") == ["listed"]
    os.link(site.mnt / "linked", site.mnt / "link")
    (site.mnt / "linked").unlink()
    (site.mnt / "created").write_bytes(TEXT)
    os.mknod(site.mnt / "made")
    (site.mnt / "made").write_bytes(TEXT)
    names = "looked up", "d/listed", "link", "created", "made", "replaced"
    with contextlib.ExitStack() as stack:
        files = {name: stack.enter_context(open(site.mnt / name, "r+b", 0)) for name in names}
        (site.mnt / "made").rename(site.mnt / "replaced")
        for name in {*names} - {"made"}:
            (site.mnt / name).unlink()
        for name, file in files.items():
            os.pwrite(file.fileno(), b"!", len(TEXT))
            os.fsync(file.fileno())
            assert uncached(f"/proc/self/fd/{file.fileno()}") == TEXT + b"!", name
    wait_until(lambda: site.report("status")["used_bytes"] == 0)


def test_what_a_repair_corrects_is_seen_by_a_program_that_only_asks_for_attributes(site):
    """A listing or a read would make the kernel ask again by itself."""
    with Pool.open([str(site.create("raid6", 4).pool)], write=True) as pool:
        for name in b"/nameless", b"/miscounted":
            write(pool, name, TEXT)
        with pool.store.transaction():
            pool.tree.set_entry(1, b"nameless", None)
            pool.inodes.get(pool.tree.resolve(b"/miscounted")).links = 5
    site.mount()

    def seen():
        return (site.mnt / "lost+found").exists(), (site.mnt / "miscounted").stat().st_nlink

    assert seen() == (False, 5)
    site.run("repair", site.pool)
    wait_until(lambda: seen() == (True, 1), 20)


CHANGES = {
    "a new name": (lambda at: (at / "new").mkdir(), {"new": 0, "old": len(TEXT)}),
    "a rename": (lambda at: (at / "old").rename(at / "new"), {"new": len(TEXT)}),
    "an unlink": (lambda at: (at / "old").unlink(), {}),
    "a new size": (lambda at: os.truncate(at / "old", 5), {"old": 5}),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_whose_sync_failed_is_seen_though_the_kernel_was_told_of_an_error(site, change):
    def sizes():
        paths = site.mnt / "new", site.mnt / "old"
        return {path.name: path.is_file() * path.stat().st_size for path in paths if path.exists()}

    make, expected = CHANGES[change]
    with Devices(site.root / "images") as devices:
        drives = [devices.new(site.disk(number)) for number in range(2)]
        site.run("create", *(drive.point / "disk" for drive in drives), site.disk(2), "--yes")
        site.run("mount", site.disk(2), site.mnt, "-o", "sync")
        site.adopt_daemon()
        (site.mnt / "old").write_bytes(TEXT)
        assert sizes() == {"old": len(TEXT)}
        for drive in drives:
            drive.refuse_writes()
        with pytest.raises(OSError) as failure:
            make(site.mnt)
        assert failure.value.errno == errno.EIO
        wait_until(lambda: sizes() == expected, 20)
        site.kill()

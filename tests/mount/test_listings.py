"""Listings of a directory that changes while others list it, which a kernel's cache gets wrong."""

import os
import subprocess
import sys
from functools import partial

import pytest

from harness.handles import next_entries


def rest_of_listing(descriptor):
    pieces = iter(lambda: next_entries(descriptor, 4096), [])
    return [name for piece in pieces for name, _ in piece]


def listed_beside_an_older_listing(directory, change, lead):
    """The older one stops after `lead` entries for the change, and ends after this one began."""
    older, newer = (os.open(directory, os.O_RDONLY) for _ in range(2))
    try:
        for _ in range(lead):
            next_entries(older, 32)
        change()
        (first,) = next_entries(newer, 32)
        rest_of_listing(older)
        return [first[0], *rest_of_listing(newer)]
    finally:
        os.close(older)
        os.close(newer)


@pytest.mark.parametrize("count", [3, 300])
def test_a_listing_shows_a_change_that_came_before_it_whoever_else_is_listing(site, count):
    """Entries are in the order of their inodes, so `outside` comes before all the others."""
    site.create("raid6", 4).mount()
    (outside := site.mnt / "outside").touch()
    changes = {
        "link": (lambda at: os.link(outside, at / "new"), {"new"}),
        "rename in": (lambda at: outside.rename(at / "new"), {"new"}),
        "rename out": (lambda at: (at / "0").rename(outside), {"0"}),
        "rename": (lambda at: (at / "0").rename(at / "new"), {"0", "new"}),
        "unlink": (lambda at: (at / "0").unlink(), {"0"}),
        "rmdir": (lambda at: (at / "folder").rmdir(), {"folder"}),
        "create": (lambda at: (at / "new").touch(), {"new"}),
        "mkdir": (lambda at: (at / "new").mkdir(), {"new"}),
    }
    names, wrong = {*map(str, range(count))}, {}
    for label, (change, changed) in changes.items():
        (directory := site.mnt / label).mkdir()
        (directory / "folder").mkdir()
        for number in range(count):
            (directory / str(number)).touch()
        seen = listed_beside_an_older_listing(directory, partial(change, directory), count + 2)
        if sorted(seen) != sorted(expected := {".", "..", "folder", *names} ^ changed):
            wrong[label] = expected ^ {*seen}
    assert not wrong


def test_a_listing_goes_on_after_its_last_entry_has_been_removed(site):
    """With the dots, the 126 entries that stay would fill one page of 4 KiB in the cache."""
    site.create("raid6", 4).mount()
    names = [str(number) for number in range(127)]
    for name in names:
        (site.mnt / name).touch()
    assert os.listdir(site.mnt) == names
    descriptor = os.open(site.mnt, os.O_RDONLY)
    try:
        seen = [name for name, _ in next_entries(descriptor, 240)]
        (site.mnt / seen[-1]).unlink()
        assert len(os.listdir(site.mnt)) == 126
        assert seen + rest_of_listing(descriptor) == [".", "..", *names]
    finally:
        os.close(descriptor)


def test_a_listing_beside_an_unlink_leaves_the_file_its_other_link(site):
    """The kernel refuses to link a file that it believes to have no name."""
    site.create("raid6", 4).mount()
    (listed := site.mnt / "listed").mkdir()
    (listed / "file").touch()
    program = "import os\nwhile True: assert all(it.is_file() for it in os.scandir())"
    listers = [subprocess.Popen([sys.executable, "-c", program], cwd=listed) for _ in range(2)]
    try:
        for _ in range(3000):
            os.link(listed / "file", site.mnt / "link")
            (site.mnt / "link").unlink()
        assert [lister.poll() for lister in listers] == [None, None]
    finally:
        for lister in listers:
            lister.kill()
            lister.wait()

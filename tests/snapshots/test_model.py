"""A mount with snapshots, beside a plain directory and copies of it that `cp -a` makes."""

import os
import random
import reprlib
import shutil
import subprocess
from collections import Counter

import pytest

from harness.model import Side, random_operation

_EVENTS = ["take", "take", "roll back", "take", "lose a disk", "delete", "roll back", "remount"]


class CopyingSide(Side):
    def __init__(self, root, snapshots):
        super().__init__(root)
        self.snapshots = os.fsencode(snapshots)

    def copy(self, path, snapshot, source, start, offset, length):
        def into(target, origin):
            return os.copy_file_range(origin, target, length, start, offset)

        top = self.snapshots + b"/" + snapshot if snapshot else self.root
        flags = os.O_WRONLY | os.O_CREAT
        return self._with(
            top + source, os.O_RDONLY, lambda it: self._with(path, flags, lambda fd: into(fd, it))
        )


def random_copy(rng, names):
    target, source = (rng.choice([b"", b"", b"/d"]) + b"/%c" % rng.choice(b"abc") for _ in "12")
    start, offset = (rng.choice([0, rng.randrange(200_000)]) for _ in "12")
    return "copy", target, rng.choice([None, *names]), source, start, offset, rng.randrange(400_000)


def copy_tree(source, target):
    subprocess.run(["cp", "-a", source, target], check=True)


@pytest.mark.parametrize("transformed", [False, True])
def test_behaves_as_a_plain_directory_and_its_copies(site, transformed):
    rng, counts, names = random.Random(transformed), Counter(), []
    noise = b"".join(rng.randbytes(20_000) + bytes(20_000) for _ in range(60))
    copies = site.root / "copies"
    if transformed:
        (site.root / "key").write_text("a passphrase")
        site.use_key(site.root / "key")
    site.create("raid6", 8, "--compression", "zstd" if transformed else "none").mount()
    for directory in site.root / "plain", copies:
        directory.mkdir()
    ours = CopyingSide(site.mnt, site.mnt / ".snapshots")
    plain = CopyingSide(site.root / "plain", copies)
    for round_, event in enumerate(_EVENTS):
        try:
            for _ in range(250):
                is_copy = rng.random() < 0.15
                operation = random_copy(rng, names) if is_copy else random_operation(rng, noise)
                found = ours.apply(*operation)
                assert found == plain.apply(*operation), reprlib.repr(operation)
                counts["copies"] += is_copy and isinstance(found, int) and found > 0
        finally:
            for side in ours, plain:
                side.let_go(0, 1, 2)
        name = b"%d" % round_ if event == "take" else rng.choice(names)
        copy = plain.snapshots + b"/" + name
        if event == "take":
            site.run("snapshot", "create", site.mnt, name)
            copy_tree(plain.root, copy)
            names.append(name)
        elif event == "delete":
            site.run("snapshot", "delete", site.mnt, name)
            shutil.rmtree(copy)
            names.remove(name)
        elif event == "roll back":
            site.run("snapshot", "rollback", site.mnt, name, "--yes")
            shutil.rmtree(plain.root)
            copy_tree(copy, plain.root)
        elif event == "lose a disk":
            site.delete_disks(rng.randrange(8))
        else:
            site.unmount()
            site.run("ldpcfs-repair", site.pool)
            site.mount()
        assert ours.everything() == plain.everything(), event
        for name in names:
            kept = Side(ours.snapshots + b"/" + name).everything()
            assert kept == Side(plain.snapshots + b"/" + name).everything(), (event, name)
    assert counts["copies"] > 40 and site.report("scrub")["state"] == "healthy"
    site.unmount()

"""Pools that compress, encrypt, and do both with snapshots and a shared copy. Never change them.

Each was left as by a crash, with a checkpoint, frames after it, sealed stripes and a tail.
"""

import random
import subprocess
from pathlib import Path

import pytest

import ldpcfs
from harness.second_reader import read_pool
from ldpcfs.control.protocol import Request
from ldpcfs.tools.routing import perform

TEXT = b"".join(b"line %d\n" % number for number in range(12_000))
FIRST = {"text": TEXT, "noise": random.Random(0).randbytes(20_000), "symlink": b"text"}
SECOND = FIRST | {"text": TEXT[:5000] + b"overwritten" + TEXT[5011:], "copy": TEXT}
SNAPSHOTS = {b"first": FIRST | {"gone": TEXT[:30_000]}, b"second": SECOND}


def files_in(volume, top):
    def content(name):
        if name == "symlink":
            return volume.readlink(top + name).encode()
        with volume.open(top + name) as file:
            return file.read()

    return {name: content(name) for name in volume.listdir(top)}


@pytest.mark.parametrize("feature", ["zstd", "encryption", "all"])
def test_both_readers_read_it_and_it_is_repaired_without_the_key(site, feature):
    archive = Path(__file__).parent.parent / f"fixtures/feature-{feature}.tar.xz"
    subprocess.run(["tar", "-xf", archive, "--no-same-owner", "-C", site.root], check=True)
    passphrase = None if feature == "zstd" else b"frozen"
    trees = {None: SECOND | {"tail": b"only in the journal"}} | (
        SNAPSHOTS if feature == "all" else {}
    )
    for snapshot, files in trees.items():
        found = read_pool(site.pool, passphrase, snapshot)
        assert {path[1:].decode(): entry.content for path, entry in found.items()} == files
        assert found[b"/text"].attributes == {b"user.a": b"b"}
    site.delete_disks(0, 1)
    request = Request("repair", {"missing_only": False, "replace": {}})
    assert perform([str(site.pool)], request)["state"] == "healthy"
    site.delete_disks(2, 3)
    with ldpcfs.open_pool(site.pool, passphrase=passphrase) as volume:
        for snapshot, files in trees.items():
            assert (
                files_in(volume, f"/.snapshots/{snapshot.decode()}/" if snapshot else "/") == files
            )

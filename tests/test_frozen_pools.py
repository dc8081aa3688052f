"""Pools of format version 1 must open for ever. Never change these fixtures; add new ones.

Each was left as by a crash: it has a checkpoint, frames after it, sealed stripes and a tail.
"""

import os
import stat
import subprocess
from pathlib import Path

import pytest

import ldpcfs
from harness.pools import CODECS

FIXTURES = Path(__file__).parent / "fixtures"
TEXT = b"".join(b"line %d\n" % number for number in range(12_000))


def assert_is_whole(site, name):
    out = site.root / name
    site.run("salvage", site.pool, out, expect=None)
    assert sorted(os.listdir(out)) == ["d", "pipe", "sparse", "symlink", "tail", "text"]
    assert (out / "text").read_bytes() == TEXT[:5000] + b"overwritten" + TEXT[5011:]
    assert (out / "d/\udcff\n").samefile(out / "text") and (out / "pipe").is_fifo()
    assert (out / "sparse").read_bytes() == bytes(100_000) + b"end"
    assert (out / "tail").read_bytes() == b"only in the journal"
    assert os.readlink(out / "symlink") == "text" and os.getxattr(out / "text", "user.a") == b"b"
    status = (out / "text").stat()
    assert (stat.S_IMODE(status.st_mode), status.st_mtime_ns) == (0o640, 1_234_567_890_123_456_789)


@pytest.mark.parametrize("codec", CODECS)
def test_version_1(site, codec):
    archive = FIXTURES / f"version-1-{codec}.tar.xz"
    subprocess.run(["tar", "-xf", archive, "--no-same-owner", "-C", site.root], check=True)
    report = site.report("scrub")
    assert report["codec"] == codec
    site.delete_disks(*range(report["tolerates_disks"]))
    assert_is_whole(site, "degraded")
    site.run("ldpcfs-repair", site.pool)
    with ldpcfs.open_pool(site.pool, write=True) as volume, volume.open("d/new", "wb") as file:
        file.write(TEXT)
    assert_is_whole(site, "repaired")

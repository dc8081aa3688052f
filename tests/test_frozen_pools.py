"""Pools of every released format must open for ever. Never change these fixtures; add new ones.

Each was left as by a crash: it has a checkpoint, frames after it, sealed stripes and a tail.
Those of version 2 also have a segment with a hole.
"""

import os
import stat
import subprocess
from pathlib import Path

import pytest

import ldpcfs
from harness.pools import CODECS
from harness.second_reader import read_pool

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


def unpack(site, version, codec):
    archive = FIXTURES / f"version-{version}-{codec}.tar.xz"
    subprocess.run(["tar", "-xf", archive, "--no-same-owner", "-C", site.root], check=True)


def second_reading(site):
    return {path: entry.content for path, entry in read_pool(site.pool).items()}


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("codec", CODECS)
def test_it_is_read_repaired_and_written_in_its_own_format(site, codec, version):
    unpack(site, version, codec)
    assert second_reading(site)[b"/text"] == TEXT[:5000] + b"overwritten" + TEXT[5011:]
    report = site.report("scrub")
    assert (report["codec"], report["format"]) == (codec, version)
    site.delete_disks(*range(report["tolerates_disks"]))
    assert_is_whole(site, "degraded")
    site.run("ldpcfs-repair", site.pool)
    with ldpcfs.open_pool(site.pool, write=True) as volume, volume.open("d/new", "wb") as file:
        file.write(TEXT)
    assert_is_whole(site, "repaired")
    assert site.report("status")["format"] == version
    assert {len(path.name) for path in site.pool.glob("*/chunks/*")} == {2 + version}


@pytest.mark.timeout(300)
@pytest.mark.parametrize("mounted", [False, True])
def test_a_degraded_pool_with_a_journal_pending_is_upgraded_and_regrouped(site, mounted):
    unpack(site, 1, "raid6")
    before = second_reading(site)
    site.delete_disks(1)
    if mounted:
        site.mount()
    report = site.report("upgrade")
    assert report["format"] == 2 and report["stripes_to_convert"] > 1
    assert_is_whole(site, "upgraded")
    site.run("ldpcfs-repair", site.pool)
    assert site.report("convert")["stripes_to_convert"] == 0
    if mounted:
        site.unmount()
    assert {len(path.parent.name) for path in site.pool.glob("*/chunks/*/*")} == {4}
    assert second_reading(site) == before
    site.delete_disks(0, 2)
    assert_is_whole(site, "regrouped")

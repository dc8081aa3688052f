"""Pools with eight parity disks, which is more than the copies of a checksum that others keep."""

import random
import subprocess
from pathlib import Path

import pytest

import ldpcfs
from harness import crashing
from harness.mounts import assert_holds, fill
from harness.pools import format_1, job, new_pool, places, read, reopen, states, write
from harness.sampling import stride
from harness.second_reader import read_pool
from harness.simulated import Machine
from ldpcfs.codecs import ldpc2d
from ldpcfs.support.errors import PoolError
from ldpcfs.support.progress import quietly
from ldpcfs.upkeep import reshape

FROZEN = Path(__file__).parents[1] / "fixtures" / "parity-8.tar.xz"


def test_12_plus_8_through_a_mount(site):
    site.create("ldpc2d", 20, "--parity", 8).mount()
    files = fill(site.mnt, big=13 << 20)
    site.unmount()
    for lost in range(8), range(12, 20):
        site.delete_disks(*lost)
        assert "degraded" in site.mount().stderr
        assert_holds(site.mnt, files)
        site.unmount()
        assert states(site.report("status", expect=3)).count("missing") == 8
        site.run("ldpcfs-repair", site.pool)
    report = site.report("scrub")
    assert (report["state"], report["tolerates_disks"]) == ("healthy", 8)


def test_12_plus_8_at_every_crash_point(monkeypatch):
    monkeypatch.setattr(crashing, "tiny_code", lambda name: ldpc2d.build(20, 8, prime=23))
    test = crashing.CrashTest("ldpc2d", every=stride(3))
    test.history.write(b"/a", test.size + 100)
    test.history.sync()
    test.crash_here()
    assert test.finish() > 60


@pytest.mark.parametrize("disks, step", [(16, 2), (17, 2), (24, 3)])
def test_eight_lost_disks_cannot_take_every_copy_of_a_checksum(disks, step):
    machine, code = Machine(0), ldpc2d.build(disks, 8, prime=29)
    data = random.Random(0).randbytes(code.data_cells * 4096)
    with new_pool(machine, code) as pool:
        write(pool, b"/a", data)
    for first in range(step):
        after = machine.after_power_cut()
        for location in places(disks)[first::step][:8]:
            del after.devices[location]
        with reopen(after, write=False) as pool:
            assert read(pool, b"/a") == data


def test_a_format_1_pool_must_be_upgraded_first():
    machine, code = Machine(0), ldpc2d.build(9, 8, prime=11)
    with format_1():
        pool = new_pool(machine, ldpc2d.build(9, 7, prime=11))
    with pool:
        write(pool, b"/a", b"content" * 50_000)
        with pytest.raises(PoolError, match="ldpcfs upgrade"):
            reshape.convert(pool, code, quietly)
        assert job(pool, "status")["tolerates_disks"] == 7
        reshape.upgrade(pool)
        reshape.convert(pool, code, quietly)
    machine.devices = dict(list(machine.devices.items())[:1])
    with reopen(machine, write=False) as pool:
        assert read(pool, b"/a") == b"content" * 50_000


def test_a_frozen_pool_of_16_disks(site):
    text = b"".join(b"line %d\n" % number for number in range(3000)) + bytes(1 << 20) + b"end"
    subprocess.run(["tar", "-xf", FROZEN, "--no-same-owner", "-C", site.root], check=True)
    assert read_pool(site.pool)[b"/text"].content == text
    site.delete_disks(*range(0, 16, 2))
    with ldpcfs.open_pool(site.pool) as volume, volume.open("text", "rb") as file:
        assert file.read() == text

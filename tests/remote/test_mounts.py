"""Mounted pools of local, SFTP and S3 disks."""

import json
import os
import random
import shutil

import pytest

import ldpcfs
from harness.mounts import MIB, assert_holds, fill, wait_until
from ldpcfs.control.protocol import Request
from ldpcfs.tools.routing import perform

pytestmark = pytest.mark.timeout(180)
MIXED = "local local local sftp sftp sftp s3 s3"


def states(site):
    report = perform([str(site.mnt)], Request("status"))
    return [disk["state"] for disk in report["disks"]]


def chunks_on(world, kind):
    """The name, time and size of each chunk on one server."""
    if kind == "s3":
        listed = world.listing().items()
        return {(key, it["LastModified"], it["Size"]) for key, it in listed if "/chunks/" in key}
    paths = world.site.pool.glob("disk[345]/chunks/*/*")
    return {(path, path.stat().st_mtime_ns, path.stat().st_size) for path in paths}


def size_of(chunks):
    return sum(size for *_, size in chunks)


@pytest.mark.parametrize("kind", ["sftp", "s3"])
def test_a_server_is_lost_mid_write_and_gets_only_the_difference(world, site, kind):
    proxy = world.to_sshd if kind == "sftp" else world.to_moto
    world.create(MIXED)
    files = world.store(32)
    held = chunks_on(world, kind)
    world.mount()

    files["during"] = data = random.Random(1).randbytes(16 * MIB)
    with open(site.mnt / "during", "wb", buffering=0) as file:
        file.write(data[: 10 * MIB])
        # moto keeps its objects in memory, so it is the way to it that is cut.
        world.sshd.kill() if kind == "sftp" else proxy.cut()
        file.write(data[10 * MIB :])
        os.fsync(file.fileno())
    missing = ["missing" if it == kind else "ok" for it in MIXED.split()]
    wait_until(lambda: states(site) == missing)
    assert_holds(site.mnt, files)

    before = proxy.sent
    metadata = sum(path.stat().st_size for path in site.root.glob("local/disk0/meta/*"))
    world.sshd.start() if kind == "sftp" else proxy.mend()
    wait_until(lambda: states(site) == ["ok"] * 8)
    sent = proxy.sent - before
    now = chunks_on(world, kind)
    needed = size_of(now - held) + metadata * MIXED.split().count(kind)
    print(f"held {size_of(held)}, needed {needed}, sent {sent}")
    assert held < now
    assert sent < needed + MIB
    assert size_of(held) > 10 * MIB

    site.unmount()
    shutil.rmtree(site.root / "local")  # The server's chunks are now all needed.
    with ldpcfs.open_pool(world.disks[-1]) as pool:
        for name, data in files.items():
            with pool.open(f"/{name}", "rb") as file:
                assert file.read() == data


def test_a_wiped_prefix_and_a_deleted_bucket_are_rebuilt(world, site):
    world.create(MIXED)
    world.mount()
    files = fill(site.mnt, big=6 * MIB)
    world.wipe("disk6/")
    wait_until(lambda: states(site)[6] == "missing")
    files |= fill(site.mnt, seed=1, big=6 * MIB)
    site.run("ldpcfs-repair", site.mnt)
    assert states(site) == ["ok"] * 8
    assert_holds(site.mnt, files)
    site.unmount()

    chunks = {key: data for key, data in world.objects().items() if "/chunks/" in key}
    world.delete_bucket()
    assert perform(world.disks[:1], Request("status"))["state"] == "degraded"
    site.run("ldpcfs-repair", world.disks[0])
    assert chunks and chunks == {k: data for k, data in world.objects().items() if "/chunks/" in k}
    report = json.dumps(perform(world.disks[:1], Request("scrub")))
    assert json.loads(report)["state"] == "healthy"

    key = (world.sshd.directory / "user_key").read_text().splitlines()[2]
    stored = [path.read_bytes() for path in site.root.glob("*/disk*/**/*") if path.is_file()]
    everything = b"".join([*stored, *world.objects().values(), (report + site.log()).encode()])
    assert not [it for it in (world.moto.KEY, world.moto.SECRET, key) if it.encode() in everything]


def test_a_second_owner_is_refused_until_the_first_is_dead(world, site):
    world.create("sftp sftp s3")  # No disk is local, so only the leases keep the two apart.
    world.mount()
    with open(site.mnt / "file", "wb", buffering=0) as file:
        file.write(b"synced")
        os.fsync(file.fileno())
    (second := site.root / "second").mkdir()
    refusal = site.run("mount", world.disks[-1], second, expect=1).stderr
    assert f"already mounted at {site.mnt}" in refusal

    site.kill()
    site.run("mount", f"sftp://server{site.pool}", second)  # The directory that holds two of them.
    site.adopt_daemon()
    assert_holds(second, {"file": b"synced"})
    site.run("unmount", second)
    assert not list(site.pool.glob("*/lease-*"))

"""The requests that S3 providers would charge for, counted at a mock of one."""

import time
from collections import Counter

from benchmarks.common import Table, new_site, write_file

from harness.providers import Provider
from harness.servers import isolated

IDLE_SECONDS = 300
MEBIBYTES = 2048
POOLS = {"3 S3": (0, 3), "8 S3": (0, 8), "6 local and 2 S3": (6, 2)}


def counts_of(site, local, remote, mebibytes, idle_seconds):
    """The requests to the first S3 disk during a write that ends with fsync, and then in idling."""
    with Provider() as provider:
        provider.introduce(site.root / "home")
        state = {"XDG_STATE_HOME": site.environment["XDG_STATE_HOME"]}
        site.environment = isolated(site.root / "home") | state
        disks = [provider.url(f"bucket/disk{number}") for number in range(remote)]
        site.run("create", *disks, *map(site.disk, range(local)))
        site.run("mount", disks[0], site.mnt)

        def during(work, *arguments):
            provider.requests.clear()
            work(*arguments)
            return [it for it in provider.requests if it.key.startswith("bucket/disk0/")]

        try:
            writing = during(write_file, site.mnt / "file", mebibytes)
            site.run("status", site.mnt)  # Fails if a disk was left behind.
            return writing, during(time.sleep, idle_seconds)
        finally:
            site.run("unmount", site.mnt)


def purpose(request):
    name = request.key.split("/")[2]
    return {"chunks": "Data", "meta": "Metadata"}.get(name, "Lease and label")


def measure(place, rounds):
    table = Table()
    for name, (local, remote) in POOLS.items():
        for number in range(rounds):
            idle_seconds = 0 if number else IDLE_SECONDS
            with new_site(place) as site:
                writing, idle = counts_of(site, local, remote, MEBIBYTES, idle_seconds)
            taken = sum(it.size for it in writing if purpose(it) == "Data") / (1 << 30)
            table.add(name, "For each GiB", len(writing) / taken)
            for kind, count in sorted(Counter(map(purpose, writing)).items()):
                table.add(name, kind, count / taken)
            if idle_seconds:
                table.add(name, "Idle, a day", len(idle) * 86400 / idle_seconds)
    table.show()

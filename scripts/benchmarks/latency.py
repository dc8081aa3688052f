"""Sequential rates through a mount, with and without 20 ms added to every remote call.

Both cases go through the same proxy, so they differ only in the delay.
"""

import contextlib
import os
import random
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.common import Table

from harness.mounts import MIB, Site
from harness.servers import Moto, Proxy, Sshd, isolated

MEBIBYTES = 192
POOLS = {
    "mixed": ["local"] * 2 + ["sftp"] * 3 + ["s3"] * 3,
    "sftp": ["sftp"] * 8,
    "s3": ["s3"] * 8,
}


def rates_of(root, kinds, delay, mebibytes):
    """MiB/s of a write that ends with fsync, and of a read after a new mount."""
    block = random.Random(0).randbytes(MIB)
    with (
        Sshd(root / "sshd") as sshd,
        Moto(root / "moto") as moto,
        Proxy(sshd.port) as to_sshd,
        Proxy(moto.port) as to_moto,
        Site(Path(tempfile.mkdtemp(dir=root))) as site,
    ):
        sshd.introduce(root / "home", "server", to_sshd.port)
        state = {"XDG_STATE_HOME": site.environment["XDG_STATE_HOME"]}
        site.environment = isolated(root / "home") | moto.variables(to_moto.port) | state
        homes = {"local": site.pool, "sftp": f"sftp://server{root}/far", "s3": "s3://bucket"}
        disks = [f"{homes[kind]}/disk{number}" for number, kind in enumerate(kinds)]
        site.run("create", *disks)
        to_sshd.delay = to_moto.delay = delay

        def write():
            with open(site.mnt / "file", "wb", buffering=0) as file:
                for _ in range(mebibytes):
                    file.write(block)
                os.fsync(file.fileno())

        def read():
            with open(site.mnt / "file", "rb", buffering=0) as file:
                if any(file.read(MIB) != block for _ in range(mebibytes)):
                    sys.exit("the file came back changed")

        rates = []
        for work in write, read:
            site.run("mount", disks[0], site.mnt)
            try:
                started = time.monotonic()
                work()
                rates.append(mebibytes / (time.monotonic() - started))
                site.run("status", site.mnt)  # Fails if a disk was left behind to gain speed.
            finally:
                site.run("unmount", site.mnt)
        return rates


def measure(place, rounds):
    table = Table()
    for name, kinds in POOLS.items():
        for column, delay in [("No delay", 0), ("20 ms", 0.02)] * rounds:
            with tempfile.TemporaryDirectory(dir=place) as root, contextlib.redirect_stdout(None):
                rates = rates_of(Path(root), kinds, delay, MEBIBYTES)
            for work, rate in zip(("write", "read"), rates, strict=True):
                table.add(f"{name}, {work}, MiB/s", column, rate)
    table.add_ratio("Ratio", "20 ms", "No delay")
    table.show()

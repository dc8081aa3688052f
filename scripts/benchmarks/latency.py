"""Sequential rates through a mount, with and without a delay added to every remote call.

Run as `PYTHONPATH=tests:scripts python -m benchmarks.latency`. Both cases go through the same
proxy, so they differ only in the delay. Exits with 1 if a rate falls below half.
"""

import argparse
import contextlib
import os
import random
import statistics
import sys
import tempfile
import time
from pathlib import Path

from harness.mounts import MIB, Site
from harness.servers import Moto, Proxy, Sshd, isolated

POOLS = {
    "mixed": ["local"] * 2 + ["sftp"] * 3 + ["s3"] * 3,
    "sftp": ["sftp"] * 8,
    "s3": ["s3"] * 8,
}


def measure(root, kinds, delay, mebibytes):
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pool", choices=POOLS, action="append", help="default: each in turn")
    parser.add_argument("--mebibytes", type=int, default=256)
    parser.add_argument("--milliseconds", type=float, default=20)
    parser.add_argument("--rounds", type=int, default=3, help="the median is printed")
    options = parser.parse_args()
    print(f"pool   work   MiB/s  with {options.milliseconds:g} ms  ratio")
    ratios = []
    for name in options.pool or POOLS:
        near, far = [], []
        for _ in range(options.rounds):
            for rates, delay in (near, 0), (far, options.milliseconds / 1000):
                with tempfile.TemporaryDirectory() as root, contextlib.redirect_stdout(None):
                    rates.append(measure(Path(root), POOLS[name], delay, options.mebibytes))
        for index, work in enumerate(("write", "read")):
            fast, slow = (statistics.median(it[index] for it in rates) for rates in (near, far))
            ratios.append(slow / fast)
            print(f"{name:6} {work:5} {fast:6.1f} {slow:11.1f} {ratios[-1]:6.2f}", flush=True)
    sys.exit(min(ratios) < 0.5)


if __name__ == "__main__":
    main()

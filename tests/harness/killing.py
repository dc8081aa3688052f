"""`kill -9` of a mount under load, and of a running repair."""

import contextlib
import os
import random
import threading
import time

from harness.mounts import MIB, assert_holds, fill, uncached, wait_until
from harness.pools import job
from ldpcfs.pool.pool import Pool


class Load(threading.Thread):
    """Appends to a log, and replaces a file by renaming, noting what fsync has acknowledged."""

    def __init__(self, directory, seed):
        super().__init__(daemon=True)
        self.directory, self.rng = directory, random.Random(seed)
        self.written, self.synced = bytearray(), 0
        self.versions = []

    def run(self):
        with contextlib.suppress(OSError), open(self.directory / "log", "wb", buffering=0) as log:
            while True:
                data = self.rng.randbytes(self.rng.choice([100, 4096, 300_000, 2 * MIB]))
                self.written += data
                log.write(data)
                if self.rng.random() < 0.5:
                    (self.directory / "new").write_bytes(data[:5000])
                    self.versions.append(data[:5000])
                    os.rename(self.directory / "new", self.directory / "current")
                if self.rng.random() < 0.4:
                    os.fsync(log.fileno())
                    self.synced = len(self.written)
                    del self.versions[:-1]
                    self.versions_synced = bool(self.versions)

    versions_synced = False

    def check(self):
        log = uncached(self.directory / "log")
        assert len(log) >= self.synced and log == self.written[: len(log)]
        if self.versions_synced:
            assert uncached(self.directory / "current") in self.versions


def kill_mounts(site, rounds, seed):
    rng, acknowledged = random.Random(seed), 0
    site.create().mount()
    files = fill(site.mnt, big=6 * MIB)
    for _ in range(rounds):
        load = Load(site.mnt, rng.random())
        load.start()
        wait_until(lambda load=load: load.synced)
        time.sleep(rng.random() * rng.choice([0.1, 0.1, 1.5]))
        site.kill()
        load.join()
        site.mount()  # It must clear the dead mount point and the lock by itself.
        load.check()
        assert_holds(site.mnt, files)
        acknowledged += load.synced
    site.unmount()
    assert site.report("scrub")["state"] == "healthy"
    return f"{rounds} kills, {acknowledged // MIB} MiB acknowledged, none lost"


def kill_repairs(site, rounds, seed):
    rng, killed, tries = random.Random(seed), 0, 0
    site.create().mount()
    files = fill(site.mnt, big=60 * MIB)
    site.unmount()
    while killed < rounds:
        tries += 1
        lost = rng.sample(range(8), 3)
        site.delete_disks(*lost)
        repair = site.start("ldpcfs-repair", site.pool)
        # Aim at the short first phase, in which disks are recreated, as often as at the long one.
        sign = rng.choice(["meta", "chunks/*/*"])
        wait_until(lambda pattern=f"disk{lost[0]}/{sign}": any(site.pool.glob(pattern)))
        time.sleep(rng.random() * (0.05 if sign == "meta" else 0.1))
        repair.kill()
        killed += repair.wait() == -9
        with Pool.open([str(site.pool)], write=True) as pool:
            assert job(pool, "status")["lost"] == []
            assert job(pool, "repair", missing_only=True)["state"] == "healthy"
            assert job(pool, "scrub")["state"] == "healthy"
    site.mount()
    assert_holds(site.mnt, files)
    site.unmount()
    return f"{killed} of {tries} repairs killed while running, nothing lost"

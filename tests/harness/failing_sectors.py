"""Random steps on a pool of four disks, of which the first keeps growing bad sectors.

The pool has two disks' worth of parity and needs three for a majority. So while another disk is
away, every commit depends on the failing one.
"""

import contextlib
import errno
import os
import random
import shutil
import time
from collections import Counter

from harness.devices import forget_cached
from harness.killing import Load
from harness.mounts import MIB, assert_holds, assert_pool_holds, wait_until
from harness.platters import SECTOR, drive_with_bad_sectors, ruin_free_space

_DRIVE_MIB = 64
_AMPLE_BYTES = 40 * MIB
"""While the files take less, the pool must refuse no write."""


def run_on_failing_drive(site, seed, steps):
    """Raises at the first fault. Returns a summary."""
    with drive_with_bad_sectors(site.root, site.disk(0), _DRIVE_MIB) as ruin:
        run, taken = _Run(site, ruin, seed), []
        weights = {
            run.write: 4,
            run.ruin_journal: 3,
            run.ruin_files: 3,
            run.ruin_free_space: 1,
            run.move_a_disk: 2,
            run.kill: 2,
            run.fill_up: 1,
            run.rebuild: 1,
            run.prove_healthy: 1,
        }
        try:
            for step in (
                *run.rng.choices(list(weights), weights.values(), k=steps),
                run.prove_healthy,
            ):
                taken.append(step.__name__)
                step()
                assert_holds(site.mnt, run.files)
        except BaseException as error:
            error.add_note(f"seed {seed}, after these steps: {', '.join(taken)}")
            raise
        site.unmount()
        spared = len(list(site.disk(0).glob("meta/spared-*")))
    return f"{spared} files spared, nothing lost; {dict(Counter(taken))}"


class _Run:
    """Each step begins and ends with the pool mounted, and with `files` durable."""

    def __init__(self, site, ruin, seed):
        self.rng, self.files = random.Random(seed), {}
        self._site, self._ruin, self._drive, self._made = site, ruin, site.disk(0), 0
        self._away = site.root / "away"
        compression = self.rng.choice(["none", "zstd"])
        site.create("ldpc2d", 4, "--parity", 2, "--compression", compression).mount()

    def write(self):
        self._delete_down_to(_AMPLE_BYTES // 2)
        for _ in range(8):
            self._store(self.rng.choices([100, 70_000, 2 * MIB], [3, 2, 2])[0])

    def ruin_journal(self):
        """A run of sectors that the next frames need."""
        with _unless_gone():
            journal = max(self._drive.glob("meta/journal-*"))
            end = len(journal.read_bytes().rstrip(b"\0")) + self.rng.randrange(1, 6) * SECTOR
            for sector in range(self.rng.randrange(1, 6)):
                self._ruin(journal, end + sector * SECTOR)
        forget_cached(self._drive)
        self.write()

    def ruin_files(self):
        paths = sorted([*self._drive.glob("chunks/*/*"), *self._drive.glob("meta/checkpoint-*")])
        for path in self.rng.sample(paths, min(len(paths), 2)):
            with _unless_gone():
                offset = int(self.rng.random() * path.stat().st_size)
                self._ruin(path, offset, spares_metadata=True)
        forget_cached(self._drive)

    def ruin_free_space(self):
        self._site.unmount()
        ruin_free_space(self._drive, self._ruin, every_mib=self.rng.randrange(7, 20))
        self._site.mount()
        self.write()

    def move_a_disk(self):
        self._site.unmount()
        if not self._bring_back():
            self._site.disk(3).rename(self._away)
        self._site.mount()

    def kill(self):
        site = self._site
        self._delete_down_to(_AMPLE_BYTES // 4)
        (load := Load(site.mnt, self.rng.random())).start()
        wait_until(lambda: load.synced)
        time.sleep(self.rng.random() * 0.3)
        site.kill()
        load.join()
        site.mount()
        load.check()
        (site.mnt / "log").unlink()

    def fill_up(self):
        try:
            while True:
                self._store(2 * MIB)
        except OSError as error:
            assert error.errno == errno.ENOSPC and self._held() > _AMPLE_BYTES, error
        with _unless_gone():
            (self._site.mnt / f"file{self._made}").unlink()
        self.ruin_files()

    def rebuild(self):
        """The failing disk loses its chunks, and the first repair is killed."""
        site = self._site
        site.unmount()
        for directory in (self._drive / "chunks").iterdir():
            shutil.rmtree(directory)
        repair = site.start("repair", site.pool, "--missing-only")
        wait_until(lambda: repair.poll() is not None or any(self._drive.glob("chunks/*/*")))
        time.sleep(self.rng.random() * 0.3)
        repair.kill()
        repair.wait()
        shutil.rmtree(self._away, ignore_errors=True)  # The repair makes a disk in its place.
        site.mount()
        self.prove_healthy()

    def prove_healthy(self):
        """After a repair, the failing drive and one other must give every file, from the device."""
        site = self._site
        self._delete_down_to(_AMPLE_BYTES)
        site.unmount()
        self._bring_back()
        assert site.report("repair")["can_lose_disks"] == 2
        forget_cached(self._drive)
        hidden = {site.disk(number): site.root / f"hidden{number}" for number in (1, 2)}
        for place, other in hidden.items():
            place.rename(other)
        assert_pool_holds(site.pool, self.files)
        for place, other in hidden.items():
            other.rename(place)
        site.mount()

    def _store(self, size):
        self._made += 1
        name, data = f"file{self._made}", self.rng.randbytes(size)
        with open(self._site.mnt / name, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        self.files[name] = data

    def _held(self):
        return sum(map(len, self.files.values()))

    def _delete_down_to(self, size):
        while self._held() > size:
            del self.files[name := self.rng.choice(sorted(self.files))]
            (self._site.mnt / name).unlink()

    def _bring_back(self):
        return self._away.exists() and self._away.rename(self._site.disk(3))


def _unless_gone():
    """The mount may have deleted the file, or punched a hole in it."""
    return contextlib.suppress(FileNotFoundError, LookupError)

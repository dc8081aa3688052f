"""A 6+2 pool on eight modelled hard drives with ext4, and cold caches. It needs root."""

import contextlib
import os
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.common import Table, new_site, piece, seconds, seconds_to_read, write_file
from benchmarks.peers import call

from harness.mounts import wait_until

STRETCH, MEBIBYTES, SYNCS = 8, 512, 30
_IDLE_SECONDS = 20


class Rack(contextlib.ExitStack):
    def __init__(self, site):
        super().__init__()
        self.site, self.loops = site, {}

    def add_drive(self, point):
        image, model = (self.site.root / f"{point.name}.{kind}" for kind in ("image", "model"))
        call("truncate", "--size=4G", image)
        call("mkfs.ext4", "-q", "-E", "lazy_itable_init=0,lazy_journal_init=0", image)
        model.touch()
        command = [sys.executable, "-m", "benchmarks.drive_model", image, model, str(STRETCH)]
        self.enter_context(
            subprocess.Popen(command, env=os.environ | {"FUSE_LIBRARY_NAME": "fuse3"})
        )
        wait_until(lambda: model.stat().st_size)
        self.callback(call, "umount", "--lazy", model)
        self.loops[point] = loop = call("losetup", "--find", "--show", model).strip()
        self.callback(call, "losetup", "--detach", loop)
        point.mkdir(parents=True)
        call("mount", loop, point)
        self.callback(call, "umount", "--lazy", point)

    def mount(self):
        self.site.mount(f"deadline={5 * STRETCH}s")

    def cold(self, losing=None):
        """Mounting each drive anew drops all that is cached of it."""
        self.site.unmount()
        if losing is not None:
            call("find", self.site.disk(losing), "-mindepth", "1", "-delete")
        for point, loop in self.loops.items():
            call("umount", point)
            call("mount", loop, point)
        self.mount()

    def requests(self):
        """The reads, writes and flushes that the drives have completed."""
        paths = (Path("/sys/block", Path(loop).name, "stat") for loop in self.loops.values())
        return sum(int(path.read_text().split()[field]) for path in paths for field in (0, 4, 15))


def synced_appends(path):
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_DSYNC)
    for number in range(SYNCS):
        os.write(descriptor, piece(number, 4096))
    os.close(descriptor)


def two_readers(path):
    half = MEBIBYTES // 2
    commands = (
        ["dd", f"if={path}", "bs=1M", f"skip={skip}", f"count={half}"] for skip in (0, half)
    )
    readers = [subprocess.Popen([*it, "of=/dev/null", "status=none"]) for it in commands]
    assert [reader.wait() for reader in readers] == [0, 0]


def read_during_rebuild(site, path):
    repair = site.start("ldpcfs-repair", site.mnt, "--missing-only")
    wait_until(lambda: any(site.disk(3).glob("chunks/*/*")))
    elapsed = seconds_to_read(path, MEBIBYTES)
    assert repair.poll() is None, "the rebuild must outlast the reader"
    assert repair.wait() == 0
    return elapsed


def one_round(rack):
    site, path, times = rack.site, rack.site.mnt / "file", {}
    site.run("create", *rack.loops, "--parity", 2)
    rack.mount()
    times["Write"] = seconds(write_file, path, MEBIBYTES)
    appends = SYNCS * STRETCH / seconds(synced_appends, site.mnt / "log")
    for name, losing, work in [
        ("Read", None, lambda: seconds_to_read(path, MEBIBYTES)),
        ("Two readers", None, lambda: two_readers(path)),
        ("Scrub", None, lambda: site.run("scrub", site.mnt)),
        ("Read, one disk gone", 3, lambda: seconds_to_read(path, MEBIBYTES)),
        ("`--missing-only`", None, lambda: site.run("ldpcfs-repair", site.mnt, "--missing-only")),
        ("Full repair", 3, lambda: site.run("ldpcfs-repair", site.mnt)),
    ]:
        rack.cold(losing)
        times[name] = seconds(work)
    write_file(site.mnt / "more", MEBIBYTES)  # So that the reader cannot just follow the rebuild.
    rack.cold(losing=3)
    times["Read during a rebuild"] = read_during_rebuild(site, site.mnt / "more")
    time.sleep(_IDLE_SECONDS)
    os.sync()  # ext4 writes its own metadata back up to half a minute late.
    before = rack.requests()
    time.sleep(_IDLE_SECONDS)
    idle = rack.requests() - before
    site.unmount()
    rates = {f"{name}, MiB/s": MEBIBYTES * STRETCH / time for name, time in times.items()}
    return rates | {"Appends with sync/s": appends, f"Requests in {_IDLE_SECONDS} idle s": idle}


def measure(place, rounds):
    table = Table()
    for _ in range(rounds):
        with new_site(place) as site, Rack(site) as rack:
            for number in range(8):
                rack.add_drive(site.disk(number))
                (site.disk(number) / "lost+found").rmdir()
            for row, value in one_round(rack).items():
                table.add(row, "ldpc2d 6+2", value)
    table.show()

"""How long small calls take while another process streams writes and syncs; and start-up times."""

import multiprocessing
import os
import random
import time
from statistics import quantiles

from benchmarks.common import Table, new_site, open_uncached, seconds, settle, write_file

_SECONDS, _FILES, _MEBIBYTES = 8, 6000, 256


def stream(path, stop):
    while not stop.is_set():
        write_file(path, 64)


def under_load(site):
    """No file is looked at twice, so the kernel's caches answer none of the calls."""
    for number in range(_FILES):
        (site.mnt / str(number)).touch()
    write_file(site.mnt / "read", _MEBIBYTES)
    settle()
    descriptor = open_uncached(site.mnt / "read")
    os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_RANDOM)
    stop = multiprocessing.Event()
    writer = multiprocessing.Process(target=stream, args=(site.mnt / "stream", stop))
    writer.start()
    stats, reads, end = [], [], time.monotonic() + _SECONDS
    for number, page in enumerate(random.Random(0).sample(range(256 * _MEBIBYTES), _FILES)):
        stats.append(seconds(os.stat, f"{site.mnt}/{number}"))
        reads.append(seconds(os.pread, descriptor, 4096, 4096 * page))
        time.sleep(0.001)
        if time.monotonic() > end:
            break
    stop.set()
    writer.join()
    assert writer.exitcode == 0
    os.close(descriptor)
    return {
        f"{name}, 99th percentile, ms": 1000 * quantiles(times, n=100)[-1]
        for name, times in (("`stat`", stats), ("4 KiB read", reads))
    }


def measure(place, rounds):
    table = Table()
    for codec in ["raid6", "ldpc2d"] * rounds:
        with new_site(place) as site:
            site.create(codec, 8, "--parity", 2)
            figures = {
                "`status`, s": seconds(site.run, "status", site.pool),
                "`mount`, s": seconds(site.mount),
            }
            figures |= under_load(site)
            site.unmount()
        for row, value in figures.items():
            table.add(row, codec, value)
    table.show()

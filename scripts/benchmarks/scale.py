"""A million files, a file of a million extents, and a sparse terabyte, through a mount."""

import os
import random

from benchmarks.common import Table, new_site, open_uncached, peak_mebibytes, piece, seconds, settle
from benchmarks.workload import creates, random_reads, random_writes

_CROWDED, _SAMPLE, _EXTENTS = 100_000, 5000, 1_000_000


def path_of(site, number):
    """The first 100,000 files share one directory; the others come in thousands."""
    return f"{site.mnt}/{0 if number < _CROWDED else number // 1000}/file-{number}"


def add_files(site, numbers):
    for number in numbers:
        if number % 1000 == 0:
            os.makedirs(os.path.dirname(path_of(site, number)), exist_ok=True)
        descriptor = os.open(path_of(site, number), os.O_WRONLY | os.O_CREAT)
        os.write(descriptor, piece(number, 100))
        os.close(descriptor)


def read_whole(path):
    with open(path, "rb", buffering=0) as file:
        assert len(file.read(4096)) == 100


def operations(site, count, rng):
    """After a remount, on files picked at random, so that no cache helps."""
    figures = {"Peak memory while filling, MiB": peak_mebibytes(site.daemon)}
    site.unmount()
    figures["Mount, s"] = seconds(site.mount)
    settle()
    old = [path_of(site, number) for number in rng.sample(range(count), 2 * _SAMPLE)]
    new = [f"{path}-new" for path in old[:_SAMPLE]]
    for name, total in {
        "stat": seconds(list, map(os.stat, old[:_SAMPLE])),
        "open and read": seconds(list, map(read_whole, old[_SAMPLE:])),
        "create": seconds(creates, new),
        "unlink": seconds(list, map(os.unlink, new)),
    }.items():
        figures[f"{name}, µs"] = total / _SAMPLE * 1e6
    figures["List the 100,000, s"] = seconds(os.listdir, site.mnt / "0")
    return figures | {"Peak memory after the mount, MiB": peak_mebibytes(site.daemon)}


def scatter(path, offsets, length):
    with open(path, "wb", buffering=0) as file:
        for offset in offsets:
            os.pwrite(file.fileno(), piece(offset, length), offset)
        file.truncate(offsets.stop)


def count_data_ranges(descriptor, expected):
    offset = 0
    for _ in range(expected):
        offset = os.lseek(descriptor, os.lseek(descriptor, offset, os.SEEK_DATA), os.SEEK_HOLE)


def awkward_file(site, offsets, length, rng):
    path = site.mnt / "file"
    figures = {"Write, s": seconds(scatter, path, offsets, length)}
    site.unmount()
    figures["Mount, s"] = seconds(site.mount)
    settle()
    descriptor = open_uncached(path)
    for name, total in {
        "Seek to data and to hole": seconds(count_data_ranges, descriptor, _SAMPLE),
        "Random 4 KiB read": seconds(random_reads, descriptor, rng.sample(offsets[:-9], _SAMPLE)),
        "Random 4 KiB write": seconds(random_writes, descriptor, rng.sample(offsets, _SAMPLE)),
    }.items():
        figures[f"{name}, µs"] = total / _SAMPLE * 1e6
    figures["Truncate to nothing, s"] = seconds(os.ftruncate, descriptor, 0)
    os.close(descriptor)
    return figures | {"Peak memory, MiB": peak_mebibytes(site.daemon)}


def measure(place, rounds):
    rng, files, awkward = random.Random(0), Table(), Table()
    with new_site(place) as site:
        site.create().mount()
        for numbers in range(_CROWDED), range(_CROWDED, 10 * _CROWDED):
            add_files(site, numbers)
            for round_ in range(rounds):
                for row, value in operations(site, numbers.stop, rng).items():
                    if not round_ or "filling" not in row:
                        files.add(row, f"{numbers.stop:,} files", value)
        site.unmount()
    files.add_ratio("Ratio", "1,000,000 files", "100,000 files")
    files.show()
    print()
    for column, offsets, length in [
        ("1,000,000 extents", range(0, 1024 * _EXTENTS, 1024), 512),
        ("1 TiB, 16,384 extents", range(0, 1 << 40, 1 << 26), 4096),
    ]:
        with new_site(place) as site:
            site.create().mount()
            for row, value in awkward_file(site, offsets, length, rng).items():
                awkward.add(row, column, value)
            site.unmount()
    awkward.show()

"""Timing, and tables of medians."""

import contextlib
import os
import random
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from statistics import median

from harness.mounts import MIB, Site

_NOISE = memoryview(random.Random(0).randbytes(5 * MIB))


def piece(number, length=MIB):
    """Incompressible, and different for each number."""
    start = number * 8191 % (4 * MIB)
    return _NOISE[start : start + length]


def seconds(function, *arguments, **options):
    began = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - began


def write_file(path, mebibytes):
    with open(path, "wb", buffering=0) as file:
        for number in range(mebibytes):
            assert file.write(piece(number)) == MIB
        os.fsync(file.fileno())


def open_uncached(path):
    descriptor = os.open(path, os.O_RDWR)
    os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    return descriptor


def seconds_to_read(path, mebibytes, cached_mebibytes=None):
    """With the mount's cache dropped, again whenever it holds so much, and every byte compared."""

    def read():
        for number in range(mebibytes):
            assert os.read(descriptor, MIB) == bytes(piece(number))
            if cached_mebibytes and (number + 1) % cached_mebibytes == 0:
                os.posix_fadvise(descriptor, 0, (number + 1) * MIB, os.POSIX_FADV_DONTNEED)

    descriptor = open_uncached(path)
    try:
        return seconds(read)
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def new_site(place):
    with tempfile.TemporaryDirectory(dir=place) as directory, Site(Path(directory)) as site:
        site.shows_log = False
        yield site


def settle():
    """Let a new mount load its compiled code, and earlier writes reach the device."""
    os.sync()
    time.sleep(2)


def peak_mebibytes(process):
    fields = dict(
        line.split(":", 1) for line in Path(f"/proc/{process}/status").read_text().splitlines()
    )
    return int(fields["VmHWM"].split()[0]) / 1024


class Table:
    def __init__(self):
        self._samples = defaultdict(lambda: defaultdict(list))

    def add(self, row, column, value):
        self._samples[row][column].append(value)

    def median(self, row, column):
        return median(self._samples[row][column])

    def add_ratio(self, name, top, bottom):
        for row, columns in self._samples.items():
            if top in columns and bottom in columns:
                self.add(row, name, self.median(row, top) / self.median(row, bottom))

    def show(self):
        columns = list(dict.fromkeys(name for row in self._samples.values() for name in row))
        print("| |", " | ".join(columns), "|")
        print("|---" * (len(columns) + 1) + "|")
        for row, samples in self._samples.items():
            cells = (_text(self.median(row, it)) if it in samples else "" for it in columns)
            print(f"| {row} |", " | ".join(cells), "|", flush=True)


def _text(value):
    if 0 < value < 0.1:
        return f"{value:.3f}"
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 10 else f"{value:.2f}"

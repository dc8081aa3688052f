"""The file workload. Writes end with fsync. Reads find only the backing files cached."""

import os
import random

from benchmarks.common import open_uncached, piece, seconds, seconds_to_read, settle, write_file

MEBIBYTES, OPERATIONS, SYNCS = 512, 2000, 200


def random_reads(descriptor, offsets):
    for offset in offsets:
        assert len(os.pread(descriptor, 4096, offset)) == 4096


def random_writes(descriptor, offsets):
    for offset in offsets:
        os.pwrite(descriptor, piece(0, 4096), offset)
    os.fsync(descriptor)


def synced_appends(path):
    with open(path, "wb", buffering=0) as file:
        for number in range(SYNCS):
            file.write(piece(number, 4096))
            os.fsync(file.fileno())


def creates(paths):
    for number, path in enumerate(paths):
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT)
        os.write(descriptor, piece(number, 4096))
        if path is paths[-1]:
            os.fsync(descriptor)
        os.close(descriptor)


def run_workload(root):
    rng, large = random.Random(1), root / "large"
    settle()
    rates = {"Sequential write, MiB/s": MEBIBYTES / seconds(write_file, large, MEBIBYTES)}
    rates["Sequential read, MiB/s"] = MEBIBYTES / seconds_to_read(large, MEBIBYTES)
    for name, work in ("reads", random_reads), ("writes", random_writes):
        offsets = [4096 * rng.randrange(256 * MEBIBYTES) for _ in range(OPERATIONS)]
        descriptor = open_uncached(large)
        rates[f"Random 4 KiB {name}/s"] = OPERATIONS / seconds(work, descriptor, offsets)
        os.close(descriptor)
    rates["Appends with fsync/s"] = SYNCS / seconds(synced_appends, root / "log")
    (root / "many").mkdir()
    paths = [f"{root}/many/{number}" for number in range(OPERATIONS)]
    rates["4 KiB files created/s"] = OPERATIONS / seconds(creates, paths)
    rates["Unlinks/s"] = OPERATIONS / seconds(list, map(os.unlink, paths))
    return rates

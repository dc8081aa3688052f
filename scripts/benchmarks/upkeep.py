"""Rebuild, scrub and repair of 1 GiB. Commands are timed whole, from the shell."""

import mmap
import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

from benchmarks.common import Table, new_site, seconds, settle, write_file

MEBIBYTES = 1024


def shell(site, script):
    return seconds(subprocess.run, script, shell=True, check=True, cwd=site.root)


def read_directly(directory):
    memory = mmap.mmap(-1, 4 << 20)
    for path in directory.glob("chunks/*/*"):
        descriptor = os.open(path, os.O_RDONLY | os.O_DIRECT)
        while os.readv(descriptor, [memory]) == len(memory):
            pass
        os.close(descriptor)


def read_chunks(site):
    """Past the page cache and on all disks at once, as a scrub does, but verifying nothing."""
    with ThreadPoolExecutor(8) as threads:
        return seconds(lambda: list(threads.map(read_directly, site.pool.iterdir())))


def one_round(site, parity):
    def command(*arguments):
        os.sync()
        return seconds(site.run, *arguments)

    def upkeep():
        times = {"scrub": command("scrub", site.pool)}
        site.delete_disks(3)
        times["rebuild"] = command("ldpcfs-repair", site.pool, "--missing-only")
        return times

    settle()
    write_file(site.mnt / "file", MEBIBYTES)
    site.remount()
    settle()
    mounted = upkeep()
    site.unmount()
    unmounted = upkeep()
    plain = read_chunks(site)
    copy = shell(site, "mkdir copy; cp -r pool/disk[0-24-7] copy; sync")
    shutil.rmtree(site.root / "copy")
    figures = {
        "Scrub, mounted, s": mounted["scrub"],
        "Scrub, unmounted, s": unmounted["scrub"],
        "Reading the chunks, s": plain,
        "Scrub rate / that rate, mounted": plain / mounted["scrub"],
        "Scrub rate / that rate, unmounted": plain / unmounted["scrub"],
        "Rebuild one disk, mounted, s": mounted["rebuild"],
        "Rebuild one disk, unmounted, s": unmounted["rebuild"],
        "`cp -r` of the other seven and `sync`, s": copy,
    }
    if parity == 3:  # Two parity disks cannot stand this much.
        site.run("damage", site.pool, "--sectors", 0.2, "--yes")
        repair = figures["Repair with 20% of sectors bad, s"] = command("ldpcfs-repair", site.pool)
        figures["That / (scrub + rebuild)"] = repair / sum(unmounted.values())
    return figures


def measure(place, rounds):
    table = Table()
    for codec, parity in [("ldpc2d", 3), ("ldpc2d", 2), ("raid6", 2)] * rounds:
        with new_site(place) as site:
            site.create(codec, 8, "--parity", parity).mount()
            for row, value in one_round(site, parity).items():
                table.add(row, f"{codec} {8 - parity}+{parity}", value)
    table.show()

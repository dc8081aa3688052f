"""Taking and deleting snapshots, everyday programs under many of them, and copies that share data.

LDPCFS_BENCH_SCALE, such as 0.02, shrinks the counts and sizes for a trial run.
"""

import os
import shutil
import subprocess

from benchmarks.common import (
    MIB,
    Table,
    new_site,
    peak_mebibytes,
    piece,
    seconds,
    settle,
    write_file,
)
from benchmarks.programs import run_programs
from benchmarks.size import Builder

from ldpcfs.control.protocol import Request
from ldpcfs.tools.routing import perform

_SCALE = float(os.environ.get("LDPCFS_BENCH_SCALE", 1))
_FILES, _SNAPSHOTS, _COPY_MIB = (max(int(it * _SCALE), 2) for it in (1_000_000, 1000, 10 << 10))


def request(site, action, name):
    """What the command asks of the mount, without the time that Python takes to start."""
    return perform([str(site.mnt)], Request(f"snapshot {action}", {"name": name}))


def sync(site):
    subprocess.run(["sync", site.mnt], check=True)


def many_files(place, rounds, table):
    column = f"{_FILES:,} files"
    with new_site(place) as site:
        builder = Builder(site.create())
        builder.add_small_files(_FILES)
        builder.finish()
        site.mount()
        settle()
        for round_ in range(rounds):
            before = site.backing_bytes()
            table.add("Take one, s", column, seconds(request, site, "create", f"{round_}"))
            table.add("Its space on all disks, KiB", column, (site.backing_bytes() - before) / 1024)
            command = "snapshot", "create", site.mnt
            table.add("The same by command, s", column, seconds(site.run, *command))
        for directory in range(_FILES // 20_000):
            shutil.rmtree(site.mnt / str(directory))
        sync(site)
        table.add(
            "List them after `rm` of a twentieth, s", column, seconds(request, site, "list", None)
        )
        table.add("Roll that back, s", column, seconds(request, site, "rollback", "0"))
        assert os.path.getsize(site.mnt / "0/file-0") == 100
        names = os.listdir(site.mnt / ".snapshots")
        total = sum(seconds(request, site, "delete", name) for name in names)
        table.add("Delete them all, s", column, total)
        table.add("Peak memory, MiB", column, peak_mebibytes(site.daemon))
        site.unmount()


def everyday(place, count, table):
    """Files change between the snapshots. With any, another is taken before each program, so that
    all that it changes must be retained.
    """

    def timed(function, *arguments):
        sync(site)
        if count:
            request(site, "create", None)
        return seconds(function, *arguments)

    with new_site(place) as site:
        site.create().mount()
        for number in range(_SNAPSHOTS):
            for name in "log", f"file-{number % 100}":
                (site.mnt / name).write_bytes(piece(number, 10_000))
            request(site, "create", None) if count else sync(site)
        for row, figure in run_programs(site.mnt, timed).items():
            table.add(f"{row}, s", f"{count:,} snapshots", figure)
        site.unmount()


def large_copy(place, rounds, table):
    with new_site(place) as site:
        site.create().mount()
        write_file(site.mnt / "file", _COPY_MIB)
        request(site, "create", "name")
        site.remount()
        settle()
        for column, source in ("A file", "file"), ("Out of a snapshot", ".snapshots/name/file"):
            for round_ in range(rounds):
                before, target = site.backing_bytes(), site.mnt / f"{column} {round_}"
                taken = seconds(subprocess.run, ["cp", site.mnt / source, target], check=True)
                sync(site)
                assert target.stat().st_size == _COPY_MIB * MIB
                table.add(f"`cp` of {_COPY_MIB:,} MiB, s", column, taken)
                table.add(
                    "Backing space added, %", column, 100 * (site.backing_bytes() / before - 1)
                )
        site.unmount()


def measure(place, rounds):
    files, programs, copies = Table(), Table(), Table()
    many_files(place, rounds, files)
    files.show()
    for count in [0, _SNAPSHOTS] * rounds:
        everyday(place, count, programs)
    programs.add_ratio("Ratio", f"{_SNAPSHOTS:,} snapshots", "0 snapshots")
    print()
    programs.show()
    large_copy(place, rounds, copies)
    print()
    copies.show()

"""Ten times the data on the default pool: time, the daemon's peak memory, and backing space."""

from benchmarks.common import (
    Table,
    new_site,
    peak_mebibytes,
    seconds,
    seconds_to_read,
    settle,
    write_file,
)
from benchmarks.upkeep import read_chunks

from harness.mounts import MIB


def measure(place, rounds):
    table = Table()
    for gibibytes in [1, 10] * rounds:
        size, column = 1024 * gibibytes, f"{gibibytes} GiB"
        with new_site(place) as site:
            site.create().mount()
            settle()
            table.add("Write, s", column, seconds(write_file, site.mnt / "file", size))
            for row, cached in ("Read, the mount's cache held to 256 MiB, s", 256), ("Read, s", 0):
                table.add(row, column, seconds_to_read(site.mnt / "file", size, cached))
            table.add("Peak memory, MiB", column, peak_mebibytes(site.daemon))
            site.unmount()
            table.add("Scrub, unmounted, s", column, seconds(site.run, "scrub", site.pool))
            table.add("Reading the chunks, s", column, read_chunks(site))
            table.add(
                "Backing space / what the rate implies",
                column,
                site.backing_bytes() / (size * MIB * 8 / 5),
            )
    table.add_ratio("Ratio", "10 GiB", "1 GiB")
    table.show()

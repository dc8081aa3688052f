"""Sequential reads with all parity spent, beside a healthy pool. The backing files are cached."""

from contextlib import ExitStack

from benchmarks.common import Table, new_site, seconds_to_read, settle, write_file

MEBIBYTES = 512
SHAPES = ("ldpc2d", 5, 3), ("ldpc2d", 6, 2), ("raid6", 6, 2), ("ldpc2d", 12, 8)


def prepare(site, codec, data, parity, lost):
    site.create(codec, data + parity, "--parity", parity).mount()
    write_file(site.mnt / "file", MEBIBYTES)
    site.unmount()
    site.delete_disks(*lost)
    site.mount()
    return site.mnt / "file"


def measure(place, rounds):
    table = Table()
    for codec, data, parity in SHAPES:
        spread = [(data + parity) * number // parity + 1 for number in range(parity)]
        with ExitStack() as sites:
            files = {
                state: prepare(sites.enter_context(new_site(place)), codec, data, parity, lost)
                for state, lost in (("Healthy", []), ("All parity spent", spread))
            }
            settle()
            for path in files.values():
                seconds_to_read(path, MEBIBYTES)  # Large writes leave nothing in the page cache.
            for state, path in [*files.items()] * 3 * rounds:
                rate = MEBIBYTES / seconds_to_read(path, MEBIBYTES)
                table.add(f"`{codec}` {data}+{parity}, MiB/s", state, rate)
    table.add_ratio("Ratio", "All parity spent", "Healthy")
    table.show()

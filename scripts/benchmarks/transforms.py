"""What compression and encryption cost and save, beside a plain pool and gocryptfs on one."""

import contextlib
import os
import shutil
import subprocess
import sysconfig
from pathlib import Path

import zstandard
from benchmarks.common import Table, new_site, seconds, seconds_to_read, settle, write_file

from harness.mounts import MIB

MEBIBYTES = int(os.environ.get("BENCH_MEBIBYTES", 512))
KINDS = ["plain", "zstd", "encrypted", "gocryptfs"]


@contextlib.contextmanager
def mounted(site, kind):
    """Yields the directory to work in."""
    key = site.root / "key"
    key.write_text("a passphrase\n")
    if kind == "encrypted":
        site.use_key(key)
    site.create("ldpc2d", 8, "--parity", 2, "--compression", kind if kind == "zstd" else "none")
    site.mount()
    if kind == "gocryptfs":
        (top := site.root / "top").mkdir()
        for arguments in ["-init", site.mnt], [site.mnt, top]:
            command = ["gocryptfs", "-q", "-nosyslog", "-passfile", key, *arguments]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        yield top
        subprocess.run(["fusermount3", "-u", top], check=True)
    else:
        yield site.mnt
    site.unmount()


def speeds(place, rounds):
    table = Table()
    for kind in KINDS * rounds:
        with new_site(place) as site, mounted(site, kind) as root:
            settle()
            took = seconds(write_file, root / "large", MEBIBYTES)
            table.add("Sequential write, MiB/s", kind, MEBIBYTES / took)
            for (
                path
            ) in site.mnt.iterdir():  # Under gocryptfs, the pool's own mount has a cache too.
                with open(path, "rb") as file:
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            took = seconds_to_read(root / "large", MEBIBYTES)
            table.add("Sequential read, MiB/s", kind, MEBIBYTES / took)
    for top, bottom in ("zstd", "plain"), ("encrypted", "plain"), ("encrypted", "gocryptfs"):
        table.add_ratio(f"{top} / {bottom}", top, bottom)
    table.show()


def source_tree(place):
    """The Python files of the standard library, each compressed by itself for comparison."""
    library = Path(sysconfig.get_path("stdlib"))
    paths = sorted(it for it in library.rglob("*.py") if "site-packages" not in it.parts)
    alone = sum(len(zstandard.compress(path.read_bytes(), 3)) for path in paths)
    with new_site(place) as site:
        with mounted(site, "zstd") as root:
            for path in paths:
                (target := root / path.relative_to(library)).parent.mkdir(
                    parents=True, exist_ok=True
                )
                shutil.copyfile(path, target)
        used = site.report("status")["used_bytes"]
    print(
        f"\n{len(paths):,} source files of {sum(it.stat().st_size for it in paths) / MIB:.1f} MiB "
        f"take {used / MIB:.1f} MiB before parity: {used / alone:.2f} of their size under zstd -3."
    )


def measure(place, rounds):
    print("The data does not compress.\n")
    speeds(place, rounds)
    source_tree(place)

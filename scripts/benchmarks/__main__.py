"""The benchmarks. Run them through scripts/bench, on a quiet machine."""

import os
import platform
import tempfile
from importlib import import_module
from pathlib import Path

import click
from benchmarks.contest import OURS, Entrants
from benchmarks.peers import PEERS

PARTS = [
    "codec",
    "mounts",
    "everyday",
    "degraded",
    "upkeep",
    "response",
    "growth",
    "scale",
    "drives",
    "size",
    "snapshots",
    "latency",
    "transforms",
    "billing",
]
ON_EVERY_PLACE = "mounts", "degraded", "upkeep", "response"


def processor_ticks():
    """In each state so far. The last is time that a virtual machine's host gave to others."""
    return [int(ticks) for ticks in Path("/proc/stat").read_text().split()[1:9]]


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option(
    "--rounds", default=3, show_default=True, help="Each figure is a median of this many."
)
@click.option(
    "--on",
    "places",
    multiple=True,
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="Directories for the disks. By default the temporary directory, then /dev/shm.",
)
@click.option(
    "--only",
    multiple=True,
    type=click.Choice([*OURS, *PEERS]),
    help="The filesystems that mounts and everyday measure. By default all.",
)
@click.option(
    "--baseline",
    metavar="BIN_DIR",
    type=click.Path(exists=True, file_okay=False, resolve_path=True, path_type=Path),
    help="In mounts and everyday, also measure the install whose ldpcfs command is here.",
)
def bench(parts, rounds, places, only, baseline):
    """Measure ldpcfs beside its peers, alternating. With no PARTS, run them all.

    \b
    codec     encoding and rebuilding in memory, beside ISA-L
    mounts    the file workload, beside zfs-fuse, btrfs and GlusterFS
    everyday  tar, ls, git, SQLite and rm, beside the same
    degraded  sequential reads with all parity spent, beside a healthy pool
    upkeep    rebuild, scrub and repair, beside cp and plain reads
    response  latency of small calls under a writer that syncs; start-up times
    growth    time and memory for 1 GiB and for 10 GiB
    scale     a million files, a million extents, a sparse terabyte
    drives    writes, reads, scrub and repair on eight modelled hard drives
    size      mount, status and memory at 100 TiB, and with ten million files
    snapshots taking and deleting them, everyday programs with 1,000, cp of 10 GiB
    latency   remote disks, with and without 20 ms added
    billing   requests to a mocked S3 provider, in a large write and while idle
    transforms  compression and encryption, beside a plain pool and gocryptfs
    """
    from ldpcfs.support.mounts import mount_holding

    if baseline and not os.access(baseline / "ldpcfs", os.X_OK):
        raise click.BadParameter(f"{baseline} has no ldpcfs command", param_hint="--baseline")
    entrants = Entrants(list(dict.fromkeys(only or [*OURS, *PEERS])), baseline)
    model = next(it for it in Path("/proc/cpuinfo").read_text().splitlines() if "model name" in it)
    print(f"{os.cpu_count()} cores,{model.partition(':')[2]}, Linux {platform.release()}")
    for part in parts or PARTS:
        module = import_module(f"benchmarks.{part}")
        chosen = places or (Path(tempfile.gettempdir()), Path("/dev/shm"))
        for place in chosen if part in ON_EVERY_PLACE else chosen[:1]:
            print(f"\n## {part}, on {mount_holding(str(place)).kind}\n", flush=True)
            before = processor_ticks()
            module.measure(place, rounds, *([entrants] if part in ("mounts", "everyday") else []))
            spent = [now - then for now, then in zip(processor_ticks(), before, strict=True)]
            print(f"\nThe host took away {spent[-1] / sum(spent):.0%} of the processors' time.")


bench(prog_name="scripts/bench")

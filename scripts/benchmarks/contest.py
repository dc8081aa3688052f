"""One workload on ldpcfs and on its rivals in turn, all with six data and two parity disks."""

from pathlib import Path
from typing import NamedTuple

from benchmarks.common import Table, new_site
from benchmarks.peers import PEERS, WORKLOADS, run_peer

OURS = ["raid6", "ldpc2d"]


class Entrants(NamedTuple):
    """Some of OURS and PEERS. `baseline` is the directory of another install's commands."""

    names: list[str]
    baseline: Path | None


def run_ours(site, codec, workload, program=None):
    """Another install makes its own pool, since it may refuse one of ours."""
    if program:
        site.command = lambda arguments: [program, *map(str, arguments)]
    site.run("create", site.pool, "--disks", 8, "--parity", 2, "--codec", codec)
    site.mount()
    figures = WORKLOADS[workload](site.mnt)
    site.unmount()
    return figures


def compare(place, rounds, entrants, workload, in_seconds=False):
    """Each ratio says how many times as fast we are."""
    ours = [name for name in entrants.names if name in OURS]
    peers = [name for name in entrants.names if name in PEERS]
    baselines = {f"baseline {name}": name for name in ours if entrants.baseline}
    table = Table()
    for name in [*ours, *baselines, *peers] * rounds:
        with new_site(place) as site:
            if name in peers:
                figures = run_peer(name, site.root, workload)
            elif name in baselines:
                figures = run_ours(site, baselines[name], workload, entrants.baseline / "ldpcfs")
            else:
                figures = run_ours(site, name, workload)
        for row, figure in figures.items():
            table.add(row, name, figure)
    pairs = [(name, peer) for peer in peers for name in ours]
    for pair in *pairs, *((name, baseline) for baseline, name in baselines.items()):
        top, bottom = reversed(pair) if in_seconds else pair
        table.add_ratio(f"{top} / {bottom}", top, bottom)
    table.show()

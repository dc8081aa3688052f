"""The file workload on ldpcfs and on its peers, all with six data and two parity disks."""

from benchmarks.common import Table, new_site
from benchmarks.peers import PEERS, run_peer
from benchmarks.workload import run_workload

OURS = ["raid6", "ldpc2d"]


def measure(place, rounds):
    table = Table()
    for name in [*OURS, *PEERS] * rounds:
        with new_site(place) as site:
            if name in PEERS:
                rates = run_peer(name, site.root)
            else:
                site.create(name, 8, "--parity", 2).mount()
                rates = run_workload(site.mnt)
                site.unmount()
        for row, rate in rates.items():
            table.add(row, name, rate)
    for peer in PEERS:
        for name in OURS:
            table.add_ratio(f"{name} / {peer}", name, peer)
    table.show()

"""The file workload, in operations or MiB a second."""

from benchmarks.contest import compare


def measure(place, rounds, entrants):
    compare(place, rounds, entrants, "files")

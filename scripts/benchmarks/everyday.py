"""Everyday programs, in seconds."""

from benchmarks.contest import compare


def measure(place, rounds, entrants):
    compare(place, rounds, entrants, "programs", in_seconds=True)

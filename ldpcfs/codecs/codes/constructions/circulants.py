"""Circulant shifts that give an array code few short cycles."""

from functools import cache

import numpy as np


def is_prime(number: int) -> bool:
    return number > 1 and all(number % divisor for divisor in range(2, number))


@cache
def choose_slopes(columns: int, layers: int, prime: int) -> tuple[int, ...]:
    """Distinct slopes, one for each column; layer a shifts column j by a * slopes[j].

    Each slope is the smallest that closes the fewest 6-cycles, and then the fewest 8-cycles.
    Distinct slopes close no 4-cycle.
    """
    if columns <= 1:
        return (0,)
    slopes = choose_slopes(columns - 1, layers, prime)
    steps = [(a, b) for a in range(1, layers) for b in range(1, layers - a)]
    free = (slope for slope in range(prime) if slope not in slopes)
    return *slopes, min(free, key=lambda slope: _cycles([*slopes, slope], steps, prime))


def _cycles(slopes: list[int], steps: list[tuple[int, int]], prime: int) -> tuple[int, int]:
    """A count of 6-cycles and of two-layer 8-cycles, each up to a constant factor."""
    values = np.array(slopes)
    differences = values[:, None] - values[None, :]
    apart = differences != 0
    six = sum(
        int(((a * differences[:, :, None] + b * differences[:, None, :]) % prime == 0)[apart].sum())
        for a, b in steps
    )
    repeats = np.bincount(differences[apart] % prime)
    return six, int((repeats * (repeats - 1)).sum())

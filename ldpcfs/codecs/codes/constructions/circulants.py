"""Circulant shifts that give an array code few short cycles."""

from functools import cache

import numpy as np
from numpy.typing import NDArray


def is_prime(number: int) -> bool:
    return number > 1 and all(number % divisor for divisor in range(2, number))


@cache
def choose_slopes(
    columns: int, layers: int, prime: int, first: tuple[int, ...] = (0,)
) -> tuple[int, ...]:
    """Distinct slopes, one for each column; layer a shifts column j by a * slopes[j].

    After the `first`, each slope is the smallest that closes the fewest 6-cycles, and then the
    fewest 8-cycles. Distinct slopes close no 4-cycle.
    """
    if columns <= len(first):
        return first
    slopes = choose_slopes(columns - 1, layers, prime, first)
    six = _six_cycles_closed(slopes, layers, prime)
    free = [slope for slope in range(prime) if slope not in slopes]
    fewest = six[free].min()
    best = (slope for slope in free if six[slope] == fewest)
    return *slopes, min(best, key=lambda slope: _eight_cycles((*slopes, slope), prime))


def _six_cycles_closed(slopes: tuple[int, ...], layers: int, prime: int) -> NDArray[np.int64]:
    """For each slope that could be added, up to a constant factor.

    Three layers that lie a and b apart close one on slopes x, y and z if ax + by = (a + b)z.
    """
    x, y = np.array(slopes)[np.array(np.nonzero(~np.eye(len(slopes), dtype=bool)))]
    closed = np.zeros(prime, np.int64)
    for a in range(1, layers):
        for b in range(1, layers - a):
            for u, v, w in (a, b, a + b), (a + b, -b, a), (a + b, -a, b):
                if w % prime:
                    third = (u * x + v * y) * pow(w, -1, prime) % prime
                    closed += np.bincount(third, minlength=prime)
    return closed


def _eight_cycles(slopes: tuple[int, ...], prime: int) -> int:
    """Those within two layers, up to a constant factor."""
    differences = np.subtract.outer(slopes, slopes)
    repeats = np.bincount(differences[differences != 0] % prime)
    return int((repeats * (repeats - 1)).sum())

"""Density evolution on the erasure channel, for ensembles given by degree distributions."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..codes.constructions.degrees import Distribution

Floats = NDArray[np.float64]

# Shares of erased messages at which to test progress. Small ones test stability.
ERASED_SHARES: Floats = np.concatenate([np.geomspace(1e-7, 1e-3, 20), np.linspace(0, 1, 1001)[2:]])


def edge_polynomial(edge_shares: Distribution, x: Floats) -> Floats:
    """The papers' lambda(x) or rho(x)."""
    return sum((share * x ** (degree - 1) for degree, share in edge_shares.items()), 0 * x)


def threshold(cell_edges: Distribution, check_edges: Distribution) -> float:
    """The most damage that peeling clears in a long code with these distributions, by edge."""
    return threshold_of(
        lambda x: edge_polynomial(cell_edges, 1 - edge_polynomial(check_edges, 1 - x))
    )


def threshold_of(iteration: Callable[[Floats], Floats]) -> float:
    """The largest damage, up to 1, for which damage * iteration(x) < x everywhere."""
    return 1 / max(float((iteration(ERASED_SHARES) / ERASED_SHARES).max()), 1.0)

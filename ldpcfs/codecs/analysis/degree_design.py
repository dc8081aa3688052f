"""Park et al.'s degree design: the best threshold for a rate and a repair bandwidth."""

from dataclasses import dataclass

import numpy as np

from ..catalog import ShapeError, whole_number
from . import density_evolution
from .arguments import optional_module


@dataclass(frozen=True)
class Design:
    """`cell_degrees` is the share of edges at cells of each degree."""

    cell_degrees: dict[int, float]
    threshold: float


def design_degrees(rate: float, check_degree: int, *, max_degree: int = 16) -> Design:
    """Solve their problem (9) and (10) for cell degrees from 2 to `max_degree`. Needs SciPy.

    With threshold * lambda as the unknowns, both constraints are linear and their sum is the
    threshold, so one linear programme does without a search.
    """
    whole_number("check_degree", check_degree, 3, 256)
    degrees = np.arange(2, whole_number("max_degree", max_degree, 2, 256) + 1)
    if not 0 < rate < 1:
        raise ShapeError(f"rate must be between 0 and 1, not {rate}")
    mean_degree = round(check_degree * (1 - float(rate)), 9)
    if not 2 <= mean_degree <= max_degree:
        raise ShapeError(
            f"rate {float(rate):.4g} with check degree {check_degree} needs cells of mean degree "
            f"{mean_degree:.4g}, which is not from 2 to {max_degree}"
        )
    erased = density_evolution.ERASED_SHARES[:, None]
    result = optional_module("scipy.optimize", "analysis").linprog(
        -np.ones(len(degrees)),
        A_ub=(1 - (1 - erased) ** (check_degree - 1)) ** (degrees - 1) / erased,
        b_ub=np.ones(len(erased)),
        A_eq=[1 / degrees - 1 / mean_degree],
        b_eq=[0],
    )
    shares = zip(degrees.tolist(), (result.x / result.x.sum()).tolist(), strict=True)
    cell_degrees = {degree: share for degree, share in shares if share > 1e-9}
    return Design(cell_degrees, density_evolution.threshold(cell_degrees, {check_degree: 1.0}))

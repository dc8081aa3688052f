"""How real stripes fare against dead disks and bad sectors, by running the real decoder."""

from dataclasses import dataclass
from math import comb

import numpy as np

from ..catalog import whole_number
from ..code import Code, Mask
from ..engine.planner import Planner
from .arguments import MAX_TRIALS, probability
from .tracking import tracked


@dataclass(frozen=True)
class Survival:
    """The chance that one stripe keeps all its data, and the same for row-by-row Reed-Solomon."""

    chance: float
    reed_solomon: float
    reed_solomon_parity: int


def survival(code: Code, dead: int, damage: float, *, trials: int = 200, seed: int = 0) -> Survival:
    """`dead` random disks are gone, and each cell of the others is bad with chance `damage`.

    Reed-Solomon gets the same disks and payload, and the whole parity nearest the code's overhead.
    """
    whole_number("dead", dead, 0, code.width)
    probability("damage", damage)
    planner, random = Planner(code), np.random.default_rng(seed)
    saved = 0
    for _ in tracked(range(whole_number("trials", trials, 1, MAX_TRIALS)), "stripe"):
        erased = code.erased_by(random.permutation(code.width)[:dead].tolist())
        saved += decodes(planner, erased | (random.random(code.cells) < damage))
    return Survival(saved / trials, reed_solomon_chance(code, dead, damage), _parity(code))


def decodes(planner: Planner, erased: Mask) -> bool:
    code = planner.code
    if code.cells - np.count_nonzero(erased) < code.data_cells:
        return False
    return bool(planner.solve(erased).determined[: code.data_cells].all())


def reed_solomon_chance(code: Code, dead: int, damage: float) -> float:
    """The chance that no row has lost more cells than it has parity."""
    parity, alive = _parity(code), code.width - dead
    bearable = range(parity - dead + 1)
    row = sum(comb(alive, bad) * damage**bad * (1 - damage) ** (alive - bad) for bad in bearable)
    return float(min(row, 1.0) ** (code.data_cells / (code.width - parity)))


def _parity(code: Code) -> int:
    return min(round(code.width * (1 - code.rate)), code.width - 1)

"""Erasure codes as pure mathematics: the `codes`, the `engine` that runs them, and `analysis`.

The names in `__all__` are the public API, described in docs/analysis.md. Each is loaded when it is
first used, so importing this package loads neither numpy nor numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .analysis.arrays import ArrayEnsemble
    from .analysis.comparison import compare_codecs
    from .analysis.coupled import CoupledEnsemble
    from .analysis.degree_design import design_degrees
    from .analysis.mds import MdsEnsemble
    from .analysis.mojette_overhead import mojette_figures
    from .analysis.reliability import Cluster, mds_reliability, peg_reliability
    from .analysis.risk import Drives, pool_risk, raidz_risk
    from .analysis.stripe_survival import survival
    from .catalog import ShapeError, build_code
    from .codes.constructions.projections import katz_criterion

__all__ = [
    "ArrayEnsemble",
    "Cluster",
    "CoupledEnsemble",
    "Drives",
    "MdsEnsemble",
    "ShapeError",
    "build_code",
    "compare_codecs",
    "design_degrees",
    "katz_criterion",
    "mds_reliability",
    "mojette_figures",
    "peg_reliability",
    "pool_risk",
    "raidz_risk",
    "survival",
]

_CODES = ("ldpc2d", "mojette", "peg", "raid6", "scldpcl")
_HOMES = {
    "ArrayEnsemble": ".analysis.arrays",
    "Cluster": ".analysis.reliability",
    "CoupledEnsemble": ".analysis.coupled",
    "Drives": ".analysis.risk",
    "MdsEnsemble": ".analysis.mds",
    "ShapeError": ".catalog",
    "build_code": ".catalog",
    "compare_codecs": ".analysis.comparison",
    "design_degrees": ".analysis.degree_design",
    "katz_criterion": ".codes.constructions.projections",
    "mds_reliability": ".analysis.reliability",
    "mojette_figures": ".analysis.mojette_overhead",
    "peg_reliability": ".analysis.reliability",
    "pool_risk": ".analysis.risk",
    "raidz_risk": ".analysis.risk",
    "survival": ".analysis.stripe_survival",
}


def __getattr__(name: str) -> Any:
    if name in _CODES:
        return import_module(f".codes.{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)


def __dir__() -> list[str]:
    return __all__

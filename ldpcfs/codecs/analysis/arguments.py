"""Checks on what callers pass, and loading the optional packages."""

import sys
from importlib import import_module
from types import ModuleType

from ..catalog import ShapeError

MAX_TRIALS = 1_000_000


def probability(name: str, value: float) -> float:
    if not 0 <= value <= 1:
        raise ShapeError(f"{name} must be from 0 to 1, not {value}")
    return value


def optional_module(name: str, extra: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        package = name.partition(".")[0]
        advice = f"{sys.executable} -m pip install 'ldpcfs[{extra}]'"
        raise ImportError(f"this needs {package}: {advice}") from None

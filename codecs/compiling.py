"""How our loops are compiled."""

from collections.abc import Callable
from typing import TypeVar, cast

from numba import njit

Function = TypeVar("Function", bound=Callable[..., object])


def compiled(function: Function) -> Function:
    """Compile on first use, release the GIL while running, and cache the result on disk."""
    try:
        return cast(Function, njit(cache=True, nogil=True)(function))
    except RuntimeError:  # There is no directory that this user may cache in.
        return cast(Function, njit(nogil=True)(function))

"""How long work reports its progress, and is told to stop."""

from collections.abc import Callable

from .errors import PoolError

Progress = Callable[[str, int, int], None]
"""Told the phase, the bytes done and their total. It may raise to stop the work."""


def quietly(phase: str, done: int, total: int) -> None:
    pass


class Interrupted(PoolError):
    """Work was asked to stop. What it had done is kept."""

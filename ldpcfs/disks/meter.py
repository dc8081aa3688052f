"""Counting the disk I/O of one command, apart from all else that the process is doing."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass
class Meter:
    read: int = 0
    written: int = 0


current: ContextVar[Meter] = ContextVar("meter", default=Meter())  # noqa: B039 (unmetered I/O)


@contextmanager
def metered() -> Iterator[Meter]:
    """Count the I/O of this block, including what it hands to worker threads."""
    meter = Meter()
    token = current.set(meter)
    try:
        yield meter
    finally:
        current.reset(token)

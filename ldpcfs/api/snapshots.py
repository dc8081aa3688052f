"""A snapshot as the Python API describes it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Snapshot:
    """`created` is in seconds since the epoch. `schedule` is "hourly", "daily" or "weekly" if a
    mount's schedule took it, and otherwise None.
    """

    name: str
    created: int
    schedule: str | None

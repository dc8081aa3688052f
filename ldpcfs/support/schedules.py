"""How often snapshots are taken, and how many of each kind are kept."""

import re

PERIODS = {"hourly": 3600, "daily": 86400, "weekly": 7 * 86400}
EXAMPLE = "hourly:24+daily:7+weekly:4"


def schedule_in(text: str) -> dict[str, int]:
    """How many to keep of each kind that is named. Raises ValueError, with a message."""
    counts: dict[str, int] = {}
    for part in text.lower().split("+"):
        match = re.fullmatch(r"\s*([a-z]+)\s*[:=]\s*([0-9]{1,6})\s*", part)
        if not match or match[1] not in PERIODS or match[1] in counts:
            raise ValueError(
                f"snapshots must say how many hourly, daily or weekly ones to keep, each once, "
                f"as in snapshots={EXAMPLE}, not {text!r}"
            )
        counts[match[1]] = int(match[2])
    return counts


def kind_of(period: int) -> str | None:
    return next((kind for kind, seconds in PERIODS.items() if seconds == period), None)

"""Reading times, sizes and shares as people type them. Each raises ValueError for the user."""

import math
import re

DAY = 86400
YEAR = 365.25 * DAY
_TIME_UNITS = {
    name: seconds
    for seconds, names in (
        (0.001, "ms msec"),
        (1, "s sec secs second seconds"),
        (60, "m min mins minute minutes"),
        (3600, "h hr hrs hour hours"),
        (DAY, "d day days"),
        (7 * DAY, "w wk wks week weeks"),
        (30 * DAY, "mo month months"),
        (YEAR, "y yr year years"),
    )
    for name in names.split()
}
_PERIODS = {"hourly": "1h", "daily": "1d", "weekly": "1w", "monthly": "1mo", "yearly": "1y"}


def seconds_in(text: str) -> float:
    """`90`, `30s`, `2 weeks`, `1d12h` or `weekly`."""
    text = _PERIODS.get(text.strip().lower(), text.strip().removeprefix("+"))
    if re.search(r"\d\s*M(?![a-zA-Z])", text):
        raise ValueError(f"{text!r} may mean minutes or months; write min or mo")
    terms = re.findall(r"([\d.]+(?:e[-+]?\d+)?)\s*([a-z]+)\s*|(.)", text.lower(), re.DOTALL)
    try:
        if terms and all(unit for _, unit, _ in terms):
            seconds = sum(float(number) * _TIME_UNITS[unit] for number, unit, _ in terms)
        else:
            seconds = float(text)
    except (ValueError, KeyError):
        seconds = -1
    if not 0 <= seconds < math.inf:
        raise ValueError(f"{text!r} is not a time such as 30s, 12h, 7d or 2w")
    return seconds


def bytes_in(text: str) -> float:
    """`8TB` and `8T` are powers of ten, as on a drive's label; `8TiB` is a power of two."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*(?:([kmgtp])(i?)b?|b)", text.strip().lower())
    if not match or not 0 < float(match[1]) < 1e18:
        raise ValueError(f"{text!r} is not a size with its unit, such as 8TB or 500GiB")
    power = "kmgtp".index(match[2]) + 1 if match[2] else 0
    return float(match[1]) * math.pow(1024 if match[3] else 1000, power)


def share_in(text: str) -> float:
    """`0.2` or `20%`. Whether it is in range is for the caller to say."""
    number = text.strip().removesuffix("%")
    try:
        return float(number) / (100 if number != text.strip() else 1)
    except ValueError:
        raise ValueError(f"{text!r} is not a share such as 0.2 or 20%") from None

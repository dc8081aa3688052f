"""How much of a new pool's drives it can use, and whether narrower stripes would use more."""

from collections.abc import Sequence

from ..codecs.catalog import CODECS, ShapeError, build_code, settings_of
from ..codecs.code import Code
from ..support.text import counted, size_text

_WORTH_SAYING = 0.03


def usable_bytes(rooms: Sequence[float], width: int) -> float:
    """For data and parity. No disk may hold two chunks of a stripe, which limits the largest."""
    largest_first = sorted(rooms, reverse=True)
    return width * min(sum(largest_first[full:]) / (width - full) for full in range(width))


def describe_space(rooms: Sequence[float], code: Code, free: int, pool: str) -> list[str]:
    """`rooms` is the free space of each disk, and `free` what the pool can hold."""
    total, usable = sum(rooms), usable_bytes(rooms, code.width)
    if total - usable <= _WORTH_SAYING * total:
        return [f"{code.rate:.1%} of the space holds data: {size_text(free)} now."]
    lines = [
        f"{free / total:.1%} of the space holds data: {size_text(free)} now.",
        f"The disks differ in size, so {size_text(total - usable)} of their {size_text(total)} "
        "is left unused.",
    ]
    if better := _best_narrower(rooms, code):
        gain = usable_bytes(rooms, better.width) * better.rate - usable * code.rate
        if gain > _WORTH_SAYING * usable * code.rate:
            return [
                *lines,
                f"With --width {better.width} the pool would hold about {size_text(free + gain)}, "
                f"and still survive the loss of any {counted(better.tolerates, 'disk')}:",
                f"  ldpcfs convert {pool} --width {better.width}",
            ]
    return [*lines, "No other --width holds noticeably more and survives as many lost disks."]


def _best_narrower(rooms: Sequence[float], code: Code) -> Code | None:
    parity, options = settings_of(code)
    widths = [w for w, r in CODECS[code.name].shapes() if r == parity and w < code.width]
    widths.sort(key=lambda width: usable_bytes(rooms, width) * (1 - parity / width), reverse=True)
    for width in widths[:3]:  # Building a code can take seconds.
        try:
            narrower = build_code(code.name, width, parity, **options)
        except ShapeError:
            continue
        if narrower.tolerates >= code.tolerates:
            return narrower
    return None

"""The codecs that a pool can use, and the shapes that each allows.

Listing them loads neither numpy nor numba.
"""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .code import Code

DEFAULT_CODEC = "ldpc2d"
MIN_DISKS = 3


class ShapeError(ValueError):
    """No code of the family has the requested shape."""


@dataclass(frozen=True)
class Codec:
    """A family of codes. The module of the same name has `build(disks, parity, **options)`."""

    name: str
    summary: str
    parities: range
    max_disks: int = 32
    fewest_disks: Callable[[int], int] = lambda parity: parity + 1
    options: tuple[str, ...] = ()

    def shapes(self) -> list[tuple[int, int]]:
        """Every (disks, parity) on offer."""
        return [
            (disks, parity)
            for parity in self.parities
            for disks in range(max(self.fewest_disks(parity), MIN_DISKS), self.max_disks + 1)
        ]

    def default_parity(self, disks: int) -> int:
        wanted = 1 if disks < 4 else 2 if disks < 7 else 3
        return min(self.parities, key=lambda parity: abs(parity - wanted))


CODECS = {
    codec.name: codec
    for codec in (
        Codec("ldpc2d", "2D LDPC array code: whole disks and scattered bad sectors", range(1, 5)),
        Codec("raid6", "EVENODD: any two disks, with the least computing", range(2, 3)),
        Codec(
            "scldpcl",
            "spatially coupled LDPC: degraded reads stay within a sub-block",
            range(3, 5),
            fewest_disks=lambda parity: parity + 2,
        ),
    )
}


def build_code(name: str, disks: int, parity: int | None = None, **options: Any) -> "Code":
    """The code of this family for stripes `disks` wide. Raises ShapeError if there is none."""
    if name not in CODECS:
        raise ShapeError(f"there is no codec {name!r}; choose from {', '.join(CODECS)}")
    codec = CODECS[name]
    if parity is None:
        parity = codec.default_parity(disks)
    if (disks, parity) not in codec.shapes():
        # Disks cost money, so the nearest shape keeps their number if it can.
        near = min(codec.shapes(), key=lambda s: (abs(s[0] - disks), abs(s[1] - parity)))
        raise ShapeError(
            f"{name} cannot work on {disks} disks with parity {parity}; "
            f"the nearest shape that can is {near[0]} disks with parity {near[1]}"
        )
    for option in options:
        if option not in codec.options:
            known = ", ".join(codec.options) or "none"
            raise ShapeError(f"{name} has no option {option!r}; it has {known}")
    code: Code = import_module(f"{__package__}.{name}").build(disks, parity, **options)
    return code

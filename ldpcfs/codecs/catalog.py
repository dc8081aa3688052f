"""The codecs that a pool can use, and the shapes that each allows.

Listing them loads neither numpy nor numba.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from importlib import import_module
from numbers import Integral
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .code import Code

DEFAULT_CODEC = "ldpc2d"
MIN_DISKS = 3
MAX_STRIPE_CELLS = 17_000
"""A stripe is held in memory whole."""
MAX_TOLERATES = 7
"""The most that a code in a format 1 pool can promise, since a checksum there may have only eight
copies. Codes whose guarantee is searched for state no more."""

Settings = tuple[int, dict[str, Any]]
"""A code's parity, and those of its options that are not the defaults."""


class ShapeError(ValueError):
    """No code of the family has the requested shape."""


def usual_parity(disks: int) -> int:
    """How many lost disks a pool this wide should survive unless its owner says otherwise."""
    return 1 if disks < 4 else 2 if disks < 7 else 3


def whole_number(name: str, value: object, least: int, most: int) -> int:
    """`value`, if it is an integer in this closed range. Raises ShapeError if not."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise ShapeError(f"{name} must be a whole number from {least} to {most}, not {value!r}")
    if not least <= int(value) <= most:
        raise ShapeError(f"{name} must be from {least} to {most}, not {value}")
    return int(value)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """`value` as text, if it is among `choices`. Raises ShapeError if not."""
    if str(value) not in choices:
        raise ShapeError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return str(value)


def require_fit(name: str, cells: int, remedy: str) -> None:
    if cells > MAX_STRIPE_CELLS:
        raise ShapeError(
            f"this {name} stripe would have {cells} cells, and at most {MAX_STRIPE_CELLS} "
            f"are held in memory; {remedy}"
        )


@dataclass(frozen=True)
class Codec:
    """A family of codes. Its module in `codes` has `build(disks, parity, **options)`.

    If it has options, the module also has `settings(code)`.
    """

    name: str
    summary: str
    parities: range
    max_disks: int = 32
    fewest_disks: Callable[[int], int] = lambda parity: parity + 1
    options: tuple[str, ...] = ()
    wanted_parity: Callable[[int], int] = usual_parity

    def shapes(self) -> list[tuple[int, int]]:
        """Every (disks, parity) on offer."""
        return [
            (disks, parity)
            for parity in self.parities
            for disks in range(max(self.fewest_disks(parity), MIN_DISKS), self.max_disks + 1)
        ]

    def default_parity(self, disks: int) -> int:
        wanted = self.wanted_parity(disks)
        return min(self.parities, key=lambda parity: abs(parity - wanted))


CODECS = {
    codec.name: codec
    for codec in (
        Codec(
            "ldpc2d",
            "2D LDPC array code: whole disks and scattered bad sectors",
            range(1, 9),
            max_disks=64,
        ),
        Codec("raid6", "EVENODD: any two disks, with the least computing", range(2, 3)),
        Codec(
            "scldpcl",
            "spatially coupled LDPC: degraded reads stay within a sub-block",
            range(3, 6),
            fewest_disks=lambda parity: parity + 2,
            options=("coupling", "sub_blocks", "memory", "partition", "grid", "schedule"),
        ),
        Codec(
            "mojette",
            "Mojette projections: any loss within the guarantee decodes by peeling alone",
            range(1, 8),
            max_disks=24,
            options=("construction",),
        ),
        Codec(
            "peg",
            "progressive edge growth LDPC: few repair reads, for wide pools; not MDS",
            range(2, 33),
            max_disks=64,
            fewest_disks=lambda parity: (3 * parity + 1) // 2,
            options=("check_degree", "distribution"),
            wanted_parity=lambda disks: round(disks / 3),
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
    code: Code = import_module(f"{__package__}.codes.{name}").build(disks, parity, **options)
    return code


def settings_of(code: "Code") -> Settings:
    if code.name not in CODECS or not CODECS[code.name].options:
        return code.tolerates, {}
    settings: Settings = import_module(f"{__package__}.codes.{code.name}").settings(code)
    return settings

"""The yearly chance that a pool loses data, to dead drives or to bad sectors met in a rebuild.

Drives die independently, and each is back after a fixed mean time. A stripe is taken to be lost
when more of its chunks are out than its code guarantees, so the result errs on the high side.
"""

from dataclasses import astuple, dataclass
from math import comb, expm1, inf

from ..catalog import ShapeError, whole_number
from ..code import CELL_BYTES, MAX_COLUMNS, Code

_YEAR_SECONDS = 365.25 * 86_400
_MOST_ERRORS_PER_BIT = 1e-10


@dataclass(frozen=True, kw_only=True)
class Drives:
    """`failure_rate` is for one drive and one year, and `used_bytes` includes parity."""

    count: int
    used_bytes: float
    failure_rate: float = 0.02
    errors_per_bit: float = 1e-14
    rebuild_bytes_per_second: float = 50e6
    replace_seconds: float = 3 * 86_400

    def __post_init__(self) -> None:
        whole_number("the number of drives", self.count, 3, MAX_COLUMNS)
        if not all(0 <= it < inf for it in astuple(self)) or not self.rebuild_bytes_per_second:
            raise ShapeError("sizes, times and rates must not be negative, nor the rebuild rate 0")
        if self.errors_per_bit > _MOST_ERRORS_PER_BIT:
            raise ShapeError(
                f"this model holds up to {_MOST_ERRORS_PER_BIT} errors per bit; for more damage, "
                "use `analyze survival`"
            )

    @property
    def rebuild_seconds(self) -> float:
        return self.used_bytes / self.rebuild_bytes_per_second


@dataclass(frozen=True)
class Risk:
    """Chances in a year. Dead drives lose most files, and bad sectors only a few blocks."""

    yearly_loss: float
    from_dead_drives: float
    from_bad_sectors: float


def pool_risk(code: Code, drives: Drives) -> Risk:
    whole_number("the width", code.width, 3, drives.count)
    return _risk(drives, code.width, code.tolerates, max(map(len, code.columns)))


def raidz_risk(parity: int, drives: Drives) -> Risk:
    """One group of all the drives, in which each row of sectors is a codeword."""
    return _risk(drives, drives.count, whole_number("parity", parity, 1, drives.count - 1), 1)


def _risk(drives: Drives, width: int, tolerates: int, rows: int) -> Risk:
    years_out = (drives.replace_seconds + drives.rebuild_seconds) / _YEAR_SECONDS
    odds = drives.failure_rate * years_out
    weights = [comb(drives.count, dead) * odds**dead for dead in range(tolerates + 1)]
    # How often in a year one more drive dies while this many are out.
    deaths = [
        weight / sum(weights) * (drives.count - dead) * drives.failure_rate
        for dead, weight in enumerate(weights)
    ]
    sectors = sum(
        deaths[dead - 1] * _chance(_stripes_lost(drives, width, tolerates, rows, dead))
        for dead in range(1, tolerates + 1)
    )
    return Risk(_chance(deaths[-1] + sectors), _chance(deaths[-1]), _chance(sectors))


def _stripes_lost(drives: Drives, width: int, tolerates: int, rows: int, dead: int) -> float:
    """The expected number, when all is read with this many drives dead.

    With `out` chunks of a stripe gone, a loss takes a bad cell in each of `tolerates + 1 - out`
    others. Any fewer chunks are independent, so the cells in the others can be completed to a
    codeword by at most one cell each of the last chunk.
    """
    stripes = drives.used_bytes * drives.count / (width * rows * CELL_BYTES)
    bad = drives.errors_per_bit * 8 * CELL_BYTES
    lost = 0.0
    for out in range(1, dead + 1):
        share = comb(dead, out) * comb(drives.count - dead, width - out) / comb(drives.count, width)
        cells = tolerates + 1 - out
        patterns = rows ** (cells - 1) * (rows if cells == 1 else min(cells - 1, rows))
        lost += share * comb(width - out, cells) * patterns * bad**cells
    return stripes * lost


def _chance(expected: float) -> float:
    return -expm1(-expected)

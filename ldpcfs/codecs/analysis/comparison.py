"""Every codec at one width, measured, and which to choose."""

import contextlib
from dataclasses import dataclass

import numpy as np

from ..catalog import (
    CODECS,
    DEFAULT_CODEC,
    MIN_DISKS,
    ShapeError,
    build_code,
    usual_parity,
    whole_number,
)
from ..engine.planner import Planner
from ..engine.repair_planner import fewest_reads
from .stripe_survival import decodes
from .tracking import tracked

STRIPES_TRIED = 100
_DISKS_REBUILT = 8


@dataclass(frozen=True)
class CodecFigures:
    """`scattered_damage` is the most bad sectors, as a share, that all of 100 stripes survived.

    `repair_reads` is the cells read for each cell of one lost disk.
    """

    codec: str
    parity: int
    usable_share: float
    tolerates_disks: int
    scattered_damage: float
    repair_reads: float


def compare_codecs(disks: int, parity: int | None = None) -> list[CodecFigures]:
    """The codecs that fit this many disks, at this parity or else at their default ones.

    The one to choose is first. That is the one with the most usable space, to the nearest percent,
    of those that survive `parity` disks, or else the usual number, or come closest. A tie goes to
    the default codec, and then to the one that survives the most scattered damage.
    """
    whole_number("disks", disks, MIN_DISKS, max(codec.max_disks for codec in CODECS.values()))
    if parity is not None:
        offered = [
            it for codec in CODECS.values() for width, it in codec.shapes() if width == disks
        ]
        whole_number("parity", parity, min(offered), max(offered))
    rows = []
    for name, codec in tracked(CODECS.items(), "codec"):
        wanted = parity or codec.default_parity(disks)
        with contextlib.suppress(ShapeError):
            rows.append(_measure(name, disks, wanted))
    return sorted(
        rows,
        key=lambda row: (
            -min(row.tolerates_disks, parity or usual_parity(disks)),
            -round(row.usable_share, 2),
            row.codec != DEFAULT_CODEC,
            -row.scattered_damage,
        ),
    )


def _measure(name: str, disks: int, parity: int) -> CodecFigures:
    code = build_code(name, disks, parity)
    planner = Planner(code)
    damage, reads = _scattered_damage(planner), _repair_reads(planner)
    return CodecFigures(name, parity, code.rate, code.tolerates, damage, reads)


def _scattered_damage(planner: Planner) -> float:
    code, random = planner.code, np.random.default_rng(0)
    unstored, limit = code.erased_by([]), 1 - code.rate
    for _ in tracked(range(STRIPES_TRIED), "stripe"):
        luck = np.where(unstored, -1, random.random(code.cells))
        if not decodes(planner, luck < limit):
            low = 0.0
            for _ in range(10):
                middle = (low + limit) / 2
                low, limit = (middle, limit) if decodes(planner, luck < middle) else (low, middle)
            limit = low
    return limit


def _repair_reads(planner: Planner) -> float:
    code = planner.code
    nothing = np.zeros(code.cells, bool)
    reads = rebuilt = 0
    for disk in {step * code.width // _DISKS_REBUILT for step in range(_DISKS_REBUILT)}:
        plan = fewest_reads(planner, code.erased_by([disk]), code.column_of == disk, nothing)
        reads += int(plan.reads.sum())
        rebuilt += len(code.columns[disk])
    return reads / rebuilt

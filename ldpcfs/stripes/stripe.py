"""A sealed stripe, as the metadata describes it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..disks.managed import ManagedDisk
from ..format import names
from ..format.tables import Row
from .checksums import Sums, stripe_seed
from .layout import Layout

Disks = Sequence[ManagedDisk | None]
"""For each column, the disk that holds it, or None if that is not there."""


@dataclass(eq=False, slots=True)
class Stripe:
    """Column j is on the member in slot `slots[j]`.

    The chunks of `incomplete` columns were never written, or are being rebuilt. `salt` is random,
    so that a chunk left by a crash cannot pass for that of a later stripe of the same number.
    """

    number: int
    layout: Layout
    length: int
    salt: int
    incomplete: frozenset[int]
    slots: bytes
    pool_seed: int
    seed: int = field(init=False)
    name: str = field(init=False)
    sums: Sums = field(init=False)
    bands_known: set[int] = field(init=False)
    """The bands whose checksums are in `sums`."""

    def __post_init__(self) -> None:
        self.seed = stripe_seed(self.pool_seed, self.number, self.salt)
        self.name = names.chunk(self.number)
        self.sums = np.empty(self.layout.code.cells, np.uint64)
        self.bands_known = set()

    def row(self) -> Row:
        mask = sum(1 << column for column in self.incomplete)
        signed = mask - (mask >> 63 << 64)
        return self.number, self.layout.number, self.length, self.salt, signed, self.slots


def columns_in(mask: int, width: int) -> frozenset[int]:
    return (
        frozenset(column for column in range(width) if mask >> column & 1) if mask else frozenset()
    )

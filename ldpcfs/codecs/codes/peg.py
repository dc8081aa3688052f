"""Check-regular LDPC codes for cheap repair (Park et al.), grown by quasi-cyclic PEG.

The base graph has a column for each disk and a check for each disk's worth of redundancy. It is
lifted by a prime with the last row fixed to zero, which cuts the cycle that a cycle of lost disks
would lift to. With degree 2, lost disks are then recoverable until they close two joined cycles.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

from ..catalog import MAX_TOLERATES, Settings
from ..code import Code, number_cells
from ..engine.planner import Planner
from .constructions import degrees
from .constructions.edge_growth import Base, grow, lifted, transpose
from .constructions.stopping_sets import SearchTooLongError, StoppingSets
from .constructions.systematic import parity_cells

_SEARCH_STEPS = 300_000
# A test by rank is charged its schedule's length: time would not give the same code every run.
_RANK_TEST_WORK = 60_000_000


def build(
    disks: int,
    parity: int,
    check_degree: object = None,
    distribution: object = None,
    prime: int = 257,
) -> Code:
    """`parity` is disks' worth of redundancy, not the guarantee. Chunks have `prime` - 1 rows."""
    shares = degrees.choose(1 - Fraction(parity, disks), check_degree, distribution)
    edges = parity * round(degrees.mean(shares) * disks / parity)
    base = grow(degrees.deal(shares, disks, edges), parity, prime)
    columns = [range(disk * prime, (disk + 1) * prime - 1) for disk in range(disks)]
    cells = [cell for column in columns for cell in column]
    checks = transpose(lifted(base, prime), cells, parity * prime)
    redundant = parity_cells(checks, cells)
    data = [cell for cell in cells if cell not in redundant]
    parameters = {"prime": prime, "base": [[list(edge) for edge in column] for column in base]}
    code = number_cells("peg", 0, data, columns, checks, parameters=parameters)
    return replace(code, tolerates=_guarantee(code, base, min(parity, MAX_TOLERATES)))


def settings(code: Code) -> Settings:
    """The options are not stored, so this gives the distribution that they led to."""
    base = code.parameters["base"]
    parity = 1 + max(check for column in base for check, _ in column)
    counts = Counter(map(len, base))
    if set(counts) == {2}:
        return parity, {}
    return parity, {"distribution": degrees.to_text(degrees.by_edge(counts))}


def _guarantee(code: Code, base: Base, most: int) -> int:
    """The number of disks, up to `most`, of which every set is shown to be recoverable.

    A base check that meets just one lost disk, in one or two circulants, recovers it. So a
    smallest fatal set is a connected stopping set of the base graph, and only those need a test
    by rank. If they are too many, the last size that was tested in full stands.
    """
    planner = Planner(code)
    search = StoppingSets([[check for check, _ in edges] for edges in base], _SEARCH_STEPS)
    work = 0

    def suspects(size: int) -> Iterator[tuple[int, ...]]:
        for root in range(len(base)):
            yield from search.holding(root, size)

    for size in range(1, most + 1):
        try:
            for lost in suspects(size):
                solution = planner.solve(code.erased_by(lost))
                work += code.cells // 4 + len(solution.steps[2])
                if work > _RANK_TEST_WORK or not solution.determined.all():
                    return size - 1
        except SearchTooLongError:
            return size - 1
    return most

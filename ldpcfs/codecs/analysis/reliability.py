"""Mean time to data loss from Park et al.'s Markov chain, for sparse codes and MDS codes."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from fractions import Fraction
from math import inf

from ..catalog import ShapeError, whole_number
from ..codes.constructions import degrees
from .peg_graphs import PegGraph, repair_bandwidth

_SECONDS_A_DAY = 86_400
_MAX_LENGTH = 600
_TRIALS = 2000


@dataclass(frozen=True, kw_only=True)
class Cluster:
    """The system that holds the data. The defaults are their Table II."""

    data_bytes: float = 40e15
    block_bytes: float = 256e6
    nodes: int = 2000
    node_bytes: float = 20e12
    link_bits_per_second: float = 1e9
    node_life_days: float = 365
    detection_seconds: float = 900

    def __post_init__(self) -> None:
        if not all(0 < value < inf for value in astuple(self)) or self.nodes < 2:
            raise ShapeError("a cluster needs positive sizes and times, and two nodes or more")


@dataclass(frozen=True)
class Reliability:
    """`stopping_number` is the fewest lost blocks that can lose data. Dense codes have no girth."""

    repair_bandwidth: float
    stopping_number: int
    mttdl_days: float
    girth: int | None = None


def mds_reliability(length: int, data: int, *, cluster: Cluster | None = None) -> Reliability:
    """A (length, data) Reed-Solomon code; with `data` 1, replication."""
    _check_shape(length, data)
    fatal = [0.0] * (length - data + 1)
    return Reliability(data, len(fatal), mttdl_days(length, fatal, data, cluster or Cluster()))


def peg_reliability(
    length: int,
    data: int,
    *,
    check_degree: int | None = None,
    distribution: str | None = None,
    cluster: Cluster | None = None,
    seed: int = 0,
) -> Reliability:
    """Grow a (length, data) code with the options of the `peg` codec, and decode it by peeling."""
    _check_shape(length, data)
    shares = degrees.choose(Fraction(data, length), check_degree, distribution)
    graph = PegGraph(length, data, shares)
    reads = repair_bandwidth(graph.checks)
    days = mttdl_days(length, graph.fatal_shares(_TRIALS, seed), reads, cluster or Cluster())
    return Reliability(reads, graph.smallest_stopping_sets[0], days, graph.girth)


def mttdl_days(length: int, fatal: Sequence[float], reads: float, cluster: Cluster) -> float:
    """`fatal[i]` is the share of patterns of i lost blocks that lose data; 1 beyond the list.

    State i has i blocks lost. Going down from the last state, keep the expected time until the
    chain drops to the state below or loses data, and the chance that it is the latter. Nothing is
    subtracted, so chances of 1e-30 keep their digits.
    """
    download = cluster.node_bytes * 8 * reads / (cluster.link_bits_per_second * (cluster.nodes - 1))
    repair = _SECONDS_A_DAY / (cluster.detection_seconds + download)
    days, loss, next_fatal = 0.0, 1.0, 1.0
    for lost in reversed([state for state, share in enumerate(fatal) if share < 1]):
        failure = (length - lost) / cluster.node_life_days
        at_once = (next_fatal - fatal[lost]) / (1 - fatal[lost])
        losing = failure * (at_once + (1 - at_once) * loss)
        leaving = losing + (repair if lost else 0)
        if not leaving:
            return inf
        days = (1 + failure * (1 - at_once) * days) / leaving
        loss, next_fatal = losing / leaving, fatal[lost]
    return days / (cluster.data_bytes / (length * cluster.block_bytes))


def _check_shape(length: int, data: int) -> None:
    whole_number("data", data, 1, whole_number("length", length, 2, _MAX_LENGTH) - 1)

"""Degree distributions: the designed ones of Park et al., and dealing one out to nodes."""

from collections.abc import Mapping
from fractions import Fraction
from itertools import accumulate
from math import isfinite

from ...catalog import ShapeError

Distribution = Mapping[int, float]  # degree: share

# Table I of Park et al., by rate and check degree: the share of edges at cells of each degree.
DESIGNED: dict[Fraction, dict[int, Distribution]] = {
    Fraction(1, 2): {
        4: {2: 1.0},
        5: {2: 0.5496, 3: 0.1549, 4: 0.2956},
        6: {2: 0.4128, 3: 0.1789, 4: 0.1128, 7: 0.1371, 8: 0.1584},
        7: {2: 0.3394, 3: 0.1403, 4: 0.1036, 6: 0.0940, 7: 0.0963, 15: 0.0378, 16: 0.1886},
    },
    Fraction(2, 3): {
        6: {2: 1.0},
        7: {2: 0.5716, 3: 0.4284},
        8: {2: 0.4775, 3: 0.0880, 4: 0.4098, 5: 0.0247},
        9: {2: 0.3927, 3: 0.2279, 6: 0.2907, 7: 0.0887},
        10: {2: 0.3469, 3: 0.1440, 4: 0.1331, 5: 0.0708, 9: 0.1001, 10: 0.2051},
    },
    Fraction(3, 4): {
        8: {2: 1.0},
        9: {2: 0.6704, 3: 0.3296},
        10: {2: 0.4548, 3: 0.4462, 4: 0.0991},
        11: {2: 0.4486, 3: 0.1325, 4: 0.2488, 5: 0.1702},
        12: {2: 0.3867, 3: 0.2270, 6: 0.3863},
        13: {2: 0.3495, 3: 0.1640, 4: 0.1432, 8: 0.3306, 9: 0.0127},
    },
}


def normalise(shares: int | Distribution) -> dict[int, float]:
    """Shares that sum to 1, by rising degree. A plain number is the regular distribution."""
    shares = shares if isinstance(shares, Mapping) else {shares: 1.0}
    total = sum(shares.values())
    if not (isfinite(total) and total > 0 and min(shares.values()) >= 0 and min(shares) >= 1):
        raise ShapeError("degrees must be 1 or more, and their shares positive")
    return {degree: share / total for degree, share in sorted(shares.items()) if share}


def parse(text: object) -> dict[int, float]:
    """Read a distribution such as `2:0.57,3:0.43`."""
    try:
        pairs = [term.split(":") for term in str(text).split(",")]
        shares = {int(degree): float(share) for degree, share in pairs}
    except ValueError:
        raise ShapeError(f"write a distribution as in 2:0.57,3:0.43, not {text!r}") from None
    return normalise(shares)


def to_text(shares: Distribution) -> str:
    return ",".join(f"{degree}:{share:.4g}" for degree, share in shares.items())


def mean(node_shares: Distribution) -> float:
    return sum(degree * share for degree, share in node_shares.items())


def by_node(edge_shares: Distribution) -> dict[int, float]:
    return normalise({degree: share / degree for degree, share in edge_shares.items()})


def by_edge(node_shares: Distribution) -> dict[int, float]:
    return normalise({degree: share * degree for degree, share in node_shares.items() if degree})


def deal(node_shares: Distribution, nodes: int, edges: int | None = None) -> list[int]:
    """A degree for each node, rising; nudged, within the range in use, to add up to `edges`."""
    ends = list(zip(node_shares, accumulate(node_shares.values()), strict=True))
    degrees = [next(d for d, end in ends if end * nodes > node + 0.5) for node in range(nodes)]
    if edges is not None:
        least, most = min(node_shares), max(node_shares)
        for node in reversed(range(nodes)):
            degrees[node] = min(max(degrees[node] + edges - sum(degrees), least), most)
    return sorted(degrees)


def choose(
    rate: Fraction, check_degree: object = None, distribution: object = None
) -> Distribution:
    """The cell degrees, by node, that the options of `peg` ask for. With none, every cell has 2."""
    if distribution is not None:
        if check_degree is not None:
            raise ShapeError("give check_degree or distribution, not both")
        shares = by_node(parse(distribution))
        if min(shares) < 2 or max(shares) > 16 or mean(shares) > 5:
            raise ShapeError("a distribution needs degrees from 2 to 16, and a mean of 5 or less")
        return shares
    if check_degree is None or check_degree == 2 / (1 - rate):
        return {2: 1.0}
    designed = DESIGNED.get(rate, {})
    if not isinstance(check_degree, int) or check_degree not in designed:
        offer = "; ".join(
            f"rate {r}: {min(table)} to {max(table)}" for r, table in DESIGNED.items()
        )
        raise ShapeError(
            f"no designed distribution has check_degree {check_degree!r} at rate {rate} ({offer}); "
            "`ldpcfs analyze design` makes others"
        )
    return by_node(designed[check_degree])

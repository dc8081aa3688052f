"""Mojette figures against Arslan's theorems, and against real codes."""

from collections import defaultdict
from itertools import combinations, product

import pytest
from pytest import approx

from ldpcfs.codecs import build_code, katz_criterion, mojette_figures
from ldpcfs.codecs.codes.constructions.systematic import parity_cells


@pytest.mark.parametrize("n, k", [(8, 5), (16, 12), (40, 20), (101, 75)])
def test_overhead_of_construction_3_3(n, k):
    rate, found = k / n, mojette_figures(n, k, 10_000)
    assert found.estimated_overhead == approx(n * (2 - rate) * (n * rate - 1) / 40_000)
    assert found.overhead == approx(found.estimated_overhead, rel=0.02)


@pytest.mark.parametrize("n, k, step", [(8, 6, 2), (40, 30, 2), (40, 32, 4)])
def test_overhead_of_construction_3_5(n, k, step):
    found = mojette_figures(n, k, 10_000, construction="3.5", even_step=step)
    assert found.overhead == approx(found.estimated_overhead, rel=0.03)
    assert found.needed == found.max_degree == k // step


def test_figures_describe_the_mountable_code():
    code, found = build_code("mojette", 8, 3), mojette_figures(8, 5, 256)
    assert found.lengths == [len(column) for column in code.columns]
    assert found.max_degree == max(map(len, code.checks)) - 1
    assert found.needed == 8 - code.tolerates


def test_katz_criterion_agrees_with_rank():
    cells = list(product(range(6), range(4)))
    offered = [(0, 1), (1, 0), (1, 1), (-1, 1), (2, 1), (1, 2), (-3, 1), (3, 2)]
    for chosen in (c for count in (1, 2, 3, 4) for c in combinations(offered, count)):
        bins = defaultdict(list)
        for (p, q), (row, column) in product(chosen, cells):
            bins[p, q, row * q + column * p].append((row, column))
        full_rank = len(parity_cells(list(bins.values()), cells)) == len(cells)
        assert katz_criterion(chosen, 6, 4) == full_rank, chosen
    assert not katz_criterion([(1, 2), (-1, -2), (1, 2)], 6, 4)


def test_overhead_lifts_the_bound_on_length_past_what_rate_one_half_needs():
    small = mojette_figures(40, 20, 10_000, construction="3.5")
    assert small.mds_length_bound == 20 + 10 - 1 + 90 // 10 - 1
    assert small.mds_length_bound < small.length_bound < 40
    # b = 1000, k = 12, degree 6, overhead 0.049: 12 + 6 - 1 + (3528 + 31470 - 40) // 6005
    assert mojette_figures(12, 12, 1000, construction="3.5").length_bound == 22
    large = mojette_figures(400, 200, 10_000, construction="3.5")
    assert large.mds_length_bound < 400 < large.wide_length_bound
    assert mojette_figures(8, 5, 256).mds_length_bound == 5 * 256 + 1 + 2

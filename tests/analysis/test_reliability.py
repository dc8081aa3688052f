"""Degree design, graphs and MTTDL against Park et al."""

from fractions import Fraction
from itertools import combinations
from math import comb

import numpy as np
import pytest
from pytest import approx

from ldpcfs.codecs import Cluster, design_degrees, mds_reliability, peg_reliability
from ldpcfs.codecs.analysis.density_evolution import threshold
from ldpcfs.codecs.analysis.peeling import Peeler
from ldpcfs.codecs.analysis.peg_graphs import PegGraph, repair_bandwidth
from ldpcfs.codecs.analysis.reliability import mttdl_days
from ldpcfs.codecs.codes.constructions.degrees import DESIGNED, by_node, mean


@pytest.mark.parametrize(
    "rate, check_degree, scaled",
    [
        ("1/2", 5, 0.9079),
        ("2/3", 6, 0.6),
        ("2/3", 7, 0.8230),
        ("3/4", 8, 0.5714),
        ("3/4", 9, 0.744),
    ],
)
def test_thresholds_of_table_1(rate, check_degree, scaled):
    rate = Fraction(rate)
    found = threshold(DESIGNED[rate][check_degree], {check_degree: 1})
    assert found / (1 - rate) == approx(scaled, abs=2e-4)


@pytest.mark.parametrize("rate, check_degree", [(r, d) for r in DESIGNED for d in DESIGNED[r]])
def test_the_linear_programme_finds_table_1_again(rate, check_degree):
    printed, design = DESIGNED[rate][check_degree], design_degrees(rate, check_degree)
    assert mean(by_node(design.cell_degrees)) == approx(check_degree * (1 - rate))
    assert mean(by_node(printed)) == approx(check_degree * (1 - rate), abs=0.01)
    assert design.threshold == approx(threshold(printed, {check_degree: 1}), abs=0.002)


@pytest.mark.parametrize("shape, days", [((3, 1), 1.21e3), ((15, 10), 2.13e10), ((14, 10), 1.61e7)])
def test_mttdl_of_replication_and_reed_solomon(shape, days):
    assert mds_reliability(*shape).mttdl_days == approx(days, rel=0.005)


def test_the_chain_against_a_linear_solve():
    length, fatal = 9, [0, 0, 0.1, 0.5]
    cluster = Cluster(data_bytes=9, block_bytes=1, node_life_days=2, detection_seconds=20_000)
    repair = 86_400 / (20_000 + 20e12 * 8 * 3 / 1999e9)
    rates = np.zeros((4, 4))
    for lost in range(4):
        rates[lost, lost] = (length - lost) / 2 + (repair if lost else 0)
        if lost:
            rates[lost, lost - 1] = -repair
        if lost < 3:
            rates[lost, lost + 1] = -(length - lost) / 2 * (1 - fatal[lost + 1]) / (1 - fatal[lost])
    assert mttdl_days(length, fatal, 3, cluster) == approx(np.linalg.solve(rates, np.ones(4))[0])


def test_the_210_140_code_reaches_the_paper():
    found = peg_reliability(210, 140)
    assert (found.repair_bandwidth, found.girth, found.stopping_number) == (5, 12, 6)
    assert found.mttdl_days >= 2.91e11
    assert PegGraph(210, 140, {2: 1.0}).lift == 35


@pytest.mark.parametrize("length, data, printed", [(60, 40, 1.40e7), (150, 100, 1.42e8)])
def test_the_shorter_codes_are_near_the_paper_only_with_its_extra_factor(length, data, printed):
    days = peg_reliability(length, data).mttdl_days
    assert printed / 2 < days * (length - data + 1) < printed * 2


def test_one_more_repair_read_buys_reliability():
    regular, irregular = peg_reliability(120, 80), peg_reliability(120, 80, check_degree=7)
    assert (regular.repair_bandwidth, irregular.repair_bandwidth) == (5, 6)
    assert irregular.mttdl_days > regular.mttdl_days


@pytest.mark.parametrize(
    "length, data, shares", [(21, 14, {2: 1.0}), (20, 10, {2: 1.0}), (18, 9, {2: 0.5, 3: 0.5})]
)
def test_stopping_sets_against_every_pattern(length, data, shares):
    graph = PegGraph(length, data, shares)
    peeler = Peeler(graph.checks, length)
    size, count = graph.smallest_stopping_sets
    fatal = [
        sum(
            not peeler.clears(np.bincount(cells, minlength=length) > 0)
            for cells in combinations(range(length), lost)
        )
        for lost in (size - 1, size, size + 1)
    ]
    assert fatal[:2] == [0, count]
    assert graph.fatal_shares(2000, 0)[size + 1] == approx(fatal[2] / comb(length, size + 1), 0.3)
    assert len(shares) > 1 or graph.girth == 2 * size


def test_uneven_checks_cost_more_reads():
    assert repair_bandwidth([range(4), range(4)]) == 3
    assert repair_bandwidth([range(2), range(6)]) == 4

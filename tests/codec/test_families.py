"""Mojette, PEG and the options of SC-LDPCL: their structure, guarantees and refusals."""

from collections import Counter
from itertools import combinations

import numpy as np
import pytest

from harness.codewords import assert_decodes, codeword
from ldpcfs.codecs import ShapeError, build_code, mojette, peg, scldpcl
from ldpcfs.codecs.analysis.peeling import Peeler
from ldpcfs.codecs.catalog import MAX_STRIPE_CELLS, MAX_TOLERATES
from ldpcfs.codecs.engine.planner import Planner


def assert_guarantee_is_exact(code):
    planner = Planner(code)
    cells = codeword(planner)
    for lost in combinations(range(code.width), code.tolerates):
        erased = code.erased_by(lost)
        assert_decodes(planner.solve(erased).plan(erased), cells, erased)
    assert not all(map(planner.survives, combinations(range(code.width), code.tolerates + 1)))


@pytest.mark.parametrize(
    "name, disks, parity, options, tolerates",
    [
        ("mojette", 8, 3, {"construction": "3.5"}, 3),
        ("mojette", 5, 1, {"construction": "3.5"}, 1),
        ("peg", 3, 2, {}, 2),
        ("peg", 8, 3, {}, 2),
        ("peg", 15, 5, {}, 3),
        ("peg", 12, 6, {"check_degree": 7}, 5),
        ("peg", 15, 5, {"check_degree": 7}, 3),
        ("peg", 10, 4, {"distribution": "2:0.5,3:0.5"}, 3),
        ("scldpcl", 8, 4, {"coupling": 2, "sub_blocks": 5}, 4),
        ("scldpcl", 8, 3, {"memory": 3}, 3),
        ("scldpcl", 8, 4, {"memory": 2, "partition": "pairs"}, 4),
        ("scldpcl", 7, 4, {"grid": 4}, 4),
    ],
)
def test_the_stated_guarantee_is_the_true_one(name, disks, parity, options, tolerates):
    code = build_code(name, disks, parity, **options)
    assert code.tolerates == tolerates
    assert_guarantee_is_exact(code)


@pytest.mark.parametrize(
    "build, arguments",
    [
        (mojette.build, {"rows": 2}),
        (mojette.build, {"rows": 6}),
        (mojette.build, {"rows": 6, "construction": "3.5"}),
        (peg.build, {"prime": 5}),
        (peg.build, {"prime": 7, "check_degree": 8}),
        (scldpcl.build, {"prime": 11, "sub_blocks": 3, "memory": 2}),
    ],
)
def test_tiny_codes_state_their_own_guarantee(build, arguments):
    assert_guarantee_is_exact(build(9, 3, **arguments))


@pytest.mark.parametrize(
    "name, disks, parity, options",
    [
        ("mojette", 24, 1, {}),
        ("mojette", 24, 7, {}),
        ("peg", 64, None, {}),
        ("peg", 64, 16, {"check_degree": 13}),
        ("scldpcl", 32, 3, {"sub_blocks": 2}),
        ("scldpcl", 8, 4, {"grid": 7}),
    ],
)
def test_the_largest_shapes_suit_the_store(name, disks, parity, options):
    code = build_code(name, disks, parity, **options)
    assert code.cells <= MAX_STRIPE_CELLS and min(map(len, code.columns)) >= 200
    assert 1 <= code.tolerates <= MAX_TOLERATES
    planner, random = Planner(code), np.random.default_rng(0)
    codeword(planner)
    assert all(planner.survives(random.permutation(disks)[: code.tolerates]) for _ in range(30))


@pytest.mark.parametrize("construction", ["3.3", "3.5"])
def test_any_sufficient_projections_decode_by_peeling_alone(construction):
    code = build_code("mojette", 7, 3, construction=construction)
    peeler = Peeler(code.checks, code.cells)
    assert all(peeler.clears(code.erased_by(lost)) for lost in combinations(range(7), 3))


def test_projection_lengths_follow_equation_5():
    lengths = [len(column) for column in build_code("mojette", 8, 3).columns]
    assert lengths == [abs(p) * 4 + 256 for p in range(-3, 5)]


def test_peg_on_15_disks_defaults_to_rate_two_thirds_with_checks_of_six():
    code = build_code("peg", 15)
    assert code.rate == pytest.approx(2 / 3, abs=0.002)
    assert max(map(len, code.checks)) == 6
    assert set(Counter(cell for check in code.checks for cell in check).values()) == {2}
    assert code.to_bytes() == build_code("peg", 15, 5, check_degree=6).to_bytes()


def test_irregular_peg_follows_the_designed_distribution():
    code = build_code("peg", 15, check_degree=7)
    degrees = Counter(Counter(cell for check in code.checks for cell in check).values())
    assert degrees == {2: 10 * 256, 3: 5 * 256}
    assert max(map(len, code.checks)) == 7


@pytest.mark.parametrize(
    "options, target, sizes",
    [
        ({"grid": 5, "schedule": "vertical"}, 12, [1, 3, 5]),
        ({"grid": 5, "schedule": "cross"}, 12, [1, 5, 9]),
        ({"grid": 5}, 12, [1, 5, 13, 21]),
        ({"memory": 2, "coupling": 2, "sub_blocks": 11}, 5, [1, 5, 9]),
    ],
)
def test_a_degraded_read_stops_at_the_first_rung_that_suffices(options, target, sizes):
    code = build_code("scldpcl", 8, 4, **options)
    ladder = code.ladders[target]
    assert [len(rung) for rung in ladder] == sizes
    planner, blocks = Planner(code), np.array(code.sub_blocks)
    cells = codeword(planner)
    for lost, rung in (([1, 3], ladder[0]), ([1, 3, 6], ladder[1])):
        erased = code.erased_by(lost) & (blocks == target)
        plan = planner.plan(erased, erased)
        assert_decodes(plan, cells, erased)
        read = set(blocks[plan.reads].tolist())
        assert read <= set(rung) and (len(read) > 1) == (len(lost) > 2)


@pytest.mark.parametrize(
    "name, disks, parity, options, message",
    [
        ("mojette", 8, 3, {"construction": 3}, "one of 3.3, 3.5"),
        ("mojette", 24, 3, {"construction": "3.5"}, "held in memory"),
        ("peg", 15, 5, {"check_degree": 12}, "rate 2/3: 6 to 10"),
        ("peg", 15, 5, {"check_degree": "seven"}, "no designed distribution"),
        ("peg", 15, 4, {"check_degree": 9}, "no designed distribution"),
        ("peg", 15, 5, {"distribution": 3}, "as in 2:0.57"),
        ("peg", 15, 5, {"distribution": "2:nan"}, "shares positive"),
        ("peg", 15, 5, {"distribution": "1:1"}, "from 2 to 16"),
        ("peg", 15, 5, {"distribution": "2:1", "check_degree": 6}, "not both"),
        ("peg", 65, None, {}, "64 disks"),
        ("scldpcl", 8, 3, {"coupling": 2}, "from 1 to 1"),
        ("scldpcl", 8, 3, {"sub_blocks": "many"}, "whole number"),
        ("scldpcl", 32, 3, {"sub_blocks": 100}, "held in memory"),
        ("scldpcl", 8, 3, {"memory": 5}, "cannot fill memory"),
        ("scldpcl", 8, 3, {"memory": 2, "sub_blocks": 2}, "more than 2 sub-blocks"),
        ("scldpcl", 8, 3, {"grid": 3}, "parity 4"),
        ("scldpcl", 8, 4, {"grid": 3, "sub_blocks": 8}, "9 sub-blocks"),
        ("scldpcl", 8, 4, {"grid": 3, "memory": 2}, "leave them out"),
        ("scldpcl", 8, 4, {"grid": 3, "schedule": "spiral"}, "vertical, cross, diamond"),
        ("scldpcl", 8, 4, {"schedule": "cross"}, "needs a grid"),
        ("scldpcl", 8, 4, {"memory": 2, "coupling": 1, "partition": "pairs"}, "equal to"),
        ("scldpcl", 8, 3, {"prime": 11}, "no option"),
    ],
)
def test_bad_options_are_refused(name, disks, parity, options, message):
    with pytest.raises(ShapeError, match=message):
        build_code(name, disks, parity, **options)

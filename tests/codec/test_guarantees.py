"""What each codec promises about whole disks and scattered damage."""

from itertools import combinations

import numpy as np
import pytest

from harness.codewords import assert_decodes, codeword
from ldpcfs.codecs import ldpc2d, raid6
from ldpcfs.codecs.catalog import CODECS, MAX_STRIPE_CELLS, ShapeError, build_code
from ldpcfs.codecs.engine.blaum_roth import BlaumRoth
from ldpcfs.codecs.engine.planner import Planner

COMMON = [
    (name, disks, parity)
    for name in ("ldpc2d", "raid6", "scldpcl", "mojette")
    for disks, parity in CODECS[name].shapes()
    if disks in (3, 4, 5, 6, 8)
    or (disks == 10 and parity < 5)
    or (disks, parity) in ((12, 2), (12, 3), (16, 2), (32, 2))
]


@pytest.mark.parametrize("name, disks, parity", COMMON)
def test_every_whole_disk_pattern_within_the_guarantee_decodes(name, disks, parity):
    planner = Planner(build_code(name, disks, parity))
    assert planner.code.tolerates == parity
    cells = codeword(planner)
    for count in range(1, parity + 1):
        for lost in combinations(range(disks), count):
            erased = planner.code.erased_by(lost)
            plan = planner.solve(erased).plan(erased)
            assert not plan.lost.any(), lost
            assert_decodes(plan, cells, erased)
    assert not all(map(planner.survives, combinations(range(disks), parity + 1)))


@pytest.mark.parametrize(
    "name, parity", [("ldpc2d", 4), ("scldpcl", 3), ("scldpcl", 4), ("scldpcl", 5)]
)
def test_the_widest_shapes_on_sampled_patterns(name, parity):
    planner = Planner(build_code(name, 32, parity))
    codeword(planner)
    rng = np.random.default_rng(0)
    assert all(planner.survives(rng.choice(32, parity, replace=False)) for _ in range(20))


def test_every_ldpc2d_shape_meets_the_premises_of_the_proof():
    """A Blaum-Roth code is MDS, and `BlaumRoth.of` accepts only the checks of one."""
    for parity in CODECS["ldpc2d"].parities:
        widest = build_code("ldpc2d", 64, parity)
        assert BlaumRoth.of(widest).layers == parity and widest.cells <= MAX_STRIPE_CELLS
        narrowest = build_code("ldpc2d", max(parity + 1, 3), parity)
        assert BlaumRoth.of(narrowest).layers == parity


@pytest.mark.parametrize("prime", [11, 17])
@pytest.mark.parametrize("parity", [5, 6, 7, 8])
def test_high_parity_is_mds_by_rank_whether_or_not_2_is_a_primitive_root(prime, parity):
    planner = Planner(ldpc2d.build(11, parity, prime))
    assert all(map(planner.survives, combinations(range(11), parity)))


@pytest.mark.parametrize("disks, parity", [(9, 8), (20, 8), (33, 5), (40, 6), (64, 3), (64, 8)])
def test_wide_shapes_and_high_parity(disks, parity):
    planner = Planner(build_code("ldpc2d", disks, parity))
    code, cells, rng = planner.code, codeword(planner), np.random.default_rng(0)
    for count in 2, parity - 1, parity, parity, parity:
        erased = code.erased_by(rng.permutation(disks)[:count])
        plan = planner.plan(erased, erased)
        assert not plan.lost.any()
        assert_decodes(plan, cells, erased)
    assert not planner.survives(range(parity + 1))
    assert share_saved(code, 0, 0.75 * parity / disks if parity > 3 else 0.03, 10) == 1


@pytest.mark.parametrize("name", ["ldpc2d", "raid6"])
def test_overhead_equals_reed_solomon(name):
    assert build_code(name, 8, 2).rate == 6 / 8


def test_evenodd_example_of_stoian_and_stoichescu():
    array = np.array(
        [[0, 0, 1, 0, 1, 0, 1], [0, 0, 0, 0, 1, 1, 1], [0, 0, 1, 0, 1, 0, 0], [0, 1, 1, 1, 0, 1, 1]]
    )
    planner = Planner(raid6.build(7, rows=4))
    stored = np.array(planner.code.columns).T
    cells = np.zeros((planner.code.cells, 256), np.uint8)
    cells[stored[:, :5], 0] = array[:, :5]
    planner.encode(cells)
    assert (cells[stored, 0] == array).all()
    assert cells[-1, 0] == 1  # the adjuster, D0
    erased = planner.code.erased_by([0, 2])
    assert_decodes(planner.plan(erased, erased), cells, erased)


def share_saved(code, dead, damage, trials):
    planner, rng = Planner(code), np.random.default_rng(2)
    patterns = (
        code.erased_by(rng.choice(code.width, dead, replace=False))
        | (rng.random(code.cells) < damage)
        for _ in range(trials)
    )
    return np.mean([planner.solve(erased).determined.all() for erased in patterns])


@pytest.mark.parametrize("dead, damage", [(0, 0.30), (1, 0.20), (2, 0.05)])
def test_default_code_survives_scattered_damage(dead, damage):
    assert share_saved(build_code("ldpc2d", 8), dead, damage, 300) == 1


def test_consecutive_slopes_would_not():
    assert share_saved(ldpc2d.build(8, 3, slopes=range(8)), 0, 0.25, 100) < 0.6


@pytest.mark.parametrize("parity", [3, 4])
def test_slopes_of_every_width_survive_half_the_damage_that_the_overhead_allows(parity):
    for disks in range(parity + 1, 33):
        assert share_saved(build_code("ldpc2d", disks, parity), 0, parity / disks / 2, 40) >= 0.95


@pytest.mark.parametrize(
    "name, disks, parity, nearest",
    [
        ("raid6", 8, 3, "8 disks with parity 2"),
        ("ldpc2d", 2, 1, "3 disks with parity 1"),
        ("ldpc2d", 70, 3, "64 disks with parity 3"),
        ("ldpc2d", 20, 9, "20 disks with parity 8"),
        ("ldpc2d", 4, 4, "4 disks with parity 3"),
        ("scldpcl", 3, None, "5 disks with parity 3"),
    ],
)
def test_an_impossible_shape_is_refused_with_the_nearest(name, disks, parity, nearest):
    with pytest.raises(ShapeError, match=nearest):
        build_code(name, disks, parity)

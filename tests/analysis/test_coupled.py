"""The SC-LDPCL protographs against Ram and Cassuto."""

import pytest
from pytest import approx

from ldpcfs.codecs import CoupledEnsemble

CLOSE = 5e-4


@pytest.mark.parametrize(
    "degrees, coupling, sub_blocks, local, whole, rate",
    [
        ((3, 6), 1, 3, (0.4297, 0.2, 0.4297), 0.4772, 0.4444),
        ((3, 6), 1, 8, (0.4297, 0.2, 0.4297), 0.4734, 0.4792),
        ((4, 16), 0, 12, (0.1931, 0.1931, 0.1931), 0.1931, 0.75),
        ((4, 16), 1, 12, (0.2036, 0.1568, 0.2036), 0.2119, 0.7448),
        ((4, 16), 2, 12, (0.2000, 0.0667, 0.2142), 0.2316, 0.7396),
        ((4, 16), 3, 12, (0, 0, 0), 0.2469, 0.7344),
    ],
)
def test_thresholds_and_rate(degrees, coupling, sub_blocks, local, whole, rate):
    ensemble = CoupledEnsemble(*degrees, coupling=coupling, sub_blocks=sub_blocks)
    first, inner, last = local
    expected = [first, *[inner] * (sub_blocks - 2), last]
    assert ensemble.local_thresholds() == approx(expected, abs=CLOSE)
    assert ensemble.global_threshold() == approx(whole, abs=CLOSE)
    assert ensemble.rate == approx(rate, abs=1e-4)


def test_the_rates_printed_in_table_1_are_those_of_ten_sub_blocks():
    rates = [CoupledEnsemble(4, 16, coupling=t, sub_blocks=10).rate for t in (1, 2, 3)]
    assert rates == approx([0.7438, 0.7375, 0.7313], abs=1e-4)


def test_semi_global_decoding_trades_a_little_threshold_for_work():
    ensemble = CoupledEnsemble(5, 12, coupling=3, sub_blocks=11)
    assert ensemble.global_threshold() == approx(0.3751, abs=CLOSE)
    assert ensemble.semi_global_threshold(5, 5) == approx(0.3604, abs=CLOSE)
    for steps in range(6):
        assert ensemble.work_saved(5, steps) == approx(1 - (2 * steps * 3.5 + 5) / 55)
    assert ensemble.work_saved(5, 5) == approx(0.27, abs=0.005)


@pytest.mark.parametrize(
    "schedule, helpers, thresholds",
    [
        ("vertical", [2, 4, 6], [0.2641, 0.2793, 0.3108]),
        ("cross", [4, 8, 12], [0.3087, 0.3166, 0.3177]),
        ("diamond", [4, 12, 24, 36, 44, 48], [0.3087, 0.3422, 0.3497, 0.3734, 0.3740, 0.3760]),
    ],
)
def test_table_3(schedule, helpers, thresholds):
    ensemble = CoupledEnsemble(4, 8, grid=7, schedule=schedule)
    steps = range(1, len(helpers) + 1)
    assert [len(ensemble.helpers(24, step)) for step in steps] == helpers
    found = [ensemble.semi_global_threshold(24, step) for step in steps]
    assert found == approx(thresholds, abs=CLOSE)


def test_example_13_comes_closest_to_capacity():
    layouts = [{"memory": 2}, {}, {"memory": 2, "partition": "pairs"}, {"grid": 5}]
    ensembles = [CoupledEnsemble(4, 8, coupling=2, sub_blocks=25, **layout) for layout in layouts]
    assert [e.local_thresholds()[12] for e in ensembles] == approx([0.1429] * 4, abs=CLOSE)
    gaps = [1 - ensemble.rate - ensemble.global_threshold() for ensemble in ensembles]
    assert 0 < gaps[0] < min(gaps[1:])


def test_varying_damage_favours_weak_coupling_alone_and_strong_coupling_with_helpers():
    weak, strong = (CoupledEnsemble(5, 12, coupling=t, sub_blocks=15) for t in (1, 3))
    alone = [ensemble.success(7, 0, 0, 0.4) for ensemble in (weak, strong)]
    exact = [ensemble.local_thresholds()[7] / 0.4 for ensemble in (weak, strong)]
    assert alone == approx(exact, abs=0.04)
    assert alone[1] < alone[0] < weak.success(7, 4, 0, 0.4) < strong.success(7, 4, 0, 0.4)

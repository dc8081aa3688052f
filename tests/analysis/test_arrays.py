"""The 2D LDPC ensembles against Cassuto and Shokrollahi."""

from collections import Counter

import numpy as np
import pytest
from pytest import approx

from ldpcfs.codecs import ArrayEnsemble, MdsEnsemble, ShapeError
from ldpcfs.codecs.analysis import array_sampling


@pytest.mark.parametrize(
    "columns, degrees, thresholds",
    [
        (8, (3, 8), [0.8438, 0.6474, 0.5176, 0.4294, 0.3664]),
        (23, (3, 23), [0.8438, 0.6474, 0.5176, 0.4294, 0.3664]),
        (16, (3, 12), [1, 0.8654, 0.6930, 0.5754]),
        (16, (4, 16), [0.9042, 0.7307, 0.6001, 0.5061]),
    ],
)
def test_thresholds_from_three_failed_columns_up(columns, degrees, thresholds):
    ensemble = ArrayEnsemble(columns, *degrees)
    found = [ensemble.threshold(3 + more) for more in range(len(thresholds))]
    assert found == approx(thresholds, abs=2e-4)
    assert ensemble.rate == approx(1 - degrees[0] / degrees[1])


@pytest.mark.parametrize("cells, checks", [(3, 12), ({2: 0.5, 4: 0.5}, {8: 0.4, 16: 0.6})])
def test_a_drawn_code_has_the_degrees_and_the_threshold_of_its_ensemble(cells, checks):
    ensemble = ArrayEnsemble(16, cells, checks)
    shares = [{d: 1.0} if isinstance(d, int) else d for d in (cells, checks)]
    degrees = array_sampling.draw_degrees(*shares, 1000, 16)
    drawn = array_sampling.draw_array(*degrees, 16, np.random.default_rng(0))
    assert all(len({cell // 1000 for cell in check}) == len(check) for check in drawn)
    uses = Counter(Counter(cell for check in drawn for cell in check).values())
    assert {degree: count / 16000 for degree, count in uses.items()} == approx(shares[0])
    met = Counter(sum(cell < 6000 for cell in check) for check in drawn)
    for degree, share in ensemble.induced_degrees(6).items():
        assert met[degree] / len(drawn) == approx(share, abs=0.025)
    threshold = ensemble.threshold(6)
    assert ensemble.simulate(6, threshold - 0.08, trials=30).array > 0.7
    assert ensemble.simulate(6, threshold + 0.04, trials=30).array == 0


def test_figure_6_the_2d_code_is_never_worse():
    ensemble = ArrayEnsemble(16, 3, 12)
    points = [ensemble.simulate(6, damage, trials=40) for damage in (0.52, 0.54, 0.56, 0.58, 0.6)]
    assert all(point.array >= point.flat for point in points)
    assert points[2].array > points[2].flat + 0.25


def test_the_printed_threshold_of_figure_6_is_that_of_the_1d_code():
    assert ArrayEnsemble(12, 3, 12).threshold(12) * 16 / 6 == approx(0.56, abs=0.002)


def test_rate_bounds_favour_two_dimensions():
    full = ArrayEnsemble(16, 3, 16).rate_bounds(4, 1.0)
    assert (full.array, full.flat) == approx((0.75, 1 - 0.25 / (1 - 0.75**16)))
    ensemble = ArrayEnsemble(16, 3, 12)
    bounds = ensemble.rate_bounds(6, ensemble.threshold(6))
    assert ensemble.rate < bounds.flat < bounds.array


@pytest.mark.parametrize("columns, designed", [(8, 2), (16, 3), (16, 4), (21, 7)])
def test_proposition_5(columns, designed):
    ensemble = MdsEnsemble(columns, designed)
    assert ensemble.rate == approx(1 - designed / columns)
    for failed in range(designed, columns + 1):
        assert ensemble.threshold(failed) == approx((designed - 1) / (failed - 1), abs=1e-4)
    assert ensemble.cell_degrees()[2] == approx(1 / (designed - 1))


def test_theorem_8_series_undoes_the_induced_checks():
    ensemble = MdsEnsemble(16, 4, 14)
    assert (ensemble.rate, ensemble.threshold(4)) == approx((0.75, 1))
    induced = ArrayEnsemble(16, 2, 14).induced_degrees(4)
    rho = sum(d * share * 0.6 ** (d - 1) for d, share in induced.items()) / (14 * 4 / 16)
    series = ensemble.cell_degrees(100)
    assert sum(share * (1 - rho) ** (d - 1) for d, share in series.items()) == approx(0.4)
    with pytest.raises(ShapeError, match="from 14 to 16"):
        MdsEnsemble(16, 4, 13)

"""A small run of the calibration study, and data on which a fit is easily wrong."""

import jax
import numpy as np
import pytest
from scipy import stats

from benchmarks.calibration import outcomes
from jdpp import continuous, learning

KEY = jax.random.key(0)
pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def unit_square():
    with jax.enable_x64(False):
        yield continuous.Box([0, 0], [1, 1])


def test_converged_fits_reach_the_truth_and_poisson_and_their_intervals_cover():
    runs = [
        x
        for data in ("regular", "poisson", "clustered")
        for x in outcomes("gaussian", "square", {data: 6}, eagerly=True)
    ]
    assert all(x.converged and x.shortfall < 0.05 for x in runs)
    hits = [hit for x in runs for hit in x.covered.values()]
    assert stats.binom.cdf(np.sum(hits), len(hits), 0.95) > 0.01


def test_a_count_at_the_existence_bound_varies_less_than_poissons(unit_square):
    points = (np.stack(np.meshgrid(np.arange(6), np.arange(6)), -1).reshape(-1, 2) + 0.5) / 6
    fit = learning.fit_stationary(KEY, points, unit_square, family="gaussian")
    assert 3 < learning.standard_errors(fit, points, unit_square)["intensity"] < 6


def test_the_spline_reaches_poisson_on_clusters():
    assert all(x.converged and x.shortfall < 0.05 for x in outcomes("spline", "square", {"clustered": 1}, eagerly=True))


@pytest.mark.parametrize(("width", "count"), [(0.03, 4), (0.02, 6)])
def test_a_narrow_road_gets_its_coefficient(unit_square, width, count):
    rng = np.random.default_rng(0)
    off, on = rng.uniform(size=(2, 6, 30, 2))
    off[..., 0] = (0.5 + width / 2 + (1 - width) * off[..., 0]) % 1
    on[..., 0] = 0.5 + width * (on[..., 0] - 0.5)
    patterns = list(np.concatenate([off, on[:, :count]], axis=1))
    fit = learning.fit_inhomogeneous(KEY, patterns, unit_square, covariates=lambda p: abs(p[0] - 0.5) <= width / 2)
    assert fit.converged is True
    assert abs(fit.model.coefficients[0] - np.log(count / width / (30 / (1 - width)))) < 0.05
    # What the fit maximised is the model's likelihood only if its lattice was made for the right peak.
    assert abs(fit.history[-1] + np.mean(fit.model.log_prob(patterns))) < 0.05


def test_the_nonparametric_fit_keeps_the_trend_of_one_pattern():
    # The quantiles of the density exp(3 x) / 6.36, which rises elevenfold from 0.1 to 0.9.
    points = np.log1p(np.expm1(3) * np.random.default_rng(0).uniform(size=40)) / 3
    model = learning.fit_continuous(KEY, points, continuous.Box(0, 1)).model
    left, right = model.intensity(np.array([[0.1], [0.9]]))
    assert right > 2 * left

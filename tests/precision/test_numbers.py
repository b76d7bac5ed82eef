"""Scores, coordinates, graph weights and values keep their digits, whatever else in a call is traced or barred."""

import jax
import numpy as np
import pytest

import jdpp
from jdpp import graphs
from jdpp.kernels import Gaussian

pytestmark = pytest.mark.tiny
KEY = jax.random.key(0)
TIMES = 1.7e9 + np.sort(np.random.default_rng(0).uniform(0, 600, 60))
ROWS = np.random.default_rng(0).normal(size=(60, 8))
TRIANGLE = [[0, 1], [1, 2], [2, 0]]


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def test_far_points_under_a_traced_length_scale():
    found = jax.jit(lambda length: jdpp.log_normalizer(jdpp.LEnsemble(jdpp.Gram(Gaussian(length), TIMES))))(20.0)
    exact = np.linalg.slogdet(np.eye(60) + np.exp(-((TIMES[:, None] - TIMES) ** 2) / 800))[1]
    assert found == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("junk", [np.nan, pytest.param(1e300, marks=pytest.mark.slow)])
def test_far_points_beside_a_barred_row(junk):
    points, allowed = np.append(TIMES, junk), np.arange(61) < 60
    expected = jdpp.select(TIMES, 8, kernel=Gaussian(20.0)).tolist()
    assert jdpp.select(points, 8, kernel=Gaussian(20.0), allowed=allowed).tolist() == expected
    if np.isnan(junk):
        found = jax.jit(lambda mask: jdpp.select(points, 8, kernel=Gaussian(20.0), allowed=mask))(allowed)
        assert found.tolist() == expected


@pytest.mark.parametrize("diversity", [0.0, 0.3])
def test_known_scores_and_features_beside_a_traced_mask(diversity):
    allowed = np.arange(60) % 3 == 0
    options = {"scores": np.where(allowed, TIMES, np.where(np.arange(60) % 2, 5.0, np.nan)), "diversity": diversity}
    found = jax.jit(lambda mask: jdpp.select(1e-60 * ROWS, 5, allowed=mask, **options))(allowed)
    assert found.tolist() == jdpp.select(ROWS, 5, allowed=allowed, **options).tolist()


@pytest.mark.parametrize("scale", [1e-38, 1e-200, 1e200])
def test_graph_weights_at_any_scale(scale):
    weights = scale * np.array([2.0, 2.0, 1.0])
    found = np.mean(graphs.sample_tree(KEY, TRIANGLE, 3, weights, shape=4000).mask, axis=0)
    np.testing.assert_allclose(found, [0.75, 0.75, 0.5], atol=0.03)
    laplacian = np.array([[3, -2, -1], [-2, 4, -2], [-1, -2, 3]])
    roots = np.mean(graphs.sample_forest_roots(KEY, TRIANGLE, 3, scale, weights, shape=4000).mask, axis=0)
    np.testing.assert_allclose(roots, np.diag(np.linalg.inv(np.eye(3) + laplacian)), atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-38, 1e-200, 1e200])
def test_graph_processes_at_any_scale(scale):
    tree = graphs.spanning_tree(TRIANGLE, 3, scale * np.array([2.0, 2.0, 1.0]))
    np.testing.assert_allclose(jdpp.inclusion_probabilities(tree), [0.75, 0.75, 0.5], rtol=1e-5)
    assert jdpp.log_normalizer(tree) == pytest.approx(np.log(8) + 2 * np.log(scale), rel=1e-6)
    roots = graphs.forest_roots(scale * np.array([[1.0, -1.0], [-1.0, 1.0]]), scale)
    np.testing.assert_allclose(jdpp.inclusion_probabilities(roots), 2 / 3, rtol=1e-5)


def test_an_outlier_hangs_on_by_its_own_weights():
    edges, weights = [*TRIANGLE, [0, 3], [1, 3]], np.array([1, 1, 1, 3e-120, 1e-120])
    found = np.mean(graphs.sample_tree(KEY, edges, 4, weights, shape=4000).mask, axis=0)
    np.testing.assert_allclose(found, [2 / 3, 2 / 3, 2 / 3, 0.75, 0.25], atol=0.03)


def spread_of_the_total(K, values):
    """Sen, Yates and Grundy's form for a projection, in which nothing cancels."""
    terms = values / np.diag(K)
    return np.sum(K**2 * (terms[:, None] - terms) ** 2) / 2


X = np.sort(np.random.default_rng(0).uniform(size=100))
Q = np.linalg.qr(np.cos(np.pi * np.outer(X, np.arange(10))))[0]
FORMS = {
    "dense": lambda: jdpp.Marginal(Q @ Q.T),
    "factor": lambda: jdpp.Marginal(jdpp.LowRank(Q)),
    "spectral": lambda: jdpp.to_spectral(jdpp.Projection(Q)),
    "projection": lambda: jdpp.Projection(Q),
}


@pytest.mark.parametrize(
    "form", ["factor", *(pytest.param(name, marks=pytest.mark.slow) for name in FORMS if name != "factor")]
)
def test_the_variance_does_not_cancel_beside_a_large_mean(form):
    values = np.sum(Q**2, axis=1) * (1000 + np.sin(3 * X))
    for variance in (jdpp.estimation.variance, jax.jit(jdpp.estimation.variance)):
        assert variance(FORMS[form](), values) == pytest.approx(spread_of_the_total(Q @ Q.T, values), rel=0.02)


@pytest.mark.slow
def test_values_with_an_offset_that_fills_float32():
    noise = np.random.default_rng(1).normal(size=64)
    for dpp in (jdpp.estimation.design(np.full(64, 0.25)), jdpp.FixedSize(jdpp.LEnsemble(np.eye(64)), 16)):
        assert jdpp.estimation.variance(dpp, 1.7e9 + noise) == pytest.approx(
            float(jdpp.estimation.variance(dpp, noise)), rel=1e-3
        )


@pytest.mark.slow
@pytest.mark.parametrize("form", ["dense", "factor", "projection"])
def test_a_law_of_fixed_size_through_the_ends_of_the_range(form):
    def probabilities(F):
        if form == "projection":
            return jdpp.inclusion_probabilities(jdpp.Projection(F))
        return jdpp.inclusion_probabilities(
            jdpp.FixedSize(jdpp.LEnsemble(F @ F.T if form == "dense" else jdpp.LowRank(F)), 2)
        )

    F = ROWS[:8, :4] * [1, 1, 0.5, 0.3]
    for power in (*np.arange(-24, -16, 0.5), *np.arange(17, 21, 0.5), -38, 38):
        np.testing.assert_allclose(probabilities(10.0**power * F), probabilities(F), atol=2e-3, err_msg=str(power))

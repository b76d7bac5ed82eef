import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from jdpp import PrecisionError
from jdpp.continuous import (
    Box,
    FiniteRank,
    Polygon,
    correlation_estimate,
    fredholm_estimate,
    log_prob,
    points_needed,
    prepare,
    sample,
)
from tests.continuous import reference

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)
LANDMARKS, FACTOR = RANDOM.uniform(0, 2, (12, 1)), RANDOM.normal(size=(12, 6))
POINTS = np.array([[0.1], [0.5], [0.6], [0.9]])
RULE = reference.box_rule(0, 2, 120)


def features(x, landmarks=LANDMARKS, bandwidth=0.15):
    return np.exp(-(cdist(x, landmarks) ** 2) / (2 * bandwidth**2)) @ FACTOR


def correlation(features=features, rule=RULE, gamma=1):
    rows = features(np.asarray(rule[0])) * np.sqrt(np.asarray(rule[1]))[:, None]
    middle = np.linalg.inv(rows.T @ rows + gamma * np.eye(6))
    return lambda x, y: features(x) @ middle @ features(y).T


@pytest.fixture(scope="module")
def model():
    return FiniteRank(Box(0, 2), 0.15, LANDMARKS, FACTOR)


def test_kernels_match_dense_quadrature(model):
    K = correlation()(POINTS, POINTS)
    np.testing.assert_allclose(model.likelihood_kernel(POINTS, POINTS), features(POINTS) @ features(POINTS).T)
    np.testing.assert_allclose(model.correlation_kernel(POINTS, POINTS), K, atol=1e-8)
    np.testing.assert_allclose(model.intensity(POINTS + 2), 0)
    expected = 1 - K**2 / np.outer(np.diag(K), np.diag(K))
    np.testing.assert_allclose(model.pair_correlation(POINTS, POINTS), expected, atol=1e-8)
    scaled = correlation(gamma=3)
    np.testing.assert_allclose(model.correlation_kernel(POINTS, POINTS, gamma=3), scaled(POINTS, POINTS), atol=1e-8)
    np.testing.assert_allclose(model.effective_dimension(3), np.trace(reference.operator(scaled, RULE)))


def test_log_prob_in_its_own_window_and_in_a_smaller_one(model):
    patterns = [POINTS, POINTS[:0], np.linspace(0, 1, 7)[:, None]]
    for window, rule in [(None, RULE), (Box(0, 2), RULE), (Box(0, 1), reference.box_rule(0, 1, 60))]:
        expected = [reference.log_prob(correlation(), rule, x) for x in patterns[:2]]
        np.testing.assert_allclose(log_prob(model, patterns, window), [*expected, -np.inf], rtol=1e-6)
        np.testing.assert_allclose(model.expected_size(window), np.trace(reference.operator(correlation(), rule)))
    with pytest.raises(ValueError, match="knows nothing about"):
        log_prob(model, POINTS, Box(0, 3))
    traced = jax.jit(log_prob)
    np.testing.assert_allclose(traced(model, POINTS, Box(0, 2)), reference.log_prob(correlation(), RULE, POINTS))
    assert np.isnan(traced(model, POINTS, Box(0, 1)))


@pytest.mark.exactness
def test_draws_follow_the_model_under_jit_and_vmap_in_float32():
    model = FiniteRank(Box(0, 2), 0.15, LANDMARKS.astype(np.float32), FACTOR.astype(np.float32))
    draws = jax.jit(jax.vmap(sample, (0, None)))(jax.random.split(KEY, 10_000), model).check()
    assert draws.points.dtype == np.float32
    for low, high in [(0, 2), (0, 0.2), (0.7, 1.1), (1.2, 2)]:
        counts = reference.count_in(draws, low, high)
        reference.assert_counts_follow(counts, correlation(), reference.box_rule(low, high, 60))


@pytest.mark.exactness
@pytest.mark.slow
def test_draws_on_a_polygon():
    wedge, landmarks = (
        Polygon([[0, 0], [2, 0], [2, 2], [1, 1], [0, 2]]),
        np.hstack([LANDMARKS, LANDMARKS[::-1] ** 2 / 2]),
    )
    sampler = prepare(FiniteRank(wedge, 0.3, landmarks, FACTOR))
    draws = sample(KEY, sampler, shape=5000)
    kernel = correlation(lambda x: features(x, landmarks, 0.3), wedge.quadrature(0.1))
    reference.assert_counts_follow(draws.size, kernel, wedge.quadrature(0.2))
    counts = reference.count_in(draws, [1, 0], [2, 1])
    reference.assert_counts_follow(counts, kernel, reference.box_rule([1, 0], [2, 1], 12))
    assert np.all(wedge.contains(draws.points) | ~draws.mask)
    with pytest.raises(PrecisionError, match="headroom"):
        sample(KEY, sampler._replace(_headroom=sampler._headroom / 4), shape=5000)


@pytest.mark.slow
def test_theorem_1_bounds_the_fredholm_estimate(model):
    keys = jax.random.split(KEY, 200)
    estimates, bounds = jax.vmap(lambda key: fredholm_estimate(key, model, 500))(keys)
    exact = -np.linalg.slogdet(np.eye(120) - reference.operator(correlation(), RULE))[1]
    np.testing.assert_allclose(model.log_normalizer(), exact)
    assert np.all(np.abs(estimates - exact) < bounds) and abs(estimates.mean() - exact) < 0.05

    gaussian = reference.radial_kernel(lambda r: np.exp(-(r**2) / 0.045))
    largest = np.linalg.eigvalsh(reference.operator(gaussian, RULE) / 2)[-1]
    beta = np.log(2 / (largest * 0.05))
    A = 2 * FACTOR.T @ gaussian(LANDMARKS, LANDMARKS) @ FACTOR
    deviation = 4 * beta / 1500 + np.sqrt(2 * largest * beta / 500)
    np.testing.assert_allclose(bounds, np.linalg.slogdet(np.eye(6) + deviation * A)[1])


@pytest.mark.slow
def test_theorem_6_bounds_the_correlation_estimate(model):
    count = points_needed(model, accuracy=0.3, gamma=2)
    spectrum = np.linalg.eigvalsh(reference.operator(correlation(gamma=2), RULE))
    norm = np.linalg.eigvalsh(2 * FACTOR.T @ features(LANDMARKS))[-1]
    assert count == np.ceil(8 * norm / (2 * 0.3**2) * np.log(4 * spectrum.sum() / (0.05 * spectrum[-1])))

    estimate = correlation_estimate(KEY, model, count, gamma=2)
    x = np.linspace(0.1, 1.9, 6)[:, None]
    ratios = np.linalg.eigvals(np.linalg.solve(correlation(gamma=2)(x, x), estimate(x, x))).real
    assert 1 / 1.3 < ratios.min() < ratios.max() < 1 / 0.7
    # Algorithm 2 is the same formula under the sample's own quadrature rule.
    rule = (model.window.uniform(KEY, count), np.full(count, 2 / count))
    np.testing.assert_allclose(estimate(x, x), correlation(rule=rule, gamma=2)(x, x), atol=1e-8)
    np.testing.assert_allclose(estimate.intensity(x), np.diag(estimate(x, x)))

import functools

import jax
import numpy as np
import optax
import pytest
from scipy.spatial.distance import cdist

from jdpp import LimitError, PrecisionError
from jdpp.continuous import Box, Polygon, log_prob
from jdpp.learning import DivergenceError, fit_continuous
from jdpp.learning._continuous import selection, solvers
from tests.continuous import reference

KEY = jax.random.key(0)
LINE = Box(0, 1)
PATTERN = np.array([[0.05], [0.2], [0.3], [0.55], [0.6], [0.9]])
GRAM = np.exp(-(cdist(PATTERN, PATTERN) ** 2) / (2 * 0.1**2))
fit = functools.partial(fit_continuous, KEY, bandwidth=0.1, penalty=0.1)


def spread(count, seed):
    """Jittered lattices of up to 6 points, all in the left half of the line."""
    random = np.random.default_rng(seed)
    sizes = [6, 0, *random.integers(3, 6, count - 2)]
    return [(np.arange(size) + random.uniform(0.1, 0.9, size)) / (2 * max(size, 1)) for size in sizes]


def matrix_function(function, matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(values) @ vectors.T


@pytest.mark.parametrize("method", ["closed_form", "picard", "lbfgs"])
def test_every_method_reaches_proposition_12(method):
    exact = matrix_function(lambda k: (np.sqrt(36 + 24 * k / 0.1) - 6) / 2, GRAM)
    rule = None if method == "closed_form" else PATTERN
    model, history, converged = fit(PATTERN, LINE, method=method, quadrature=rule, tolerance=1e-14)
    assert converged
    np.testing.assert_allclose(model.likelihood_kernel(PATTERN, PATTERN), exact, atol=1e-5)
    optimum = np.linalg.slogdet(np.linalg.inv(exact) + np.eye(6) / 6)[1] + 0.1 * np.trace(np.linalg.solve(GRAM, exact))
    np.testing.assert_allclose(history[-1], optimum)


def test_lbfgs_reaches_proposition_12_from_a_random_start(monkeypatch):
    # Its own start is built on proposition 12, so on this problem it has nothing left to do.
    start = solvers._start
    noise = np.random.default_rng(0).normal(size=(6, 6))
    monkeypatch.setattr(solvers, "_start", lambda *arguments: (start(*arguments)[0], jax.device_put(noise)))
    model, history, _ = fit(PATTERN, LINE, quadrature=PATTERN, tolerance=1e-14)
    assert history[0] > history[-1] + 1
    np.testing.assert_allclose(model.eigenvalues, fit(PATTERN, LINE, method="closed_form").model.eigenvalues, rtol=1e-5)


@pytest.mark.slow
def test_propositions_13_and_14_give_the_limits_in_the_penalty():
    small, large = (fit(PATTERN, LINE, method="closed_form", penalty=penalty).model for penalty in (1e-12, 1e6))
    expected = np.sqrt(6e12) * matrix_function(np.sqrt, GRAM)
    np.testing.assert_allclose(small.likelihood_kernel(PATTERN, PATTERN), expected, atol=1e-5 * expected.max())
    np.testing.assert_allclose(small.expected_size(), 6, rtol=1e-4)
    np.testing.assert_allclose(1e6 * large.likelihood_kernel(PATTERN, PATTERN), GRAM, atol=1e-5)


def test_picard_is_equation_14():
    nodes = np.array([[0.0], [0.42], [0.75]])
    everything, patterns = np.vstack([PATTERN, nodes]), [[0, 2, 3, 5], [1, 4]]
    R = np.linalg.cholesky(np.exp(-(cdist(everything, everything) ** 2) / 0.02)).T
    B = np.eye(9)
    for _ in range(3):
        X, delta = R.T @ B @ R, np.zeros((9, 9))
        for own in patterns:
            delta[np.ix_(own, own)] = np.linalg.inv(X[np.ix_(own, own)]) / 2
        delta[6:, 6:] = -np.linalg.inv(X[6:, 6:] + 3 * np.eye(3))
        B = matrix_function(lambda q: (np.sqrt(1 + 0.4 * q) - 1) / 0.2, B + B @ R @ delta @ R.T @ B)
    result = fit([PATTERN[own] for own in patterns], LINE, method="picard", quadrature=nodes, max_steps=3)
    assert not result.converged and len(result.history) == 4
    np.testing.assert_allclose(result.model.likelihood_kernel(everything, everything), R.T @ B @ R, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_picard_never_raises_the_objective_and_lbfgs_ends_lower(seed):
    picard = fit(spread(8, seed), LINE, method="picard", max_steps=60)
    assert np.all(np.diff(picard.history) <= 0)
    lbfgs = fit(spread(8, seed), LINE, tolerance=1e-9)
    # After k steps Picard still pays about 1 / k for each of the 64 directions that the optimum leaves out.
    assert lbfgs.converged and 0 < picard.history[-1] - lbfgs.history[-1] < 64 / 60


def test_the_penalty_is_what_the_expected_size_lacks():
    patterns = spread(8, 0)
    model, history, _ = fit(patterns, LINE, tolerance=1e-12)
    penalty = history[-1] + log_prob(model, patterns).mean()
    np.testing.assert_allclose(model.expected_size() + penalty, np.mean(list(map(len, patterns))), rtol=1e-5)


@pytest.mark.slow
def test_units_position_and_rule_do_not_matter():
    patterns, x = spread(8, 0), np.linspace(0, 1, 9)
    expected = fit(patterns, LINE, tolerance=1e-12).model.intensity(x)
    far = fit([1e6 + 1e3 * points for points in patterns], Box(1e6, 1e6 + 1e3), bandwidth=100, tolerance=1e-12)
    np.testing.assert_allclose(1e3 * far.model.intensity(1e6 + 1e3 * x), expected, atol=1e-3)
    own = fit(patterns, LINE, quadrature=reference.box_rule(0, 1, 40), max_landmarks=64, tolerance=1e-12)
    np.testing.assert_allclose(own.model.intensity(x), expected, atol=1e-3)
    uniform = fit(patterns, LINE, quadrature="uniform", num_points=20_000, max_landmarks=64)
    np.testing.assert_allclose(uniform.model.intensity(x), expected, atol=0.1)


@pytest.mark.slow
def test_auto_beats_poisson_and_matches_the_size():
    train, test = spread(8, 0), spread(8, 1)
    model = fit_continuous(KEY, train, LINE).model
    size = np.mean(list(map(len, train)))
    np.testing.assert_allclose(model.expected_size(), size, rtol=1e-4)
    assert log_prob(model, test).mean() > np.mean(list(map(len, test))) * np.log(size) - size + 2
    assert np.isfinite(log_prob(model, np.linspace(0, 1, 7)))
    settings = {name: float(getattr(model, name)) for name in ("bandwidth", "penalty", "shrinkage")}
    np.testing.assert_allclose(fit(train, LINE, **settings).model.eigenvalues, model.eigenvalues)


@pytest.mark.slow
def test_auto_with_one_pattern_on_a_polygon_in_float32():
    with jax.enable_x64(False):
        triangle, points = Polygon([[0, 0], [9, 0], [0, 9]]), [[1, 1], [4, 1], [1, 4], [4, 4], [7, 1], [1, 7]]
        model = fit_continuous(KEY, points, triangle).model
        assert model.eigenvalues.dtype == np.float32
        np.testing.assert_allclose([model.bandwidth, model.expected_size()], [0.6 * 3, 6], rtol=1e-3)


@pytest.mark.parametrize(
    ("peak", "usable", "expected"), [(2, (-9, 9), 2), (-3, (-9, 9), -3), (0, (2, 9), 2), (0, (-9, -2), -2)]
)
def test_the_search_climbs_to_the_best_usable_bandwidth(peak, usable, expected):
    def evaluate(bandwidth):
        step = round(np.log(bandwidth) / np.log(1.35))
        if not usable[0] <= step <= usable[1]:
            raise LimitError() if step < usable[0] else PrecisionError()
        return selection.Choice(-5 * abs(step - peak), bandwidth, 1, None)

    np.testing.assert_allclose(selection.best_bandwidth(1.0, evaluate, True).bandwidth, 1.35**expected)


def test_divergence_is_an_error():
    with pytest.raises(DivergenceError, match="fit_continuous diverged"):
        fit(PATTERN, LINE, quadrature=PATTERN, optimizer=optax.sgd(1e30))


@pytest.mark.parametrize(
    ("patterns", "options", "error", "message"),
    [
        (PATTERN[[0, 1, 2, 3, 4, 1]], {}, ValueError, "Points 1 and 5 are duplicates"),
        (PATTERN + 0.2, {}, ValueError, "Point 5, .* is outside the window"),
        ([[], []], {}, ValueError, "at least one point"),
        (PATTERN, {"bandwidth": 50, "method": "closed_form"}, PrecisionError, "Lower the bandwidth"),
        (PATTERN, {"bandwidth": 1e-4}, LimitError, "max_landmarks"),
        (PATTERN, {"penalty": 0}, ValueError, "penalty must be positive"),
        (PATTERN, {"rank": 5}, ValueError, "a pattern has 6 points"),
        (PATTERN, {"method": "newton"}, ValueError, "method must be"),
        (PATTERN, {"quadrature": PATTERN + 0.2}, ValueError, "quadrature point"),
        ([PATTERN, PATTERN], {"method": "closed_form"}, ValueError, "single pattern"),
    ],
)
def test_bad_input_is_named(patterns, options, error, message):
    with pytest.raises(error, match=message):
        fit(patterns, LINE, **options)


def test_a_problem_that_needs_float64_says_so():
    options = {"bandwidth": 0.7, "method": "closed_form"}
    assert fit(PATTERN, LINE, **options).model.rank == 6
    with pytest.raises(PrecisionError, match="float64"):
        fit(PATTERN.astype(np.float32), LINE, **options)

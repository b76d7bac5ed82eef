"""The nonparametric fit with the Laplace kernel, a Sobolev one and a plain function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jdpp
from jdpp import continuous, kernels
from jdpp.learning import fit_continuous
from tests.continuous import reference

KEY, LINE = jax.random.key(0), continuous.Box(0.0, 1.0)
POINTS = np.array([[0.05], [0.2], [0.3], [0.45], [0.7], [0.9]])
pytestmark = pytest.mark.slow


def sobolev(x, y):
    return 1 + jnp.minimum(x, y)[0]


KERNELS = {
    "Laplace": (kernels.Exponential(2.0, 3.0), lambda x, y: 3 * np.exp(-cdist(x, y) / 0.2)),
    "Sobolev": (sobolev, lambda x, y: 1 + np.minimum(x, y.T) / 0.1),
}


@pytest.mark.parametrize("name", KERNELS)
def test_proposition_12_holds_for_any_kernel(name):
    (kernel, gram), n = KERNELS[name], len(POINTS)
    values, vectors = np.linalg.eigh(gram(POINTS, POINTS))
    expected = (vectors * (np.sqrt(n**2 + 4 * n * values / 0.01) - n) / 2) @ vectors.T
    options = {"bandwidth": 0.1, "penalty": 0.01, "kernel": kernel, "quadrature": POINTS, "tolerance": 1e-10}
    model = fit_continuous(KEY, POINTS, LINE, **options).model
    np.testing.assert_allclose(model.likelihood_kernel(POINTS, POINTS), expected, rtol=1e-3, atol=1e-3)


@pytest.mark.exactness
def test_a_laplace_fit_is_normalised_drawn_from_and_saved(tmp_path):
    with jax.enable_x64(False):
        line = continuous.Box(0, 1)
        patterns = continuous.sample(KEY, continuous.Gaussian(6, 0.08, dim=1), line, shape=12)
        model = fit_continuous(KEY, patterns, line, kernel=kernels.Exponential()).model
        jdpp.save(tmp_path / "model", model)
        draws = continuous.sample(KEY, jdpp.load(tmp_path / "model"), shape=10_000)
        rule, half = reference.panel_rule([0], [1], 1e-3), reference.panel_rule([0], [0.4], 1e-3)
        L = np.asarray(reference.operator(model.likelihood_kernel, rule), float)
        assert abs(np.linalg.slogdet(np.eye(len(L)) + L)[1] - model.log_normalizer()) < 0.01
        np.testing.assert_allclose(model.expected_size(), patterns.size.mean(), rtol=0.01)
        reference.assert_counts_follow(reference.count_in(draws, 0, 0.4), model.correlation_kernel, half)
        inner = continuous.Box(0, 0.4)
        np.testing.assert_allclose(model.expected_size(inner), half[1] @ model.intensity(half[0]), rtol=2e-3)


def test_the_penalty_of_theorem_4():
    kernel, gram = KERNELS["Laplace"]
    largest = np.linalg.eigvalsh(reference.operator(gram, reference.box_rule(0, 1, 400)))[-1]
    beta = np.log(2 * 3 / (largest * 0.05))
    model = fit_continuous(KEY, POINTS, LINE, bandwidth=0.1, penalty="theory", num_points=200, kernel=kernel).model
    np.testing.assert_allclose(model.penalty, 2 * (4 * 3 * beta / 600 + np.sqrt(6 * largest * beta / 200)), rtol=1e-3)
    estimate, bound = continuous.fredholm_estimate(KEY, model)
    assert abs(estimate - model.log_normalizer()) < bound


def test_bad_kernels_and_settings_are_named():
    with pytest.raises(jdpp.InvalidKernelError, match="positive definite"):
        fit_continuous(KEY, POINTS, LINE, bandwidth=0.1, penalty=0.1, kernel=lambda x, y: abs(x - y))
    with pytest.raises(TypeError, match="function of two points"):
        fit_continuous(KEY, POINTS, LINE, kernel="laplace")
    with pytest.raises(ValueError, match="needs a number as the bandwidth"):
        fit_continuous(KEY, POINTS, LINE, penalty="theory")

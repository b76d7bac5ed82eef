"""Models whose shape parameter or factor is traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jdpp import kernels
from jdpp.continuous import Bessel, Box, Cauchy, FiniteRank, Matern, log_prob
from tests.continuous import reference

SHAPES = np.array([0.05, 0.5, 1.0, 2.2, 30.0])
DISTANCES = np.array([0, 1e-3, 0.1, 1, 3, 20])


def test_a_traced_smoothness_gives_the_bessel_function_and_its_derivative(dtype):
    def exact(nu):
        return np.where(DISTANCES > 0, reference.matern_shape(nu, (2 * nu) ** 0.5 * (DISTANCES + (DISTANCES == 0))), 1)

    def values(nu):
        return jax.vmap(lambda r: kernels.Matern(nu)(0 * r[None], r[None]))(DISTANCES.astype(dtype))

    found, slopes = jax.jit(jax.vmap(lambda nu: jax.jvp(values, (nu,), (1 + 0 * nu,))))(SHAPES.astype(dtype))
    np.testing.assert_allclose(found, list(map(exact, SHAPES)), atol=2e-6 if dtype is np.float32 else 1e-9)
    np.testing.assert_allclose(slopes, [(exact(nu + 1e-5) - exact(nu - 1e-5)) / 2e-5 for nu in SHAPES], atol=1e-4)


def test_a_traced_order_gives_the_bessel_function():
    sigmas, z = np.array([0, 0.3, 2.5, 30]), np.array([0.01, 1, 5, 25, 60])
    found = jax.vmap(lambda sigma: Bessel(1e-3, 1.0, sigma).correlation_kernel([0.0, 0], np.c_[z, 0 * z]))(sigmas)
    order = sigmas[:, None] / 2 + 1
    argument = 2 * order**0.5 * z
    np.testing.assert_allclose(
        found * 1e3, special.gamma(order + 1) * (2 / argument) ** order * special.jv(order, argument), atol=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize("family", [Matern, Cauchy, Bessel])
def test_the_likelihood_has_a_slope_in_the_shape(family):
    points, window = np.array([0.0, 0.2, 0.25, 0.6, 0.95]), Box(0, 1)

    def value(shape):
        return log_prob(family(4.0, 0.04, shape, dim=1), points, window)

    with jax.enable_x64(False):
        found, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(jnp.array([2.0, -1.0]))
    below, above = value(1.5), value(2.5)
    np.testing.assert_allclose(found[0], value(2.0), atol=0.005)
    np.testing.assert_allclose(slopes[0], above - below, rtol=0.15)
    assert np.isnan(found[1])


@pytest.mark.slow
def test_a_finite_rank_model_is_differentiable_where_its_eigenvalues_repeat():
    landmarks, points = np.indices((2, 2)).reshape(2, -1).T / 2 + 0.25, np.array([[0.2, 0.3], [0.8, 0.5]])
    window, direction = Box([0, 0], [1, 1]), np.random.default_rng(0).normal(size=(4, 4))

    def results(v):
        model = FiniteRank(window, 0.2 + v[1] / 10, landmarks, 3 * np.eye(4) + v[0] * direction)
        kernel = model.correlation_kernel(points[0], points[1], gamma=2.0)
        return jnp.stack([log_prob(model, points), model.intensity(points[0]), model.expected_size(), kernel])

    expected = [(results(step) - results(-step)) / 2e-4 for step in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.jacrev(results))(np.zeros(2)).T, expected, atol=1e-5)
    np.testing.assert_allclose(jax.jit(results)(np.zeros(2)), results(np.zeros(2)), rtol=1e-7)
    assert np.isnan(jax.jit(results)(np.array([0, -1.5]))).all()

"""Second derivatives on a grid, whose eigenvalues repeat, against sums over all subsets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdpp
from tests.reference import all_masks

pytestmark = pytest.mark.tiny
GRID = np.stack(np.meshgrid([0, 0.5], [0, 0.5]), -1).reshape(-1, 2)
MASKS, ONES = all_masks(4), np.ones((4, 1))
START = np.log([0.4, 0.4])


def kernel(t):
    return jnp.exp(-jnp.sum((GRID[:, None] - GRID[None]) ** 2 / jnp.exp(2 * t)[None, None], axis=-1) / 2)


def minors(L):
    return jax.vmap(lambda mask: jnp.linalg.det(jnp.where(jnp.outer(mask, mask), L, jnp.eye(4))))(MASKS)


def pair_weights(form, L):
    """The weights of the six pairs, [0, 1] first."""
    i, j = np.triu_indices(4, 1)
    return L[i, i] + L[j, j] - 2 * L[i, j] if form == "extended" else L[i, i] * L[j, j] - L[i, j] * L[j, i]


FORMS = {
    "lazy": lambda t: jdpp.LEnsemble(jdpp.Gram(jdpp.kernels.Gaussian(jnp.exp(t)), GRID)),
    "low rank": lambda t: jdpp.LEnsemble(jdpp.LowRank(jnp.linalg.cholesky(kernel(t)))),
    "marginal": lambda t: jdpp.Marginal(jnp.linalg.solve(jnp.eye(4) + kernel(t), kernel(t))),
    "extended": lambda t: jdpp.Extended(kernel(t), ONES),
    "nonsymmetric": lambda t: jdpp.LEnsemble(kernel(t), hermitian=False),
}


def assert_same_hessian(function, reference):
    np.testing.assert_allclose(jax.jit(jax.hessian(function))(START), jax.jit(jax.hessian(reference))(START), atol=1e-9)


@pytest.mark.parametrize("form", ["lazy", *(pytest.param(form, marks=pytest.mark.slow) for form in list(FORMS)[1:])])
def test_fixed_size_log_prob(form):
    def reference(t):
        weights = pair_weights(form, kernel(t))
        return jnp.log(weights[0] / weights.sum())

    assert_same_hessian(lambda t: jdpp.log_prob(jdpp.FixedSize(FORMS[form](t), 2), [0, 1]), reference)


@pytest.mark.slow
def test_generating_function():
    def reference(t):
        return jnp.linalg.det(jnp.eye(4) + kernel(t) / 2) / jnp.linalg.det(jnp.eye(4) + kernel(t))

    assert_same_hessian(lambda t: jdpp.generating_function(jdpp.LEnsemble(kernel(t)), 0.5), reference)


@pytest.mark.slow
def test_rescale():
    def reference(t):
        weights, sizes, tilt = minors(kernel(t)), MASKS.sum(1), 0.0
        for _ in range(8):
            law = weights * jnp.exp(tilt * sizes) / (weights @ jnp.exp(tilt * sizes))
            tilt -= (law @ sizes - 1.5) / (law @ sizes**2 - (law @ sizes) ** 2)
        return jnp.exp(tilt)

    assert_same_hessian(lambda t: jdpp.rescale(jdpp.LEnsemble(kernel(t)), 1.5).L[0, 0], reference)


@pytest.mark.slow
def test_a_second_derivative_that_needs_eigenvectors_is_nan_and_not_wrong():
    assert np.isnan(jax.jit(jax.hessian(lambda t: jdpp.size_distribution(jdpp.LEnsemble(kernel(t)))[2]))(START)).all()

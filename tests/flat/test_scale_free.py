"""Polyharmonic processes, limits of pencils, conditional densities and interpolation."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator

import jdpp
from jdpp import flat, kernels
from tests.flat.exact import law_of
from tests.reference import extended_law, given_size, l_ensemble_law

pytestmark = pytest.mark.tiny

RNG = np.random.default_rng(0)
POINTS, QUERIES = RNG.normal(size=(2, 7, 2))
DISTANCES = np.linalg.norm(POINTS[:, None] - POINTS, axis=2)


@pytest.mark.parametrize("beta", [0.5, 1, 2.5, 3])
def test_polyharmonic_is_equation_28(beta):
    order = math.ceil(beta / 2)
    law = extended_law(0.3 * (-1) ** order * DISTANCES**beta, np.c_[np.ones(7), POINTS][:, : 2 * order - 1])
    np.testing.assert_allclose(law_of(flat.polyharmonic(POINTS, beta, gamma=0.3)), law, atol=1e-12)
    if beta == 3:
        np.testing.assert_allclose(law_of(flat.polyharmonic(POINTS, beta, size=5)), given_size(law, 5), atol=1e-12)


def test_polyharmonic_by_expected_size_has_no_scale():
    first, second = (law_of(flat.polyharmonic(x, 3, expected_size=4.5)) for x in (POINTS, 1e-6 * POINTS[:, ::-1]))
    np.testing.assert_allclose(first, second, atol=1e-12)
    np.testing.assert_allclose(first @ np.bitwise_count(np.arange(2**7)), 4.5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"beta": 2}, "not an even integer"),
        ({"beta": -1}, "must be positive"),
        ({"beta": 3, "gamma": -1}, "gamma must be positive"),
        ({"beta": 3, "size": 2}, "at least 3 items"),
        ({"beta": 3, "expected_size": 2.0}, "strictly between 3"),
        ({"beta": 3, "gamma": 1, "size": 4}, "only one"),
    ],
)
def test_polyharmonic_refuses(options, cause):
    with pytest.raises(ValueError, match=cause):
        flat.polyharmonic(POINTS, **options)


def test_pencil_limits():
    A = np.exp(-DISTANCES)
    L = 1e-7 * A + POINTS @ POINTS.T
    for size in (1, 2, 4):
        found = law_of(flat.pencil_limit(A, POINTS, size=size))
        np.testing.assert_allclose(found, given_size(l_ensemble_law(L), size), atol=1e-6)
    for power in (0, 1):
        found = law_of(flat.pencil_limit(A, POINTS, power=power))
        np.testing.assert_allclose(found, l_ensemble_law(L * 1e7**power), atol=1e-6)
    with pytest.raises(ValueError, match="0 or 1"):
        flat.pencil_limit(A, POINTS, power=2)


def test_conditional_density_is_the_schur_complement(dtype):
    L, given = np.exp(-DISTANCES), [1, 4]
    schur = np.diag(L - L[:, given] @ np.linalg.solve(L[np.ix_(given, given)], L[given]))
    dpp = jdpp.LEnsemble(jdpp.Gram(kernels.Exponential(), POINTS))
    found = jax.jit(flat.conditional_density)(dpp, jnp.array([given]))
    assert found.dtype == dtype
    np.testing.assert_allclose(found[0], schur / schur.sum(), atol=1e-6 if dtype == np.float32 else 1e-13)


@pytest.mark.slow
def test_conditional_density_of_a_limit():
    x = POINTS[:5, 0]
    dpp, products = jdpp.flat_limit_expand(kernels.Gaussian(), x, size=3), ((x - x[0]) * (x - x[3])) ** 2
    np.testing.assert_allclose(flat.conditional_density(dpp, [3, 0]), products / products.sum(), atol=1e-13)
    with pytest.raises(jdpp.InvalidKernelError, match="one item fewer"):
        flat.conditional_density(dpp, [0, 1, 2])


def test_interpolation_on_padded_designs(dtype):
    masks = np.array([[1, 1, 0, 1, 1, 1, 0], [0, 1, 1, 1, 0, 1, 1], [1, 1, 0, 0, 0, 0, 0]], bool)
    values = np.sin(POINTS)

    def predict(mask):
        return flat.interpolate(POINTS, jnp.where(mask[:, None], values, jnp.nan), mask)(QUERIES)

    found = jax.jit(jax.vmap(predict))(masks)
    assert found.dtype == dtype and np.isnan(found[2]).all()
    for mask, prediction in zip(masks[:2], found, strict=False):
        expected = RBFInterpolator(POINTS[mask], values[mask], kernel="cubic", degree=1)(QUERIES)
        np.testing.assert_allclose(prediction, expected, atol=1e-4 if dtype == np.float32 else 1e-12)


def test_interpolation_reproduces_polynomials_and_refuses_a_bad_design():
    def quadratic(x):
        return 1 + x[:, 0] * x[:, 1] - x[:, 1] ** 2

    spline = flat.interpolate(POINTS + 1e6, quadratic(POINTS), degree=2)
    np.testing.assert_allclose(spline(QUERIES + 1e6), quadratic(QUERIES), atol=1e-7)
    with pytest.raises(jdpp.InvalidKernelError, match="do not determine a spline"):
        flat.interpolate(np.c_[POINTS[:, 0], POINTS[:, 0] ** 2], np.arange(7.0), degree=2)

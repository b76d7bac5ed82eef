"""Sizes at which raw monomials fail, against the theorem in long arithmetic, and what is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdpp
from benchmarks.precision import total_variation
from jdpp import flat, flat_limit_expand, kernels
from jdpp.flat._graded import GradedExtended
from tests.flat.exact import gaussian_log_probabilities

pytestmark = pytest.mark.tiny

GAUSSIAN = kernels.Gaussian()
# On a lattice of 2⁻³⁰, so that the moves below are exact and one reference serves all.
CLOUD = np.round(np.random.default_rng(0).normal(size=(2000, 2)) * 2**30) / 2**30


def typical_subsets(dpp, size):
    """Two draws by the chain rule in NumPy, from all of V and the first columns of the factor."""
    V = dpp.V if isinstance(dpp, jdpp.Projection) else np.hstack([dpp.dpp.V, dpp.dpp.L.factor])
    rng, subsets = np.random.default_rng(1), [[], []]
    for subset in subsets:
        rows = np.linalg.qr(np.asarray(V, float)[:, :size])[0]
        for _ in range(size):
            weights = np.sum(rows**2, axis=1)
            subset.append(int(rng.choice(len(rows), p=weights / weights.sum())))
            rows = rows - np.outer(rows @ rows[subset[-1]], rows[subset[-1]] / weights[subset[-1]])
    return subsets


@pytest.mark.slow
@pytest.mark.parametrize(
    ("points", "size", "digits"), [(CLOUD[:, 0], 100, 114), (CLOUD, 200, 57)], ids=["line", "plane"]
)
def test_large_sizes_at_any_offset_and_spread(points, size, digits):
    subsets = typical_subsets(flat_limit_expand(GAUSSIAN, points, size=size), size)
    expected = gaussian_log_probabilities(points, size, subsets, digits)
    for moved in (points, points + 1e6, points * 2.0**-20, points * 2.0**500):
        found = jdpp.log_prob(flat_limit_expand(GAUSSIAN, moved, size=size), subsets)
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


def test_far_and_tiny_at_once():
    points = 1e6 + 1e-6 * CLOUD
    dpp = flat_limit_expand(GAUSSIAN, points, size=200)
    subsets = typical_subsets(dpp, 200)
    expected = jdpp.log_prob(flat_limit_expand(GAUSSIAN, (points - 1e6) * 2**20, size=200), subsets)
    np.testing.assert_allclose(jdpp.log_prob(dpp, subsets), expected, rtol=0, atol=1e-9)


def test_copies_stay_equal_at_high_degree():
    once = flat.polynomial_ensemble(np.tile(CLOUD[:1000, 0], 2), 99)
    np.testing.assert_array_equal(once.V[:1000], once.V[1000:])
    np.testing.assert_allclose(once.V.T @ once.V, np.eye(100), atol=1e-12)


@pytest.mark.slow
def test_a_large_cloud_borrows_the_polynomials_of_a_subsample():
    rng = np.random.default_rng(2)
    generic = rng.normal(size=(40_000, 2)) * [1, 3]
    # Here the subsample holds one of the three points off a line, too few for quadratics.
    mostly_a_line = generic * [1, 0]
    mostly_a_line[1:4] = [[0.1, 1e-3], [0.2, -2e-3], [0.3, 4e-3]]
    for points in (generic, mostly_a_line):
        dpp = flat_limit_expand(GAUSSIAN, points, size=5)
        subsets = typical_subsets(dpp, 5)
        expected = gaussian_log_probabilities(points, 5, subsets, 38)
        np.testing.assert_allclose(jdpp.log_prob(dpp, subsets), expected, rtol=0, atol=1e-9)


@pytest.mark.slow
def test_a_tall_limit_has_the_spectrum_and_gradient_of_any_extended_ensemble():
    factor, V = np.random.default_rng(3).normal(size=(2, 4000, 2))

    def summary(build, weight):
        spectral = jdpp.to_spectral(build(jdpp.LowRank(factor * jnp.array([[1, weight]]) / 60 + V), V))
        return spectral.eigenvectors[0] ** 2 @ spectral.eigenvalues

    value, slope = jax.jvp(lambda w: summary(jdpp.Extended, w), (2.0,), (1.0,))
    np.testing.assert_allclose(summary(GradedExtended, 2.0), value, rtol=1e-10)
    np.testing.assert_allclose(jax.jvp(lambda w: summary(GradedExtended, w), (2.0,), (1.0,))[1], slope, rtol=1e-10)


def test_orthonormal_basis_is_graded():
    points = CLOUD[:12]
    basis = np.asarray(flat.orthonormal_basis(points, 2))
    np.testing.assert_allclose(basis.T @ basis, np.eye(6), atol=1e-14)
    for degree, count in enumerate([1, 3, 6]):
        V = np.asarray(flat.vandermonde(points, degree))
        np.testing.assert_allclose(basis[:, :count] @ (basis[:, :count].T @ V), V, atol=1e-13)


@pytest.mark.slow
def test_float32_serves_a_rough_kernel_while_its_law_is_right():
    points = np.random.default_rng(0).normal(size=(400, 2)).astype(np.float32)
    single, double = (flat.polyharmonic(x, 3, size=30) for x in (points, points.astype(float)))
    assert total_variation(single, double) < 2e-3
    # Float64 resolves this size, and steps in wherever the values are known.
    single, double = (flat.polyharmonic(x, 3, size=100) for x in (points, points.astype(float)))
    assert single.dtype == np.float32 and total_variation(single, double) < 2e-3
    assert np.isnan(jax.jit(lambda x: flat.polyharmonic(x, 3, size=100).dpp.V)(points)).all()


def test_what_cannot_be_resolved_is_refused():
    angles = np.arange(12.0)
    nearly_a_circle = np.stack([np.cos(angles), np.sin(angles)], axis=1) + 1e-12 * CLOUD[:12]
    with pytest.raises(jdpp.PrecisionError, match="close to a curve"):
        flat_limit_expand(GAUSSIAN, nearly_a_circle, size=6)
    with pytest.raises(jdpp.PrecisionError, match="Only 4 of the 5 distinct points"):
        flat_limit_expand(GAUSSIAN, [0, 1e-30, 1, 2, 3], power=8)
    with pytest.raises(jdpp.PrecisionError, match="distances to the power 9"):
        flat_limit_expand(kernels.Matern(4.5), CLOUD[:200, 0], size=100)


@pytest.mark.parametrize(("kernel", "size"), [(GAUSSIAN, 4), (kernels.Exponential(), 4), (GAUSSIAN, 5)])
def test_more_items_than_distinct_points(kernel, size):
    with pytest.raises(jdpp.InvalidKernelError, match="distinct points, 3"):
        flat_limit_expand(kernel, [0.0, 1.0, 0.0, 3.0, 1.0], size=size)


def test_a_basis_beyond_memory_is_refused_before_any_work():
    wide = jax.ShapeDtypeStruct((100_000, 500), jnp.float64)
    for build in (
        lambda x: flat_limit_expand(GAUSSIAN, x, size=600),
        lambda x: flat.polynomial_ensemble(x, 6),
        lambda x: flat.vandermonde(x, 40),
        lambda x: flat.wronskian(GAUSSIAN, 500, 6),
    ):
        with pytest.raises(jdpp.LimitError, match=r"degree \d+ in dimension 500"):
            jax.eval_shape(build, wide)

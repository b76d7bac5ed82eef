"""The Gaussian limit from raw monomials, which serves where the top degree has hundreds of them."""

import jax
import numpy as np
import pytest

import jdpp
from jdpp.flat import _expand
from tests.flat.exact import law_of
from tests.flat.test_limits import assert_limits

pytestmark = pytest.mark.tiny
POINTS = np.random.default_rng(0).normal(size=(400, 24))


@pytest.fixture
def routes(monkeypatch):
    """Whether each limit came from monomials."""
    taken, by_monomials = [], _expand._by_monomials

    def noted(*arguments):
        result = by_monomials(*arguments)
        taken.append(result is not None)
        return result

    monkeypatch.setattr(_expand, "_by_monomials", noted)
    return taken


@pytest.mark.slow
def test_against_the_ensemble_at_a_tiny_epsilon(routes, monkeypatch):
    monkeypatch.setattr("jdpp.flat._expand.WIDE_DEGREE", 1)
    assert_limits("gaussian", POINTS[:9, :2] + 100, sizes=[2, 5, 8], powers=[])
    assert routes == [True] * 3


@pytest.mark.slow
def test_degenerate_points_and_several_length_scales(routes, monkeypatch):
    angles, kernel = POINTS[:9, 0], jdpp.kernels.Gaussian(np.array([1.0, 3.0]))
    # On a circle the top degree loses a monomial, on a line so many that the limit lies in a higher degree.
    clouds = np.stack([np.cos(angles), np.sin(angles)], axis=1), np.outer(angles, [1, 2])
    expected = [law_of(jdpp.flat_limit_expand(kernel, points, size=4)) for points in clouds]
    monkeypatch.setattr("jdpp.flat._expand.WIDE_DEGREE", 1)
    for points, law in zip(clouds, expected, strict=True):
        np.testing.assert_allclose(law_of(jdpp.flat_limit_expand(kernel, points, size=4)), law, atol=1e-10)
    assert routes == [False, False, True, False]


def test_in_many_dimensions_against_the_saddle_point_determinant(routes, dtype):
    dpp = jdpp.flat_limit_expand(jdpp.kernels.Gaussian(), POINTS, size=32)
    subsets = jdpp.sample(jax.random.key(0), dpp, shape=4).to_list()
    V, L = np.column_stack([np.ones(len(POINTS)), POINTS]), (POINTS @ POINTS.T) ** 2
    saddles = [np.block([[L[np.ix_(A, A)], V[A]], [V[A].T, np.zeros((25, 25))]]) for A in subsets]
    expected, found = np.linalg.slogdet(saddles)[1], jdpp.log_prob(dpp, subsets)
    np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=2e-3 if dtype is np.float32 else 1e-9)
    assert routes == [True]


@pytest.mark.slow
def test_a_thin_cloud_keeps_its_orthonormal_polynomials(routes):
    thin = POINTS * np.where(np.arange(24) < 2, 1, 1e-6)
    assert jdpp.flat_limit_expand(jdpp.kernels.Gaussian(), thin, size=32).size == 32
    assert routes == [False]

"""Smooth kernels in float32, whose eigenvalues fade into rounding noise with no gap, against float64."""

import re

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jdpp
from benchmarks.precision import total_variation

pytestmark = pytest.mark.tiny

KEY = jax.random.key(0)
POINTS = np.random.default_rng(0).uniform(size=(400, 2))
L = np.exp(-cdist(POINTS, POINTS, "sqeuclidean") / (2 * 0.3**2))


def in_float32(size=None, scale=1.0):
    dpp = jdpp.LEnsemble((scale * L).astype(np.float32))
    return dpp if size is None else jdpp.FixedSize(dpp, size)


def log_elementary_symmetric(matrix, size):
    return np.log(np.poly(-np.linalg.eigvalsh(matrix).clip(0))[size])


@pytest.mark.slow
def test_the_largest_size_that_is_allowed_is_still_right():
    with pytest.raises(jdpp.InvalidKernelError, match="float64") as refusal:
        jdpp.sample(KEY, in_float32(80))
    rank = int(re.search(r"numerical rank (\d+)", str(refusal.value))[1])
    assert rank >= 30
    with pytest.raises(jdpp.InvalidKernelError, match=f"numerical rank {rank}"):
        jdpp.sample(KEY, in_float32(rank + 1))

    assert total_variation(in_float32(rank), jdpp.FixedSize(jdpp.LEnsemble(L), rank)) < 0.02


def test_the_faint_tail_counts_in_the_normaliser():
    """Without the eigenvalues that lie within their own rounding error, this is off by 0.04."""
    assert jdpp.log_normalizer(in_float32(30)) == pytest.approx(log_elementary_symmetric(L, 30), abs=0.01)


@pytest.mark.parametrize("verb", [jdpp.prepare, jdpp.expected_size], ids=["prepare", "expected_size"])
@pytest.mark.slow
def test_a_scale_at_which_the_blurred_eigenvalues_matter_is_refused(verb):
    with pytest.raises(jdpp.PrecisionError, match=r"too large for float.*LowRank"):
        verb(in_float32(scale=1e5))


@pytest.mark.slow
def test_a_scale_that_only_the_arithmetic_of_float32_blurs_is_served_when_known():
    values = np.linalg.eigvalsh(1e4 * L)
    assert jdpp.expected_size(in_float32(scale=1e4)) == pytest.approx(np.sum(values / (1 + values)), abs=0.05)
    assert np.isnan(jax.jit(jdpp.expected_size)(in_float32(scale=1e4)))


@pytest.mark.slow
def test_that_scale_does_not_matter_once_the_size_is_set():
    assert jdpp.expected_size(jdpp.rescale(in_float32(scale=1e4), 10)) == pytest.approx(10, abs=1e-2)
    expected = float(jdpp.log_marginal(jdpp.FixedSize(jdpp.LEnsemble(L), 10), [0]))
    assert jdpp.log_marginal(in_float32(10, scale=1e4), [0]) == pytest.approx(expected, abs=1e-2)
    assert 0 in jdpp.sample(KEY, jdpp.condition(in_float32(10, scale=1e4), [0])).to_list()


@pytest.mark.slow
@pytest.mark.parametrize("form", ["dense", "low rank"])
def test_the_faint_tail_stays_clear_of_the_sure_directions(form):
    """V lies in the null space of the projected L, where rounding mixes it with the tail."""
    V = np.column_stack([np.ones(len(L)), POINTS])
    values, vectors = (part[..., -100:] for part in np.linalg.eigh(10 * L))
    factor, core = np.column_stack([V, vectors]), np.diag([1, 1, 1, *values])
    matrix = 10 * L if form == "dense" else jdpp.LowRank(factor, core)
    dpp = jdpp.Extended(*jax.tree.map(lambda x: x.astype(np.float32), (matrix, V)))

    spectral = jdpp.to_spectral(dpp)
    used = np.asarray(spectral.eigenvectors, float)[:, np.asarray(spectral.log_odds) > -np.inf]
    np.testing.assert_allclose(used.T @ used, np.eye(used.shape[1]), atol=1e-5)
    exact = jdpp.inclusion_probabilities(jdpp.Extended(10 * L, V))
    for converted in (spectral, jdpp.to_marginal(dpp)):
        jdpp.validate(converted)
        np.testing.assert_allclose(jdpp.inclusion_probabilities(converted), exact, rtol=0.02)
    K = jdpp.to_marginal(dpp).K
    image = np.asarray(K, float) @ V if form == "dense" else K.factor @ K.core @ (K.factor.T @ V)
    np.testing.assert_allclose(image, V, atol=2e-5)

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdpp
from tests.reference import all_masks, assert_follows, extended_law, l_ensemble_law

pytestmark = pytest.mark.tiny
POINTS = np.random.default_rng(0).uniform(size=(8, 2))


@pytest.mark.parametrize("max_rank", [2, 5])
def test_certificate_bounds_the_total_variation(max_rank, dtype):
    gram = jdpp.Gram(jdpp.kernels.Gaussian(0.7), POINTS.astype(dtype))
    approximation, bound = jdpp.low_rank_approximation(gram, max_rank=max_rank)
    L, low = np.asarray(jdpp.as_dense(gram), float), np.asarray(jdpp.as_dense(approximation), float)
    assert np.linalg.eigvalsh(L - low)[0] > -1e-6
    np.testing.assert_allclose(bound, 1 - np.exp(-np.trace(L - low)), atol=1e-5)
    assert 0 < np.abs(l_ensemble_law(L) - l_ensemble_law(low)).sum() / 2 <= bound


def test_stops_at_the_tolerance_or_the_rank_and_pads_under_jit():
    gram = jdpp.Gram(jdpp.kernels.Gaussian(0.3), np.linspace(0, 1, 3000))
    with jdpp.dense_limit(1e6):
        approximation, bound = jdpp.low_rank_approximation(gram, max_rank=40, tolerance=1e-4)
        padded, _ = jax.jit(lambda gram: jdpp.low_rank_approximation(gram, max_rank=40, tolerance=1e-4))(gram)
    rank = approximation.factor.shape[1]
    assert 1e-7 < bound <= 1e-4 and rank < 15
    np.testing.assert_allclose(padded.factor, np.pad(approximation.factor, ((0, 0), (0, 40 - rank))), atol=1e-9)
    assert jdpp.low_rank_approximation(POINTS @ POINTS.T, max_rank=8)[0].factor.shape == (8, 2)


def test_approximation_is_differentiable():
    def total(lengthscale, approximate):
        gram = jdpp.Gram(jdpp.kernels.Gaussian(lengthscale), POINTS)
        return jnp.sum(jdpp.as_dense(jdpp.low_rank_approximation(gram, max_rank=8)[0] if approximate else gram))

    np.testing.assert_allclose(jax.grad(total)(0.4, True), jax.grad(total)(0.4, False))


def test_an_indefinite_matrix_has_no_certificate():
    with pytest.raises(jdpp.InvalidKernelError, match="not positive semi-definite"):
        jdpp.low_rank_approximation([[1, 0.9, 0.9], [0.9, 1, 0], [0.9, 0, 1]], max_rank=3)


def cubed_distance(x, y):
    return 3 * jnp.sum((x - y) ** 2) ** 1.5


@pytest.mark.parametrize("rank", [2, 5])
def test_truncated_spectrum_is_within_its_certificate(rank):
    gram, V = jdpp.Gram(cubed_distance, POINTS), np.c_[np.ones(8), POINTS]
    spectral, bound = jdpp.truncated_spectrum(jax.random.key(0), jdpp.Extended(gram, V), rank)
    distance = np.abs(np.exp(jdpp.log_prob(spectral, all_masks(8))) - extended_law(jdpp.as_dense(gram), V)).sum() / 2
    assert distance <= bound + 1e-12
    assert bound < 1e-10 if rank == 5 else distance > bound / 10


def test_a_huge_dense_matrix_is_refused_at_once():
    dpp = jdpp.LEnsemble(jdpp.Gram(jdpp.kernels.Gaussian(), np.arange(100_000.0)))
    for call in (jax.jit(jdpp.prepare), jdpp.to_marginal, lambda dpp: jdpp.log_prob(dpp, [0])):
        with pytest.raises(jdpp.LimitError, match=r"74\.5 GiB.*low_rank_approximation.*dense_limit"):
            call(dpp)


def test_a_lower_limit_reaches_code_that_is_already_compiled():
    matrix = jdpp.LowRank(POINTS)
    jdpp.as_dense(matrix)
    with jdpp.dense_limit(100), pytest.raises(jdpp.LimitError):
        jdpp.as_dense(matrix)


@pytest.mark.exactness
@pytest.mark.slow
def test_each_random_pivot_follows_the_residual_diagonal():
    F = np.random.default_rng(0).normal(size=(5, 4)) * np.linspace(0.5, 2, 5)[:, None]
    L, law = F @ F.T, np.zeros(32)
    for order in itertools.permutations(range(5), 3):
        R, chance = L, 1.0
        for item in order:
            chance, R = chance * R[item, item] / np.trace(R), R - np.outer(R[item], R[item]) / R[item, item]
        law[sum(1 << item for item in order)] += chance

    def residual(key):
        return np.diag(L) - (jdpp.low_rank_approximation(L, max_rank=3, key=key)[0].factor ** 2).sum(axis=1)

    assert_follows(np.abs(jax.vmap(residual)(jax.random.split(jax.random.key(0), 100_000))) < 1e-10, law)


@pytest.mark.tiny
def test_random_pivots_stop_at_the_numerical_rank_in_float32():
    points = np.random.default_rng(0).uniform(size=(500, 2)).astype("f4")
    with jax.enable_x64(False):
        gram = jdpp.Gram(jdpp.kernels.Gaussian(0.5), points)
        for key in jax.random.split(jax.random.key(0), 20):
            approximation, bound = jdpp.low_rank_approximation(gram, max_rank=100, key=key)
            assert approximation.factor.shape[1] < 60 and bound < 0.02
            np.testing.assert_allclose(jdpp.as_dense(approximation), jdpp.as_dense(gram), atol=1e-3)

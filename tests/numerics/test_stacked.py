"""Large batches of thin matrices are decomposed by rotations, and by LAPACK wherever those are in doubt."""

import jax
import numpy as np
import pytest

import jdpp
from jdpp._base.precision import Precision
from jdpp._numerics import eigen, linalg, stacked
from tests import zoo
from tests.reference import assert_follows

decompose = jax.jit(jax.vmap(stacked.svd))


def batch(shape, dtype):
    rng = np.random.default_rng(0)
    return (rng.normal(size=(259, *shape)) + (1j * rng.normal(size=(259, *shape)) if dtype is complex else 0)).astype(
        dtype
    )


@pytest.mark.parametrize(
    ("shape", "kind"),
    [
        ((30, 5), np.float32),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in (((60, 16), float), ((2000, 16), np.float32), ((9, 1), float), ((20, 4), complex))
        ),
    ],
)
def test_rotations_agree_with_lapack(shape, kind):
    matrices = batch(shape, kind)
    (left, values, right), is_clear = jax.jit(stacked._by_gram_matrices)(matrices)
    tolerance = 300 * np.finfo(kind).eps
    assert is_clear
    np.testing.assert_allclose(values, np.linalg.svd(matrices, compute_uv=False), rtol=tolerance)
    np.testing.assert_allclose((left * values[:, None]) @ right, matrices, atol=tolerance)
    assert np.abs(linalg.adjoint(left) @ left - np.eye(shape[1])[None]).max() < tolerance


def test_one_doubtful_member_sends_the_batch_to_lapack():
    ordinary = batch((30, 5), np.float32)
    doubtful = {
        "ill conditioned": ordinary[0] * np.float32([1, 1, 1, 1, 1e-3]),
        "dependent": ordinary[0][:, [0, 1, 2, 3, 3]],
        "tied": np.eye(30, 5),
        "zero": 0 * ordinary[0],
        "tiny": 1e-21 * ordinary[0],
        "huge": 1e19 * ordinary[0],
        "NaN": np.nan * ordinary[0],
    }
    for name, matrix in doubtful.items():
        matrices = np.concatenate([ordinary[1:], matrix[None]], dtype=np.float32)
        for found, expected in zip(decompose(matrices), jax.jit(jax.vmap(linalg.svd))(matrices), strict=True):
            np.testing.assert_array_equal(found, expected, name)


@pytest.mark.slow
@pytest.mark.exactness
def test_draws_from_a_batch_of_kernels(dtype):
    dpp, law = zoo.process("fixed low-rank L", dtype)
    count, factor = 100_000, np.asarray(dpp.dpp.L.factor)
    # Rotating the features changes no law.
    factors = (factor @ np.linalg.qr(np.random.default_rng(0).normal(size=(count, 4, 4)))[0]).astype(dtype)
    keys = jax.random.split(jax.random.key(0), count)

    def draw(key, factor):
        return jdpp.sample(key, jdpp.FixedSize(jdpp.LEnsemble(jdpp.LowRank(factor)), 3))

    assert jax.jit(stacked._by_gram_matrices)(factors[:256])[1]
    subsets = jax.jit(jax.vmap(draw))(keys, factors)
    assert_follows(subsets, law)
    assert subsets[:20].to_list() == [draw(keys[i], factors[i]).to_list() for i in range(20)]


@pytest.mark.slow
def test_one_pass_over_columns_of_like_length_is_a_whole_svd():
    even = np.random.default_rng(0).normal(size=(400, 96))
    of_factor = jax.jit(lambda factor: eigen.factor_eigen(factor, 0.0, Precision()))
    for factor in (even, even * np.linspace(1, 5, 96), even + 1e4 * even[:, :1]):
        spectrum = of_factor(factor)
        np.testing.assert_allclose(spectrum.raw, np.linalg.svd(factor, compute_uv=False) ** 2, rtol=1e-9)
        rebuilt = (spectrum.vectors * np.sqrt(spectrum.raw)[None, :]) @ spectrum.right.T
        np.testing.assert_allclose(rebuilt, factor, atol=1e-11 * np.abs(factor).max())
        np.testing.assert_allclose(spectrum.vectors.T @ spectrum.vectors, np.eye(96), atol=1e-11)

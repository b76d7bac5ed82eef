"""Kernels in closed form, orthogonal DPPs and their samplers."""

import jax
import numpy as np
import pytest

import jdpp
from jdpp import nonsymmetric
from tests.nonsymmetric.kernels import MASKS, MATRICES, SIZES, N, assert_close, law_of, position, process, rotation
from tests.reference import assert_follows

KEY = jax.random.key(0)
SUFFIXES = position(np.arange(N)[None, :] >= N - np.arange(N + 1)[:, None])
U = np.array([1.0, -2, 0, 4, 0.5, 1])
V = np.array([0.3, 0.1, 5, 0.05, -0.2, 0.2])


@pytest.mark.parametrize("name", ["dense L", "skew L", "bimodal L"])
def test_propositions_2_9_and_2_10(name):
    expected = np.zeros(2**N)
    expected[SUFFIXES] = np.bincount(SIZES, process(name)[1])
    values = np.linalg.eigvals(MATRICES[name]).astype(complex)
    assert_close(law_of(nonsymmetric.companion_l_ensemble(values)), expected)
    assert_close(law_of(nonsymmetric.companion_marginal(values / (1 + values))), expected)


def test_companions_at_the_ends_of_the_spectrum():
    law = law_of(nonsymmetric.companion_marginal(np.linalg.eigvals(MATRICES["orthogonal K"])))
    assert_close(law[SUFFIXES], np.bincount(SIZES, process("orthogonal K")[1]))
    values = np.array([1e10, 1e-10, 0, 3, 1e5 + 1e5j, 1e5 - 1e5j])
    np.testing.assert_allclose(nonsymmetric.companion_l_ensemble(values).L[-1], np.poly(-values)[:0:-1], rtol=1e-12)


@pytest.mark.parametrize("values", [[0.5j, 0.5, 0, 0, 0, 0], [-0.1 + 0.1j, -0.1 - 0.1j, 0, 0, 0, 0]])
def test_impossible_eigenvalues(values):
    for make in (nonsymmetric.companion_marginal, nonsymmetric.companion_l_ensemble):
        with pytest.raises(jdpp.InvalidKernelError, match="No valid kernel has these eigenvalues"):
            make(values)


def test_proposition_2_11():
    u, v = U, np.abs(V) * np.sign(U) / 2
    assert_close(law_of(nonsymmetric.rank_one(u, v)), (SIZES == 1) * (MASKS @ (u * v)) + (SIZES == 0) * (1 - u @ v))
    with pytest.raises(jdpp.InvalidKernelError, match="at item 1"):
        nonsymmetric.rank_one(U, V)


def test_proposition_2_12_and_corollary_2_13(dtype):
    u, v = U.astype(dtype), V.astype(dtype)
    law = (1 + (1 - 2 * MASKS) @ (U * V)) / 2**N
    assert_close(law_of(nonsymmetric.perturbed_uniform(u, v)), law, 1e-7)
    assert_follows(nonsymmetric.sample_perturbed_uniform(KEY, u, v, shape=40_000), law)
    with pytest.raises(jdpp.InvalidKernelError, match=r"is 1\.01, above 1"):
        nonsymmetric.sample_perturbed_uniform(KEY, u, dtype(1.01) * v, shape=40_000)


@pytest.mark.parametrize("n", [1, 2, 5])
def test_proposition_2_14(n):
    odd = SIZES[: 2**n] % 2
    assert_close(law_of(nonsymmetric.even_subsets(n)), (1 - odd) / 2 ** (n - 1))
    assert_close(law_of(nonsymmetric.odd_subsets(n)), odd / 2 ** (n - 1))


def assert_orthogonal(K):
    M = np.eye(len(K)) - 2 * np.asarray(K)
    assert_close(M.T @ M, np.eye(len(K)))


def test_proposition_3_6():
    dpp, law = process("dense K")
    kernels = np.asarray(jax.vmap(lambda key: nonsymmetric.draw_orthogonal(key, dpp).K)(jax.random.split(KEY, 20_000)))
    assert_orthogonal(kernels[0])
    distinct, which = np.unique(kernels.round(9) + 0, axis=0, return_inverse=True)
    laws = np.array([law_of(jdpp.Marginal(K, hermitian=False)) for K in distinct])
    draws = (laws.cumsum(1)[which.ravel()] < np.random.default_rng(0).uniform(size=(len(kernels), 1))).sum(1)
    assert_follows(MASKS[draws], law)
    with pytest.raises(jdpp.InvalidKernelError, match="above 1"):
        nonsymmetric.draw_orthogonal(KEY, jdpp.Marginal(np.eye(N) / 2 + np.eye(N, k=1), hermitian=False))


def test_propositions_3_7_and_3_8():
    dpp = process("orthogonal K")[0]
    assert_orthogonal(jdpp.condition(dpp, [4], [1]).K)
    assert_orthogonal(nonsymmetric.particle_hole(dpp, [1, 4]).K)


def test_proposition_3_9():
    angles = np.array([1.0, 2.5])
    dpp = nonsymmetric.orthogonal(rotation(N)[:, :5], angles)
    assert_orthogonal(jdpp.as_dense(dpp.K))
    first, second = ([np.cos(angle / 2) ** 2, 0, np.sin(angle / 2) ** 2] for angle in angles)
    assert_close(np.bincount(SIZES, law_of(dpp)), np.r_[0, np.convolve(first, second), 0])
    with pytest.raises(jdpp.InvalidKernelError, match="orthonormal"):
        nonsymmetric.orthogonal(1.1 * rotation(N)[:, :5], angles)


@pytest.mark.slow
def test_proposition_3_10():
    vectors = rotation(N)[:, :4]
    law = law_of(nonsymmetric.orthogonal(vectors, 1.2))
    assert_follows(nonsymmetric.sample_two_projections(KEY, vectors, 1.2, shape=30_000), law)

"""The size of a process with a complex spectrum, at orders where eigenvalues are the independent reference."""

import functools

import jax
import numpy as np
import pytest

import jdpp
from jdpp._numerics import characteristic
from tests.nonsymmetric.kernels import assert_close, contraction, rotation

ORDER = 70


def law_of_pairs(K):
    """Propositions 2.7 and 2.8: a coin for each real eigenvalue, and a count up to 2 for each conjugate pair."""
    values = np.linalg.eigvals(K)
    coins = [[1 - value, value] for value in values[values.imag == 0].real]
    pairs = [[abs(mu - 1) ** 2, 0.5 - 2 * abs(mu - 0.5) ** 2, abs(mu) ** 2] for mu in values[values.imag > 0]]
    return functools.reduce(np.convolve, coins + pairs)


def test_propositions_2_7_and_2_8(dtype):
    triangular = np.diag(np.linspace(0, 1, ORDER)) + np.eye(ORDER, k=1) / 4
    for K in ((np.eye(ORDER) - contraction(ORDER)) / 2, (np.eye(ORDER) - rotation(ORDER)) / 2, triangular):
        law = jdpp.size_distribution(jdpp.Marginal(K.astype(dtype), hermitian=False))
        assert law.dtype == dtype
        assert_close(law, law_of_pairs(K), 100 * np.finfo(dtype).eps)


def test_a_size_far_in_the_tail_keeps_its_digits():
    K = (np.eye(ORDER) - contraction(ORDER)) / 2000
    dpp = jdpp.FixedSize(jdpp.Marginal(K, hermitian=False), 30)
    assert law_of_pairs(K)[30] < 1e-70
    assert_close(jdpp.log_normalizer(dpp), np.log(law_of_pairs(K)[30]), 1e-10)


def test_inclusion_at_a_fixed_size_with_fewer_nodes_than_items():
    K = (np.eye(ORDER) - contraction(ORDER)) / 2
    L = np.linalg.solve(np.eye(ORDER) - K, K)
    probabilities = jdpp.inclusion_probabilities(jdpp.FixedSize(jdpp.LEnsemble(L, hermitian=False), 5))
    assert_close(probabilities[0], 1 - np.poly(-L[1:, 1:])[5] / np.poly(-L)[5])
    assert_close(probabilities.sum(), 5)


@pytest.mark.parametrize("unit", [1, 1j])
def test_reduction_without_lapack(unit):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(9, 9)) + unit * rng.normal(size=(9, 9))
    A[1:, 0] = 0
    H = jax.jit(characteristic.reflect_to_hessenberg)(A)
    assert_close(np.tril(H, -2), 0)
    assert_close(np.poly(H), np.poly(A), 1e-9)


def test_determinant_has_a_gradient_where_it_vanishes():
    gradient = jax.jit(jax.grad(characteristic.plain_determinant))(np.array([[1.0, 2.0], [2.0, 4.0]]))
    assert_close(gradient, [[4, -2], [-2, 1]])


@pytest.mark.parametrize("platform", ["tpu", "cuda"])
def test_lowers_for_accelerators(platform):
    def sizes(L):
        dpp = jdpp.LEnsemble(L, hermitian=False)
        return jdpp.size_distribution(dpp), jdpp.log_normalizer(jdpp.FixedSize(dpp, 2))

    with jax.enable_x64(False):
        text = jax.jit(sizes).trace(np.eye(5, dtype=np.float32)).lower(lowering_platforms=(platform,)).as_text()
    assert not any(word in text for word in ("lapack", "callback", "f64"))

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jdpp
from tests import zoo
from tests.reference import all_masks

pytestmark = pytest.mark.tiny
MASKS = all_masks(zoo.N)


@zoo.cases(
    zoo.ALL,
    ["dense L", "complex L", "dense K", "low-rank extended", "spectral", "fixed low-rank L"],
    quick=["dense L", "dense K", "extended", "projection", "fixed low-rank L"],
)
def test_log_prob_matches_enumeration_and_is_minus_infinity_where_zero(name, dtype):
    dpp, law = zoo.process(name, dtype)
    zoo.assert_law(dpp, law, dtype)
    log_probabilities = jdpp.log_prob(dpp, MASKS)
    assert log_probabilities.dtype == dtype
    np.testing.assert_array_equal(np.isneginf(log_probabilities), law < 1e-14)


@zoo.cases(["dense L", "low-rank K", "fixed low-rank L"], ["complex K"])
def test_log_marginal_matches_enumeration(name, dtype):
    dpp, law = zoo.process(name, dtype)
    include, exclude = [[0], [], [1, 5], [2], []], [[3], [0, 4], [2], [2], []]
    expected = [law @ (MASKS[:, a].all(1) & ~MASKS[:, b].any(1)) for a, b in zip(include, exclude, strict=True)]
    actual = jdpp.log_marginal(dpp, include, exclude)
    np.testing.assert_allclose(np.exp(actual), expected, atol=zoo.tolerance(dtype))
    assert actual[3] == -np.inf


def test_log_marginal_keeps_the_digits_of_an_improbable_exclusion():
    log_probability = jdpp.log_marginal(jdpp.LEnsemble(1e20 * np.eye(zoo.N)), [0], [1])
    np.testing.assert_allclose(log_probability, np.log(1e-20), rtol=1e-12)


def test_normalizers_have_their_closed_forms():
    dpp, _ = zoo.process("low-rank extended")
    F, V = np.asarray(dpp.L.factor), np.asarray(dpp.V)
    projected = F - V @ np.linalg.pinv(V) @ F
    eigenvalues, volume = np.linalg.eigvalsh(projected.T @ projected), np.linalg.det(V.T @ V)
    np.testing.assert_allclose(np.exp(jdpp.log_normalizer(dpp)), volume * np.prod(1 + eigenvalues))
    np.testing.assert_allclose(np.exp(jdpp.log_normalizer(jdpp.FixedSize(dpp, 3))), volume * eigenvalues.sum())


@pytest.mark.parametrize("scale", [1e-20, 1e4])
def test_scaled_identity_at_fixed_size_is_uniform(scale, dtype):
    dpp = jdpp.FixedSize(jdpp.LEnsemble(scale * np.eye(40, dtype=dtype)), 20)
    rtol = 1e-5 if dtype is np.float32 else 1e-13
    np.testing.assert_allclose(jdpp.log_prob(dpp, range(20)), -float(mpmath.log(mpmath.binomial(40, 20))), rtol=rtol)


@pytest.mark.parametrize("kind", ["identity", "low rank"])
@pytest.mark.parametrize("size", [None, 2])
def test_gradient_at_repeated_eigenvalues(kind, size, dtype):
    F = np.random.default_rng(0).normal(size=(5, 3))
    L = np.eye(5) if kind == "identity" else F @ F.T

    def log_probability(L):
        return jdpp.log_prob(jdpp.LEnsemble(L) if size is None else jdpp.FixedSize(jdpp.LEnsemble(L), size), [1, 3])

    expected = np.zeros((5, 5))
    expected[np.ix_([1, 3], [1, 3])] = np.linalg.inv(L[np.ix_([1, 3], [1, 3])])
    e2 = (np.trace(L) ** 2 - np.trace(L @ L)) / 2
    expected -= np.linalg.inv(np.eye(5) + L) if size is None else (np.trace(L) * np.eye(5) - L) / e2
    np.testing.assert_allclose(jax.grad(log_probability)(L.astype(dtype)), expected, atol=50 * zoo.tolerance(dtype))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fixed low-rank L", "low-rank extended", "lazy L", "projection", "complex L"])
def test_gradient_matches_finite_differences(name):
    dpp, _ = zoo.process(name)
    rng = np.random.default_rng(1)
    direction = jax.tree.map(lambda x: rng.normal(size=x.shape).astype(x.dtype), dpp)

    def along(step):
        return jdpp.log_prob(jax.tree.map(lambda x, d: x + step * d, dpp, direction), [0, 2, 5])

    np.testing.assert_allclose(jax.grad(along)(0.0), (along(1e-6) - along(-1e-6)) / 2e-6, rtol=1e-6)


def test_an_impossible_subset_does_not_spoil_the_gradient_of_a_batch():
    def total(F, subsets):
        values = jdpp.log_prob(jdpp.LEnsemble(jdpp.LowRank(F)), subsets)
        return jnp.sum(jnp.where(jnp.isfinite(values), values, 0))

    F = jnp.array([[1.0, 2.0], [1.0, 2.0], [0.0, 1.0]])
    np.testing.assert_allclose(2 * jax.grad(total)(F, [[0, 1], [0, 2]]), jax.grad(total)(F, [[0, 2], [0, 2]]))


def test_traced_masks_and_indices():
    L = jdpp.as_dense(jdpp.Gram(jdpp.kernels.Exponential(), np.arange(70.0)))
    masks = np.arange(70)[None, :] < np.array([[2], [40]])
    expected = [np.linalg.slogdet(L[:k, :k])[1] - np.linalg.slogdet(L + np.eye(70))[1] for k in (2, 40)]
    score = jax.jit(jdpp.log_prob)
    np.testing.assert_allclose(score(jdpp.LEnsemble(L), masks), expected)
    np.testing.assert_allclose(score(jdpp.LEnsemble(L), masks[[0, 0]])[0], expected[0])
    by_index = score(jdpp.LEnsemble(L), np.array([[1, 0], [1, 1], [0, 70], [-1, 0]]))
    np.testing.assert_allclose(by_index, [expected[0], np.nan, np.nan, np.nan])

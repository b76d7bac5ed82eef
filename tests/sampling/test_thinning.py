"""The blocked algorithms against the plain item-by-item one, decision for decision."""

import jax
import numpy as np
import pytest

import jdpp
from jdpp._sampling.no_eigenvectors import elimination
from tests import zoo
from tests.reference import all_masks

N = 300
RNG = np.random.default_rng(0)
Q = np.linalg.qr(RNG.normal(size=(N, N)))[0]
UNIFORMS = RNG.uniform(size=N)


def item_by_item(K, uniforms):
    K, probabilities = K.copy(), np.zeros(len(K))
    for k in range(len(K)):
        probabilities[k] = K[k, k]
        K[k, k] -= probabilities[k] <= uniforms[k]
        K[k + 1 :, k + 1 :] -= np.outer(K[k + 1 :, k], K[k, k + 1 :]) / K[k, k]
    return probabilities


@pytest.mark.parametrize("hermitian", [True, False])
def test_tiled_elimination(hermitian):
    A = RNG.normal(size=(N, N)) / N**0.5
    L = A @ A.T + (0 if hermitian else A - A.T)
    K = np.linalg.solve(np.eye(N) + L, L)
    actual = jax.jit(elimination.eliminate, static_argnums=2)(K, UNIFORMS, hermitian)
    np.testing.assert_allclose(actual, item_by_item(K, UNIFORMS), atol=1e-11)


def test_low_rank_elimination():
    factor, skew = Q[:, :40], RNG.normal(size=(40, 40))
    core = np.eye(40) - np.linalg.inv(2 * np.eye(40) + skew - skew.T)
    actual = jax.jit(elimination.eliminate_low_rank)(factor, core, UNIFORMS)
    np.testing.assert_allclose(actual, item_by_item(factor @ core @ factor.T, UNIFORMS), atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["K", "L", "projection"])
def test_thinning_makes_the_sequential_decisions_without_its_help(form):
    eigenvalues = (np.arange(N) < 12) * 1.0 if form == "projection" else np.linspace(0, 0.9, N) ** 20
    K = (Q * eigenvalues) @ Q.T
    dpp = jdpp.LEnsemble(np.linalg.solve(np.eye(N) - K, K)) if form == "L" else jdpp.Marginal(K)
    thin = jax.jit(lambda sampler, uniforms: sampler._thin(uniforms))
    for uniforms in RNG.uniform(size=(5, N)):
        probabilities, error = thin(jdpp.prepare(dpp, method="thinning"), uniforms)
        np.testing.assert_array_equal(probabilities > uniforms, item_by_item(K, uniforms) > uniforms)
        assert error < 1e-10


@pytest.mark.parametrize(("eigenvalue", "message"), [(-1e-4, "negative eigenvalue"), (1.0001, "above 1")])
def test_a_single_draw_from_a_large_kernel_still_validates(eigenvalue, message):
    direction = RNG.normal(size=1100)
    K = eigenvalue * np.outer(direction, direction) / (direction @ direction) + np.diag(np.arange(1100) == 0) * 0.5
    with pytest.raises(jdpp.InvalidKernelError, match=message):
        jdpp.sample(jax.random.key(0), jdpp.Marginal(K))


def test_asymmetry_is_found_anywhere_in_a_large_kernel():
    K = np.eye(1100) / 2
    K[1099, 300] = 0.01
    with pytest.raises(jdpp.InvalidKernelError, match=r"not symmetric.*\[300, 1099\]"):
        jdpp.sample(jax.random.key(0), jdpp.Marginal(K))


@pytest.mark.tiny
@zoo.cases(["dense L", "complex K", "projection"], ["dense K"])
def test_dominating_probabilities(name, dtype):
    dpp, law = zoo.process(name, dtype)
    masks = all_masks(zoo.N)
    nothing_before = [law @ ~masks[:, :k].any(1) for k in range(zoo.N + 1)]
    expected = [1 - nothing_before[k + 1] / nothing_before[k] if nothing_before[k] > 1e-12 else 1 for k in range(zoo.N)]
    q = jdpp.dominating_probabilities(dpp)
    np.testing.assert_allclose(q, expected, atol=10 * zoo.tolerance(dtype))
    assert q.sum() <= jdpp.dominating_size_bound(dpp)


@pytest.mark.tiny
def test_bound_of_proposition_4():
    K = np.array([[0.5, 0.3], [0.3, 0.5]])
    assert jdpp.dominating_size_bound(jdpp.Marginal(K)) == pytest.approx(1 + 0.8 / (2 * 0.2))

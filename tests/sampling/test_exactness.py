"""Every sampler against enumeration. `test_sensitivity` shows that these draws catch a slight error."""

import jax
import numpy as np
import pytest

import jdpp
from tests import zoo
from tests.reference import assert_follows, given_size, l_ensemble_law, marginal_law

pytestmark = pytest.mark.exactness
KEY = jax.random.key(0)
DRAWS = 100_000
MIXTURES = ["dense L", "complex K", "extended", "projection", "fixed dense L", "fixed complex K", "fixed extended"]


@pytest.mark.parametrize("method", ["spectral", "rejection"])
@zoo.cases(MIXTURES, ["dense K", "fixed dense L"], quick=["dense K", "fixed extended"])
def test_mixture_samplers(method, name, dtype):
    dpp, law = zoo.process(name, dtype)
    assert_follows(jdpp.sample(KEY, dpp, shape=(2 * DRAWS,), method=method), law)


@pytest.mark.parametrize("method", ["thinning", "sequential"])
@zoo.cases(["dense L", "dense K", "complex K", "extended", "low-rank L"], ["dense L", "dense K"], quick=["dense L"])
def test_samplers_without_eigendecomposition(method, name, dtype):
    dpp, law = zoo.process(name, dtype)
    assert_follows(jdpp.sample(KEY, dpp, shape=(DRAWS,), method=method), law)


@pytest.mark.parametrize("method", ["thinning", "sequential"])
@pytest.mark.parametrize("gap", [0, 1e-12, 1e-7, 1e-3])
@pytest.mark.slow
def test_eigenvalues_at_and_near_one(method, gap, dtype):
    # The sure vectors live on the first items, so the factor of I - K breaks down at once.
    rng = np.random.default_rng(0)
    first, rest = np.linalg.qr(rng.normal(size=(3, 3)))[0], np.linalg.qr(rng.normal(size=(4, 4)))[0]
    Q = np.block([[first[:, :2], first[:, 2:] * rest[:1]], [np.zeros((3, 2)), rest[1:]]])
    K = (Q * [1 - gap, 1 - gap, 0.7, 0.5, 0.2, 0]) @ Q.T
    assert_follows(jdpp.sample(KEY, jdpp.Marginal(K.astype(dtype)), shape=(DRAWS,), method=method), marginal_law(K))


@pytest.mark.slow
def test_stacked_kernels_with_shared_and_separate_keys():
    factors = np.random.default_rng(0).normal(size=(2, 5, 3))

    def draw(key, factor):
        return jdpp.sample(key, jdpp.FixedSize(jdpp.LEnsemble(jdpp.LowRank(factor)), 2), method="rejection")

    keys = jax.random.split(KEY, 20_000)
    subsets = jax.jit(jax.vmap(jax.vmap(draw, (0, None)), (None, 0)))(keys, factors)
    for index, factor in enumerate(factors):
        assert_follows(subsets[index], given_size(l_ensemble_law(factor @ factor.T), 2))
    assert jax.vmap(draw)(keys[:2], factors).to_list() == [subsets[0, 0].to_list(), subsets[1, 1].to_list()]


@pytest.mark.slow
def test_rejection_among_many_items(dtype):
    """Proposals then go through cells of several items. Two cells here are shared, and the last is cut short."""
    items, rows = [0, 1, 3, 9_000, 20_000, 20_001], np.random.default_rng(0).normal(size=(6, 4))
    factor = np.zeros((20_002, 4), dtype)
    factor[items] = rows
    subsets = jdpp.sample(KEY, jdpp.FixedSize(jdpp.LEnsemble(jdpp.LowRank(factor)), 3), shape=(DRAWS,))
    masks = np.any(np.asarray(subsets.indices)[:, :, None] == np.array(items), axis=1)
    assert_follows(masks, given_size(l_ensemble_law(rows @ rows.T), 3))


@pytest.mark.slow
@pytest.mark.parametrize(("method", "draws"), [("rejection", 20_000), ("spectral", 4_000), ("thinning", 1_000)])
def test_inclusion_and_size_on_a_larger_ground_set(method, draws):
    """Sizes on both sides of a compiled width, several pools, and several blocks."""
    points = np.random.default_rng(0).normal(size=(150, 2))
    L = 2 * np.exp(-np.sum((points[:, None] - points[None]) ** 2, -1))
    K = np.linalg.solve(np.eye(150) + L, L)
    subsets = jdpp.sample(KEY, jdpp.LEnsemble(L), shape=(draws,), method=method)
    p, variance = np.diag(K), np.trace(K - K @ K)
    assert np.abs((np.mean(subsets.mask, 0) - p) / np.sqrt(p * (1 - p) / draws)).max() < 4.5
    assert abs(np.mean(subsets.size) - p.sum()) < 4 * np.sqrt(variance / draws)
    assert abs(np.var(subsets.size) / variance - 1) < 4 * np.sqrt(2 / draws)

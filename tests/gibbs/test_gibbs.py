import jax
import numpy as np
import pytest
from jax import lax

import jdpp
from jdpp import gibbs
from tests import zoo
from tests.reference import all_masks, assert_follows, given_size, l_ensemble_law, normalized

KEY = jax.random.key(0)


def assert_chains_follow(dpp, law):
    subsets, acceptance = gibbs.run(KEY, dpp, num_samples=100, thinning=60, num_chains=256, return_acceptance=True)
    assert_follows(subsets, law)
    assert acceptance.shape == (256,) and np.all((acceptance > 0.02) & (acceptance < 0.9))


@pytest.mark.exactness
@zoo.cases(
    ["dense L", "lazy L", "low-rank extended", "projection", "fixed complex K"],
    ["extended", "fixed low-rank L"],
    quick=["dense L", "fixed low-rank L"],
)
@pytest.mark.slow
def test_chains_tend_to_the_law(name, dtype):
    assert_chains_follow(*zoo.process(name, dtype))


@pytest.mark.exactness
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fixed size", "with a sure item"])
def test_nonsymmetric_chains(kind):
    A = np.random.default_rng(0).normal(size=(6, 6))
    L = A @ A.T / 6 + A - A.T
    dpp, law = jdpp.LEnsemble(L, hermitian=False), l_ensemble_law(L)
    if kind == "fixed size":
        assert_chains_follow(jdpp.FixedSize(dpp, 3), given_size(law, 3))
    else:
        assert_chains_follow(jdpp.condition(dpp, [2]), normalized(law * all_masks(6)[:, 2]))


def cycles(length, weights):
    """A kernel whose items come in whole groups of `length` only, with these odds."""
    cycle = np.roll(np.eye(length), 1, axis=1)
    cycle[-1] *= (-1) ** (length - 1)
    return np.kron(np.diag(np.power(weights, 1 / length)), cycle)


@pytest.mark.exactness
@pytest.mark.slow
@pytest.mark.parametrize("fixed", [True, False])
def test_items_that_come_in_groups(fixed):
    A = np.random.default_rng(0).normal(size=(8, 8))
    triples = np.pad(cycles(3, [1, 3]), (0, 2)) + np.diag([0] * 6 + [1, 0])
    for L in (cycles(2, [1, 4, 0.5, 2]), (A - A.T) / 2, triples):
        dpp, law = jdpp.LEnsemble(L, hermitian=False), l_ensemble_law(L)
        dpp, law = (jdpp.FixedSize(dpp, 4), given_size(law, 4)) if fixed else (dpp, law)
        assert_follows(gibbs.run(KEY, dpp, num_samples=40, burn_in=2000, thinning=500, num_chains=8), law)


@pytest.mark.slow
@pytest.mark.tiny
def test_a_start_among_many_pairs_and_an_impossible_size():
    dpp = jdpp.LEnsemble(cycles(2, np.ones(100)), hermitian=False)
    items = np.array(gibbs.init(KEY, jdpp.FixedSize(dpp, 40)).subset.to_list())
    assert len(items) == 40 and np.all(items[::2] ^ 1 == items[1::2])
    with pytest.raises(jdpp.InvalidKernelError, match="size=3 may be impossible"):
        gibbs.init(KEY, jdpp.FixedSize(jdpp.LEnsemble(cycles(2, [1, 4]), hermitian=False), 3))


@pytest.mark.tiny
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rbg", "unsafe_rbg"])
def test_no_randomness_is_used_twice(kind):
    # With L = I every swap is accepted, so each sample is the last candidate of its chain.
    dpp = jdpp.FixedSize(jdpp.LEnsemble(jdpp.Gram(jdpp.kernels.Gaussian(0.01), np.arange(1e5))), 1)
    with jax.debug_key_reuse(True):
        key = jax.random.key(0, impl=kind)
        items = gibbs.run(key, dpp, num_samples=4, burn_in=384, thinning=128, num_chains=3).indices
    assert len(np.unique(items)) == 12
    keys = jax.random.split(jax.random.key(0, impl=kind), 2)
    mapped = jax.vmap(lambda key: gibbs.init(key, dpp).subset)(keys)
    assert mapped[1].to_list() == gibbs.init(keys[1], dpp).subset.to_list()


@pytest.mark.tiny
@pytest.mark.parametrize("scale", [1, 1e-6])
def test_finds_a_start_where_determinants_underflow(scale, dtype):
    features = np.random.default_rng(0).normal(size=(5, 200))
    L = scale * (features.T @ features + 0.1 * np.eye(200))
    items = gibbs.init(KEY, jdpp.FixedSize(jdpp.LEnsemble(L.astype(dtype)), 30)).subset.to_list()
    assert len(items) == 30 and np.linalg.slogdet(L[np.ix_(items, items)])[0] == 1


@pytest.mark.exactness
@pytest.mark.slow
def test_a_million_float32_steps_do_not_drift():
    points = np.random.default_rng(0).uniform(size=(40, 2))
    L = np.exp(-np.sum((points[:, None] - points[None]) ** 2, -1) / 0.2)
    with jax.enable_x64(False):
        dpp = jdpp.FixedSize(jdpp.LEnsemble(L.astype(np.float32)), 8)
        subsets = gibbs.run(KEY, dpp, num_samples=5000, thinning=200)
    exact = np.asarray(jdpp.inclusion_probabilities(jdpp.FixedSize(jdpp.LEnsemble(L), 8)))
    for half in (subsets.mask[:2500], subsets.mask[2500:]):
        assert np.abs((np.mean(half, 0) - exact) / np.sqrt(exact * (1 - exact) / 2500)).max() < 4.5


@pytest.mark.parametrize(("size", "hermitian"), [(3, True), (50, True), (50, False)])
def test_steps_report_the_true_acceptance_probability(size, hermitian):
    A = np.random.default_rng(0).normal(size=(70, 70))
    L = A @ A.T + (0 if hermitian else 9 * (A - A.T))
    dpp = jdpp.FixedSize(jdpp.LEnsemble(L, hermitian), size)

    def step(state, key):
        state, info = gibbs.step(key, dpp, state)
        return state, (state.subset.mask, info)

    masks, info = lax.scan(step, gibbs.init(KEY, dpp, subset=range(size)), jax.random.split(KEY, 2000))[1]
    masks, moved = np.asarray(masks), np.asarray(info.accepted[1:])
    ratios = np.exp(np.diff([np.linalg.slogdet(L[np.ix_(mask, mask)])[1] for mask in masks]))
    assert moved.sum() > 100
    np.testing.assert_array_equal(moved, np.any(masks[1:] != masks[:-1], axis=1))
    swapped = np.sum(masks[1:] != masks[:-1], axis=1) == 2
    np.testing.assert_allclose(info.acceptance_probability[1:][swapped], np.minimum(ratios, 1)[swapped])


@pytest.mark.exactness
@pytest.mark.slow
def test_a_lazy_kernel_is_never_built():
    points = np.random.default_rng(0).uniform(size=(50_000, 2))
    dpp = jdpp.LEnsemble(jdpp.Gram(jdpp.kernels.Gaussian(0.5, 1e-3), points))
    subsets = gibbs.run(KEY, dpp, num_samples=200, burn_in=500, thinning=100)
    expected = jdpp.expected_size(jdpp.LEnsemble(jdpp.low_rank_approximation(dpp.L, max_rank=40)[0]))
    assert subsets.max_size <= 64 and abs(np.mean(subsets.size) - expected) < 0.4


@pytest.mark.tiny
@pytest.mark.slow
def test_failures_are_named():
    with pytest.raises(jdpp.LimitError, match="max_size"):
        gibbs.run(KEY, jdpp.LEnsemble(np.eye(6)), num_samples=50, max_size=2)
    with pytest.raises(jdpp.InvalidKernelError, match="starting subset has probability zero"):
        gibbs.init(KEY, jdpp.LEnsemble(np.ones((3, 3))), subset=[0, 1])
    with pytest.raises(jdpp.InvalidKernelError, match="numerical rank 1 "):
        gibbs.init(KEY, jdpp.FixedSize(jdpp.LEnsemble(np.ones((3, 3))), 2))


@pytest.mark.slow
@pytest.mark.tiny
def test_failures_on_the_way_are_named():
    with pytest.raises(jdpp.LimitError, match="max_size"):
        gibbs.run(KEY, jdpp.LEnsemble(cycles(2, [4, 4, 4]), hermitian=False), num_samples=500, max_size=4)
    with pytest.raises(jdpp.InvalidKernelError, match="weight is negative"):
        gibbs.run(KEY, jdpp.LEnsemble(jdpp.Gram(lambda x, y: 1 + (x - y) ** 2, np.arange(4.0))), num_samples=50)


@pytest.mark.tiny
def test_size_zero():
    dpp = jdpp.FixedSize(jdpp.LEnsemble(jdpp.LowRank(np.ones((3, 2)))), 0)
    assert gibbs.run(KEY, dpp, num_samples=2).to_list() == [[], []]

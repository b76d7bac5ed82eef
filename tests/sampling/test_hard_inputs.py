"""Inputs that break other libraries."""

import jax
import numpy as np
import pytest
from scipy import stats

import jdpp
from tests.isolated import run_python
from tests.reference import assert_follows, given_size

KEY = jax.random.key(0)


def fixed(L, size):
    return jdpp.FixedSize(jdpp.LEnsemble(L), size)


@pytest.mark.exactness
@pytest.mark.parametrize("scale", [1e-20, 1e4])
@pytest.mark.slow
def test_scaled_identity_gives_uniform_subsets(scale, dtype):
    subsets = jdpp.sample(KEY, fixed(scale * np.eye(6, dtype=dtype), 3), shape=(20_000,))
    assert_follows(subsets, given_size(np.ones(64), 3))


@pytest.mark.exactness
@pytest.mark.slow
def test_half_of_1100_items(dtype):
    dpp, draws = fixed(np.eye(1100, dtype=dtype), 550), 8
    subsets = jdpp.sample(KEY, dpp, shape=(draws,))
    assert np.all(subsets.mask.sum(1) == 550)
    counts = np.asarray(subsets.mask).sum(0)
    assert stats.chi2.sf(np.sum((counts - draws / 2) ** 2) / (draws / 4), 1099) > 1e-3
    assert abs(counts[:550].sum() - draws * 275) < 4 * np.sqrt(draws * 1100 / 16)


@pytest.mark.slow
@pytest.mark.tiny
@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (lambda dtype: jdpp.FixedSize(jdpp.Marginal(np.diag([1, 0.5]).astype(dtype)), 1), [0]),
        (lambda dtype: fixed(np.eye(2, dtype=dtype), 0), []),
        (lambda dtype: fixed(np.array([[2, 1], [1, 2]], dtype), 2), [0, 1]),
        (lambda dtype: jdpp.Marginal(np.ones((1, 1), dtype)), [0]),
        (lambda dtype: jdpp.LEnsemble(np.zeros((2, 2), dtype)), []),
        (lambda dtype: jdpp.LEnsemble(jdpp.LowRank(np.zeros((2, 2), dtype))), []),
    ],
    ids=["sure item", "size 0", "size n", "one item", "L = 0", "factor = 0"],
)
def test_processes_with_one_possible_subset(build, expected, dtype):
    assert jdpp.sample(KEY, build(dtype), shape=(200,)).to_list() == [expected] * 200
    assert jdpp.log_prob(build(dtype), expected) == pytest.approx(0, abs=1e-6)


@pytest.mark.tiny
@pytest.mark.parametrize("method", ["rejection", "thinning", "sequential"])
def test_one_item_by_every_method(method):
    assert jdpp.sample(KEY, jdpp.Marginal([[1]]), method=method).to_list() == [0]


@pytest.mark.exactness
@pytest.mark.slow
@pytest.mark.parametrize("method", ["spectral", "rejection", "sequential"])
def test_duplicates_are_never_together(method, dtype):
    features = np.repeat(np.random.default_rng(0).normal(size=(3, 3)), 2, axis=0).astype(dtype)
    mask = jdpp.sample(KEY, jdpp.LEnsemble(100 * features @ features.T), shape=(100_000,), method=method).mask
    assert not np.any(mask[:, ::2] & mask[:, 1::2])


@pytest.mark.exactness
@pytest.mark.slow
@pytest.mark.parametrize("method", ["rejection", "spectral", "thinning"])
def test_projection_of_rank_392_on_784_items(method, dtype):
    V = np.random.default_rng(0).normal(size=(784, 392))
    Q = np.linalg.qr(V)[0]
    dpp = jdpp.Marginal((Q @ Q.T).astype(dtype)) if method == "thinning" else jdpp.Projection(V.astype(dtype))
    subsets = jdpp.sample(KEY, dpp, shape=(8,), method=method)
    assert np.all(subsets.mask.sum(1) == 392)
    assert all(np.linalg.matrix_rank(V[items]) == 392 for items in subsets.to_list()[:2])


@pytest.mark.exactness
@pytest.mark.slow
@pytest.mark.parametrize(("method", "draws"), [("rejection", 400_000), ("spectral", 300)])
def test_no_item_of_a_million_is_favoured_in_float32(method, draws):
    n = 1_000_000
    weights = np.where(np.arange(n) % 2, 3.0, 1.0)
    with jax.enable_x64(False):
        dpp = jdpp.Projection(np.sqrt(weights).astype(np.float32))
        items = np.asarray(jdpp.sample(KEY, dpp, shape=(draws,), method=method).indices[:, 0])
    assert stats.binomtest(int(np.sum(items % 2)), draws, 0.75).pvalue > 1e-3
    assert stats.kstest(items / n, "uniform").pvalue > 1e-3
    # Rounding that favoured some items would make more pairs of draws collide.
    counts = np.bincount(items)
    expected = draws * (draws - 1) / 2 * np.sum((weights / weights.sum()) ** 2)
    assert abs(np.sum(counts * (counts - 1) / 2) - expected) < 4 * np.sqrt(2 * expected) + 1


@pytest.mark.slow
def test_a_huge_rank_deficient_kernel_never_exceeds_its_rank(dtype):
    F = np.random.default_rng(0).normal(size=(6, 2))
    dpp = jdpp.LEnsemble((1e20 * F @ F.T).astype(dtype))
    assert jdpp.sample(KEY, dpp).size == 2
    assert jdpp.expected_size(dpp) == pytest.approx(2, abs=1e-5)
    with pytest.raises(jdpp.PrecisionError, match="method='spectral'"):
        jdpp.sample(KEY, dpp, method="sequential")


MANY_SMALL_PROBLEMS = """
import jax, jax.numpy as jnp, jdpp
factors = jax.random.normal(jax.random.key(0), (100_000, 4, 6))

@jax.jit
@jax.vmap
def solve(key, factor):
    L = factor @ factor.T
    subset = jdpp.sample(key, jdpp.FixedSize(jdpp.LEnsemble(L), 2))
    value, gradient = jax.value_and_grad(lambda L: jdpp.log_prob(jdpp.LEnsemble(L), subset))(L)
    return value + jnp.sum(gradient) + jdpp.sample(key, jdpp.LEnsemble(L)).status

print(int(jnp.sum(jnp.isfinite(solve(jax.random.split(jax.random.key(1), len(factors)), factors)))))
"""


@pytest.mark.slow
def test_vmap_over_100_000_small_problems_finishes_with_default_flags():
    assert run_python("-c", MANY_SMALL_PROBLEMS).split() == ["100000"]

"""Qualities of very different sizes, in JAX's default float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdpp

pytestmark = pytest.mark.tiny
KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


@jax.jit
def given_one(dpp, item):
    return jdpp.inclusion_probabilities(jdpp.condition(dpp, include=item))


@pytest.mark.parametrize("quality", [1e5, 1e7, 1e16, 1e30])
def test_one_dominant_item_leaves_the_others_alone(quality, dtype):
    dpp = jdpp.LEnsemble(np.diag([quality, 1, 1, 1]).astype(dtype))
    for given in (given_one, given_one.__wrapped__):
        np.testing.assert_allclose(given(dpp, np.array([0])), [1, 0.5, 0.5, 0.5], atol=1e-4)
        np.testing.assert_allclose(given(dpp, np.array([1])), [1, 1, 0.5, 0.5], atol=1e-4)
    assert jdpp.log_marginal(jdpp.FixedSize(dpp, 2), include=[0]) == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(("block", "fault"), [([[1, 2], [2, 1]], "negative"), ([[1, 0.5], [0, 1]], "not symmetric")])
def test_a_dominant_item_hides_no_fault_of_the_others(block, fault):
    L = np.diag([1e9, 0, 0]).astype(np.float32)
    L[1:, 1:] = block
    with pytest.raises(jdpp.InvalidKernelError, match=fault):
        jdpp.sample(KEY, jdpp.LEnsemble(L))


def graded(n, rank, span):
    rng = np.random.default_rng(0)
    F = rng.normal(size=(n, rank)) + 1.5 * rng.normal(size=rank)
    return F / np.linalg.norm(F, axis=1, keepdims=True), span * (rng.random(n) - 0.5)


def fixed_size_inclusion(F, log_quality, size):
    """By a Fourier sum over resolvents of the well-conditioned similarity, in float64."""
    inverse = np.exp(-2 * (log_quality - np.sort(log_quality)[-size]))
    nodes, S = np.exp(2j * np.pi * np.arange(len(F) + 1) / (len(F) + 1)), F @ F.T
    shifted = [np.diag(inverse) + z * S for z in nodes]
    phases, logs = np.linalg.slogdet(shifted)
    weights = phases * np.exp(logs - logs.max()) * nodes**-size
    return np.real(weights @ [1 - inverse * np.diag(np.linalg.inv(A)) for A in shifted] / weights.sum())


@pytest.mark.parametrize("form", ["dense", "low rank"])
def test_a_traced_kernel_graded_over_26_orders_and_its_gradient(form):
    F, log_quality = graded(61, 200, 30)

    def build(log_quality):
        rows = jnp.exp(log_quality)[:, None] * F
        return jdpp.FixedSize(jdpp.LEnsemble(rows @ rows.T if form == "dense" else jdpp.LowRank(rows)), 40)

    expected = fixed_size_inclusion(F, log_quality, 40)
    found = jax.jit(lambda t: jdpp.inclusion_probabilities(build(t)))(log_quality)
    slope = jax.jit(jax.grad(lambda t: jdpp.log_normalizer(build(t))))(log_quality)
    np.testing.assert_allclose(found, expected, atol=1e-3)
    np.testing.assert_allclose(slope / 2, expected, atol=1e-3)


@pytest.mark.slow
def test_three_strong_items_in_a_dense_kernel_of_low_rank():
    F = graded(200, 32, 0)[0]
    F[[5, 50, 150]] *= np.exp(8)
    dpp = jdpp.FixedSize(jdpp.LEnsemble((F @ F.T).astype(np.float32)), 10)
    for draw in (jdpp.sample, jax.jit(jdpp.sample)):
        assert {5, 50, 150} < set(draw(KEY, dpp).to_list())


def test_greedy_search_with_qualities_whose_squares_overflow():
    rows = np.exp(49.5 * np.array([[1.0], [0.95], [0.2]])) * [[1.0, 0.0], [0.6, 0.8], [0.0, 1.0]]
    assert jdpp.greedy_order(jdpp.LEnsemble(jdpp.LowRank(rows)), 2).items.tolist() == [0, 1]


@pytest.mark.slow
def test_a_weak_bridge_is_in_every_tree():
    edges = [[0, 1], [1, 2], [0, 2], [2, 3], [3, 4], [4, 5], [3, 5]]
    tree = jdpp.graphs.spanning_tree(edges, 6, [1, 1, 1, 1e-12, 1, 1, 1])
    np.testing.assert_allclose(jdpp.inclusion_probabilities(tree), np.array([2, 2, 2, 3, 2, 2, 2]) / 3, atol=1e-5)
    with pytest.raises(jdpp.PrecisionError, match="weights run from 1e-36"):
        jdpp.graphs.spanning_tree(edges, 6, [1, 1, 1, 1e-36, 1, 1, 1])


@pytest.mark.slow
def test_items_whose_weights_underflow():
    points = np.random.default_rng(0).normal(size=(50, 8)).astype(np.float32)
    dpp = jdpp.FixedSize(
        jdpp.LEnsemble(jdpp.Gram(jdpp.kernels.Gaussian(2.0), points, weights=np.exp(-3.0 * np.arange(50)))), 5
    )
    traced = jax.jit(jdpp.inclusion_probabilities)(dpp)
    np.testing.assert_allclose(traced, jdpp.inclusion_probabilities(dpp), atol=1e-4)


def without_a_small_pivot(n, rank, scale):
    return scale * np.random.default_rng(2).normal(size=(n, rank)) @ (np.eye(rank) - 1.45 * np.eye(rank, k=1))


@pytest.mark.parametrize("verb", [jdpp.expected_size, jax.jit(jdpp.expected_size)], ids=["eager", "traced"])
def test_an_ill_conditioned_factor_without_a_small_pivot(verb):
    F = without_a_small_pivot(200, 20, 1e3)
    values = np.linalg.svd(F, compute_uv=False) ** 2
    assert verb(jdpp.LEnsemble(jdpp.LowRank(F))) == pytest.approx(np.sum(values / (1 + values)), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sequential", "thinning"])
def test_samplers_without_eigenvalues_notice_it_too(method):
    triangle = 1e3 * (np.eye(20) - 1.45 * np.eye(20, k=1))
    status = jax.jit(lambda L: jdpp.prepare(jdpp.LEnsemble(L), method=method).status)
    assert status(triangle @ triangle.T) == jdpp.Status.IMPRECISE
    assert status(np.diag(np.logspace(0, 9, 20))) == jdpp.Status.OK

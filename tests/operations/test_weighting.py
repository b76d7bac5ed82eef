"""`reweight`, `log_weight`, a traced size and `volume_sampling`, against enumeration."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jdpp
from jdpp import FixedSize, LEnsemble, LowRank
from tests.reference import all_masks

KEY = jax.random.key(0)
F = np.random.default_rng(0).normal(size=(7, 5)).astype(np.float32)
F[1] = F[0]
MASKS = all_masks(7)
COLD = np.array([200, 199.7, 90, 0.5, 0, -1, -np.inf], np.float32)


def log_weights(logits, size=None, factor=F):
    rows = factor.astype(float)
    logs = [
        np.linalg.slogdet(rows[mask] @ rows[mask].T)[1] + 2 * np.asarray(logits, float)[mask].sum()
        if size in (None, mask.sum()) and np.linalg.matrix_rank(rows[mask]) == mask.sum()
        else -np.inf
        for mask in MASKS[1:]
    ]
    return np.array([0 if size is None else -np.inf, *logs])


def process(form, size, factor=F):
    dpp = LEnsemble(LowRank(factor) if form == "factor" else factor @ factor.T)
    return dpp if size is None else FixedSize(dpp, size)


@pytest.mark.parametrize(
    ("form", "size"),
    [
        ("factor", 3),
        *(pytest.param(*x, marks=pytest.mark.slow) for x in [("factor", None), ("dense", 3), ("dense", None)]),
    ],
)
def test_cold_logits_with_copies_among_the_best(form, size):
    def results(logits):
        dpp = jdpp.reweight(process(form, size), logits)
        slopes = jax.grad(lambda logits: jdpp.log_normalizer(jdpp.reweight(process(form, size), logits)))(logits)
        return (
            jdpp.log_normalizer(dpp),
            jdpp.inclusion_probabilities(dpp),
            slopes,
            jdpp.log_prob(dpp, np.array([[0, 2, 3], [3, 4, 5]])),
        )

    batch = np.stack([COLD, np.nan_to_num(COLD, neginf=-300) / 100, np.r_[-100, COLD[:-1]]]).astype(np.float32)
    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(results))(batch)
    for logits, (normalizer, inclusion, slopes, scores) in zip(batch, zip(*found, strict=True), strict=True):
        exact = log_weights(logits, size)
        np.testing.assert_allclose(normalizer, special.logsumexp(exact), rtol=1e-6, atol=1e-3)
        np.testing.assert_allclose([inclusion, slopes / 2], [special.softmax(exact) @ MASKS] * 2, atol=1e-3)
        rows = [np.flatnonzero((np.isin(range(7), items) == MASKS).all(axis=1))[0] for items in ([0, 2, 3], [3, 4, 5])]
        np.testing.assert_allclose(scores, special.log_softmax(exact)[rows], rtol=1e-5, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("size", [None, 3])
def test_warm_logits_do_not_bring_out_the_rounding_of_a_dense_kernel(size):
    batch = np.outer([3, 6, 9], [1, 1, 0.5, 0.2, 0, -0.2, -0.5]).astype(np.float32)
    with jax.enable_x64(False):
        found = jax.jit(
            jax.vmap(lambda F, x: jdpp.inclusion_probabilities(jdpp.reweight(process("dense", size, F), x)), (None, 0))
        )(F, batch)
    np.testing.assert_allclose(found, [special.softmax(log_weights(x, size)) @ MASKS for x in batch], atol=1e-4)


@pytest.mark.slow
def test_a_smooth_kernel_near_its_numerical_rank_is_right_or_refused():
    x, logits = np.linspace(0, 1, 7, dtype=np.float32), np.linspace(3, -3, 7, dtype=np.float32)
    root = np.linalg.cholesky(np.exp(-(np.subtract.outer(x.astype(float), x) ** 2) / 2))

    def inclusion(x, size):
        dpp = FixedSize(LEnsemble(jdpp.Gram(jdpp.kernels.Gaussian(), x)), size)
        return jdpp.inclusion_probabilities(jdpp.reweight(dpp, logits))

    for size, is_served in [(3, True), (4, False), (6, False)]:
        with jax.enable_x64(False):
            eager, traced = inclusion(x, size), jax.jit(inclusion, static_argnums=1)(x, size)
        expected = special.softmax(log_weights(logits, size, root)) @ MASKS
        np.testing.assert_allclose(eager, expected, atol=1e-3)
        assert np.allclose(traced, expected, atol=5e-3) or (not is_served and np.isnan(traced).all())


@pytest.mark.slow
def test_the_gradient_in_the_features_under_cold_logits():
    factor, direction = np.random.default_rng(1).normal(size=(2, 7, 5)).astype(np.float32)

    def reward(step):
        return jdpp.inclusion_probabilities(
            jdpp.reweight(process("factor", 4, factor + step * direction), COLD)
        ) @ np.arange(7.0)

    def exact(step):
        return special.softmax(log_weights(COLD, 4, factor + step * direction.astype(float))) @ MASKS @ np.arange(7)

    with jax.enable_x64(False):
        np.testing.assert_allclose(jax.jit(jax.grad(reward))(0.0), (exact(1e-5) - exact(-1e-5)) / 2e-5, atol=1e-3)


@pytest.mark.slow
@pytest.mark.exactness
def test_draws_under_cold_logits_follow_the_law():
    law = special.softmax(log_weights(COLD, 3))
    with jax.enable_x64(False):
        masks = np.asarray(jdpp.sample(KEY, jdpp.reweight(process("factor", 3), COLD), shape=100_000).mask)
    counts = np.array([np.all(masks == mask, axis=1).sum() for mask in MASKS[law > 1e-9]])
    assert counts.sum() == 100_000 and stats.chisquare(counts, 100_000 * law[law > 1e-9]).pvalue > 1e-3


@pytest.mark.slow
def test_a_reweighted_process_keeps_its_law_through_other_verbs(tmp_path):
    fixed = jdpp.reweight(process("factor", 3), COLD)
    jdpp.save(tmp_path / "dpp", fixed)
    for dpp, size in [(jdpp.load(tmp_path / "dpp"), 3), (fixed.dpp, None), (FixedSize(fixed.dpp, 1), 1)]:
        np.testing.assert_allclose(
            jdpp.inclusion_probabilities(dpp), special.softmax(log_weights(COLD, size)) @ MASKS, atol=1e-4
        )
    exact, event = log_weights(COLD, 3), MASKS[:, 5] & ~MASKS[:, 2]
    given = jdpp.condition(fixed, include=[5], exclude=[2])
    np.testing.assert_allclose(
        jdpp.inclusion_probabilities(given), special.softmax(exact[event]) @ MASKS[event], atol=1e-4
    )
    np.testing.assert_allclose(
        jdpp.log_marginal(fixed, [5], [2]), special.logsumexp(special.log_softmax(exact)[event]), rtol=1e-5
    )
    np.testing.assert_allclose(
        jdpp.log_weight(fixed, [0, 2, 3]), exact[np.all(np.isin(range(7), [0, 2, 3]) == MASKS, axis=1)][0], rtol=1e-6
    )
    assert jdpp.greedy_map(fixed).to_list()[:2] == [0, 2]


@pytest.mark.slow
@pytest.mark.parametrize(
    "dpp",
    [
        lambda: jdpp.Marginal(np.array([[0.5, 0.2, 0], [0.2, 0.6, 0.1], [0, 0.1, 0.3]])),
        lambda: jdpp.Extended(np.eye(3), np.array([[1.0], [2], [3]])),
        lambda: FixedSize(LEnsemble(np.array([[1.0, 1, 0], [-1, 1, 2], [0, -2, 1]]), hermitian=False), 2),
    ],
    ids=["marginal", "extended", "nonsymmetric"],
)
def test_other_processes_are_reweighted(dpp):
    logits, masks = np.array([2.0, -1.0, 0.5]), all_masks(3)
    expected = special.softmax(np.asarray(jdpp.log_prob(dpp(), masks)) + 2 * masks @ logits)
    np.testing.assert_allclose(np.exp(jdpp.log_prob(jdpp.reweight(dpp(), logits), masks)), expected, atol=1e-9)
    with pytest.raises(jdpp.InvalidKernelError, match="log_qualities"):
        jdpp.reweight(dpp(), [np.nan, 0, 0])


@pytest.mark.slow
@pytest.mark.exactness
def test_a_traced_size():
    def results(size):
        dpp = FixedSize(LEnsemble(LowRank(30 * F)), size, max_size=4)
        return (
            jdpp.log_prob(dpp, MASKS),
            jdpp.inclusion_probabilities(dpp),
            jdpp.sample(KEY, dpp, shape=20_000),
            jdpp.greedy_map(dpp),
        )

    with jax.enable_x64(False):
        scores, inclusion, draws, picks = jax.jit(jax.vmap(results))(jnp.array([1, 2, 4, 5]))
    for index, size in enumerate((1, 2, 4)):
        law = special.softmax(log_weights(np.zeros(7), size))
        np.testing.assert_allclose([*np.exp(scores[index]), *inclusion[index]], [*law, *law @ MASKS], atol=1e-4)
        counts = [np.all(np.asarray(draws[index].mask) == mask, axis=1).sum() for mask in MASKS[law > 0]]
        assert stats.chisquare(counts, 20_000 * law[law > 0]).pvalue > 1e-3 and picks[index].size == size
    assert np.isnan(inclusion[3]).all() and np.all(draws[3].status != jdpp.Status.OK)
    with pytest.raises(TypeError, match="max_size"):
        jax.jit(lambda size: FixedSize(process("factor", None), size))(2)
    with pytest.raises(TypeError, match="static size"):
        jax.jit(lambda size: jdpp.complement(FixedSize(process("factor", None), size, max_size=3)))(2)


@pytest.mark.slow
def test_cold_logits_at_a_traced_size():
    def results(size):
        def model(logits):
            return jdpp.reweight(FixedSize(process("factor", None), size, max_size=4), logits)

        slopes = jax.grad(lambda logits: jdpp.log_normalizer(model(logits)))(COLD)
        return jdpp.log_prob(model(COLD), MASKS), jdpp.inclusion_probabilities(model(COLD)), slopes / 2

    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(results))(jnp.arange(1, 5))
    for size, (scores, *inclusions) in enumerate(zip(*found, strict=True), 1):
        exact = special.log_softmax(log_weights(COLD, size))
        is_possible = exact > -np.inf
        np.testing.assert_allclose(scores[is_possible], exact[is_possible], rtol=1e-5, atol=1e-3)
        np.testing.assert_allclose(inclusions, [np.exp(exact) @ MASKS] * 2, atol=1e-3)
        assert np.all(scores[MASKS.sum(axis=1) != size] == -np.inf)


@pytest.mark.slow
@pytest.mark.exactness
def test_volume_sampling_follows_its_law_and_makes_least_squares_unbiased():
    X, y = np.vander(np.linspace(150, 250, 7), 3), np.random.default_rng(0).normal(size=7)
    subsets, basis = np.array(list(itertools.combinations(range(7), 4))), np.linalg.qr(X)[0]
    law = special.softmax(np.linalg.slogdet(basis[subsets].swapaxes(1, 2) @ basis[subsets])[1])
    with jax.enable_x64(False):
        dpp = jdpp.volume_sampling(np.c_[X, X[:, 1] - X[:, 2]], 4)
        draws, found = np.asarray(jdpp.sample(KEY, dpp, shape=100_000)), np.exp(jdpp.log_prob(dpp, subsets))
    assert stats.chisquare([np.all(draws == rows, axis=1).sum() for rows in subsets], 100_000 * law).pvalue > 1e-3
    np.testing.assert_allclose(
        found @ [np.linalg.lstsq(basis[rows], y[rows])[0] for rows in subsets], basis.T @ y, atol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("ends", [(0.01, 0.05), (150, 250)])
def test_the_optimal_design_is_the_same_in_any_units(ends):
    X = np.vander(np.linspace(*ends, 21), 3)
    with jax.enable_x64(False):
        traced = jax.jit(lambda X: jdpp.greedy_map(jdpp.volume_sampling(X, 6), refine=True))(X)
        fixed = jdpp.greedy_map(jdpp.condition(jdpp.volume_sampling(X, 4), include=[5]), refine=True).to_list()
    assert traced.to_list() in ([0, 1, 9, 10, 19, 20], [0, 1, 10, 11, 19, 20])
    best = max(
        itertools.combinations(range(21), 4),
        key=lambda rows: (5 in rows) * np.linalg.det(np.vander(rows, 3).T @ np.vander(rows, 3)),
    )
    assert fixed == list(best)

import jax
import numpy as np
import pytest

import jdpp
from jdpp.learning import auc, mean_percentile_rank, next_item_scores
from tests import zoo
from tests.reference import all_masks, l_ensemble_law

MASKS = all_masks(zoo.N)
FACTOR = np.random.default_rng(0).normal(size=(zoo.N, 3))
CORE = np.array([[1.0, 0, 0], [0, 0, 2], [0, -2, 0]])


def completions(law):
    """For every basket, by enumeration."""
    codes, bits = np.arange(len(law))[:, None], 1 << np.arange(zoo.N)[None, :]
    weights = np.where((codes & bits == 0) & (law[codes | bits] > 1e-12), law[codes | bits], 0)
    return weights / np.maximum(weights.sum(1, keepdims=True), 1e-300)


def skew(factor, core=CORE):
    return jdpp.LEnsemble(jdpp.LowRank(factor, core.astype(factor.dtype)), hermitian=False)


@pytest.mark.parametrize("name", ["complex L", "extended", "low-rank K"])
@pytest.mark.slow
def test_scores_match_enumeration(name):
    dpp, law = zoo.process(name)
    np.testing.assert_allclose(next_item_scores(dpp, MASKS), completions(law), atol=1e-9)


def test_a_dense_kernel_of_low_rank_has_no_completion_beyond_it():
    L = FACTOR @ FACTOR.T
    scores = next_item_scores(jdpp.FixedSize(jdpp.LEnsemble(L), 2), MASKS)
    np.testing.assert_allclose(scores, completions(l_ensemble_law(L)), atol=1e-9)


@pytest.mark.slow
def test_nonsymmetric_scores_even_for_an_impossible_basket(dtype):
    # Without its symmetric part, the kernel gives every single item probability zero.
    for core in (CORE, CORE - np.diag([1, 0, 0])):
        scores = next_item_scores(skew(FACTOR.astype(dtype), core), MASKS)
        assert scores.dtype == dtype
        expected = completions(l_ensemble_law(FACTOR @ core @ FACTOR.T))
        np.testing.assert_allclose(scores, expected, atol=10 * zoo.tolerance(dtype))


def test_scores_under_jit_vmap_and_grad():
    def score(factor, basket):
        return next_item_scores(jdpp.LEnsemble(jdpp.LowRank(factor)), basket)[4]

    def exact(factor):
        return completions(l_ensemble_law(factor @ factor.T))[[0b001, 0b100], 4]

    gradients = jax.jit(jax.vmap(jax.grad(score), (None, 0)))(FACTOR, np.array([[0], [2]]))
    change = 1e-6 * np.random.default_rng(1).normal(size=FACTOR.shape)
    difference = (exact(FACTOR + change) - exact(FACTOR - change)) / 2
    np.testing.assert_allclose(np.tensordot(gradients, change), difference, rtol=1e-6)


def test_percentile_rank_matches_its_definition():
    # Baskets beyond the rank, in which all items tie, are among these.
    dpp, scores = jdpp.LEnsemble(jdpp.LowRank(FACTOR)), completions(l_ensemble_law(FACTOR @ FACTOR.T))

    def percentile(code, item):
        rest = code - (1 << item)
        own, others = scores[rest, item], scores[rest, ~MASKS[code]]
        return 100 * (1 + np.sum(others < own) + np.sum(others == own) / 2) / (1 + len(others))

    codes = np.flatnonzero(MASKS.sum(1) >= 2)
    expected = np.mean([np.mean([percentile(code, item) for item in np.flatnonzero(MASKS[code])]) for code in codes])
    np.testing.assert_allclose(mean_percentile_rank(dpp, MASKS), expected)
    np.testing.assert_allclose(jax.jit(mean_percentile_rank)(dpp, MASKS), expected)


@pytest.mark.slow
def test_auc_matches_its_expectation():
    L = FACTOR @ FACTOR.T + np.eye(zoo.N)
    law, sizes, codes = l_ensemble_law(L), MASKS.sum(1), [0b1, 0b110, 0b101001]
    wins = [np.mean(np.sign(law[code] - law[sizes == size]) + 1) / 2 for code in codes for size in sizes[codes]]
    area = jax.jit(lambda key: auc(key, jdpp.LEnsemble(L), MASKS[codes], repeats=20_000))(jax.random.key(0))
    np.testing.assert_allclose(area, np.mean(wins), atol=4e-3)


@pytest.mark.slow
def test_an_invalid_nonsymmetric_kernel_is_an_error():
    with pytest.raises(jdpp.InvalidKernelError, match="negative"):
        next_item_scores(skew(FACTOR, -CORE), MASKS)


def test_nothing_to_predict():
    dpp = jdpp.LEnsemble(np.eye(2))
    with pytest.raises(ValueError, match="two or more"):
        mean_percentile_rank(dpp, [[0], [1]])
    with pytest.raises(ValueError, match="empty"):
        auc(jax.random.key(0), dpp, [])

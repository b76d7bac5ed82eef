import itertools

import jax
import numpy as np
import optax
import pytest
import scipy.linalg

import jdpp
from jdpp.learning import DivergenceError, fit_low_rank
from jdpp.learning._finite.data import Observations
from jdpp.learning._finite.low_rank import _log_tries
from tests.reference import all_masks, l_ensemble_law

KEY = jax.random.key(0)
STILL = optax.sgd(0.0)


def dense(model):
    factor, core = np.asarray(model.L.factor, float), model.L.core
    return factor @ (np.eye(factor.shape[1]) if core is None else np.asarray(core)) @ factor.T


def truth():
    rng = np.random.default_rng(1)
    V, B = rng.normal(size=(4, 2)) * 0.6, rng.normal(size=(4, 2))
    return l_ensemble_law(V @ V.T + B @ np.array([[0, 1], [-1, 0]]) @ B.T)


DRAWS = np.random.default_rng(0).choice(16, 6000, p=truth())
MASKS = all_masks(4)[DRAWS]


@pytest.mark.slow
def test_defaults_recover_a_nonsymmetric_law_in_float32():
    model, history, converged = fit_low_rank(KEY, MASKS, 2, skew_rank=2, dtype=np.float32)
    assert converged and not model.hermitian and model.L.factor.shape == (4, 4)
    assert model.dtype == history.dtype == np.float32
    L = dense(model)
    assert np.linalg.eigvalsh(L + L.T).min() > -1e-5
    # Sampling error alone is about 0.02 in total variation.
    assert np.abs(l_ensemble_law(L) - truth()).sum() / 2 < 0.035


def test_the_objective_with_large_baskets_matches_enumeration():
    baskets = [[0], [], [1, 2], [0, 1, 4], [0, 1, 2, 3], [0, 1, 2, 3, 4]]
    with pytest.warns(UserWarning, match="2 of 6 subsets have more than rank . skew_rank = 3.*to 5"):
        model, history, _ = fit_low_rank(
            KEY, baskets, 1, skew_rank=3, penalty=0.3, skew_penalty=0.2, optimizer=STILL, max_steps=0
        )
    law = l_ensemble_law(dense(model))
    parts = [itertools.combinations(basket, min(len(basket), 3)) for basket in baskets]
    likelihood = sum(np.log(sum(law[sum(1 << item for item in part)] for part in each)) for each in parts)
    counts = np.bincount(np.concatenate(baskets).astype(int))
    squares = np.asarray(model.L.factor) ** 2 / ((counts + 0.03) / (6.5 - counts))[:, None]
    penalty = 0.3 * squares[:, :1].sum() + 0.2 * np.sqrt(2) * squares[:, 1:].sum()
    np.testing.assert_allclose(history[0], (penalty - likelihood) / 6, rtol=1e-9)


def test_items_never_seen_stay_possible_and_rare():
    model, _, converged = fit_low_rank(KEY, [[0], [1], [], []] * 25, 2, n=4)
    law = l_ensemble_law(dense(model))
    assert converged and model.hermitian and model.L.core is None
    np.testing.assert_allclose(law[:3], [0.5, 0.25, 0.25], atol=0.01)
    assert 1e-5 < law[4] < 0.01 and 1e-5 < law[8] < 0.01 and law[12] > 1e-10


@pytest.mark.slow
def test_early_stopping_prevents_overfitting():
    # Independent items, and far too few baskets for 200 parameters.
    rng = np.random.default_rng(0)
    masks = rng.uniform(size=(3000, 20)) < 0.06
    masks = masks[masks.sum(1) <= 3]
    training, validation, test = masks[:60], masks[60:300], masks[300:]

    def held_out(**options):
        result = fit_low_rank(KEY, training, 10, penalty=0, optimizer=adam, max_steps=300, **options)
        L = dense(result.model)
        minors = [np.linalg.slogdet(L[np.ix_(mask, mask)])[1] for mask in test]
        return np.mean(minors) - np.linalg.slogdet(L + np.eye(20))[1], len(result.history)

    adam = optax.adam(0.05)
    (stopped, few), (overfitted, many) = held_out(validation=validation), held_out(validation=None)
    assert stopped > overfitted + 0.1 and few < many


@pytest.mark.slow
def test_minibatches_are_unbiased_for_every_size():
    indices = np.array([[0, 9, 9]] * 30 + [[1, 9, 9]] * 10 + [[2, 3, 9]] * 3 + [[4, 5, 6]])
    observations = Observations((indices,), 9).by_size([1, 2, 3]).shuffled(KEY)
    totals = np.zeros(10)
    for batch in (observations.minibatch(observations.quotas(8), step) for step in range(15)):
        for rows, weights in batch:
            np.add.at(totals, rows, weights[:, None] / 15)
    np.testing.assert_allclose(totals[:9], observations.counts / 44)


def test_divergence_is_an_error():
    with pytest.raises(DivergenceError, match="fit_low_rank diverged"):
        fit_low_rank(KEY, [[0], [1]], 1, optimizer=optax.sgd(1e200))


def test_float64_needs_64_bit_mode():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        fit_low_rank(KEY, [[0]], 1, dtype=np.float64)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"rank": 0}, ValueError, "rank must be at least 1"),
        ({"key": 0}, TypeError, "key"),
        ({"subsets": [["tea"]]}, TypeError, "read_baskets"),
        ({"subsets": [[], []]}, ValueError, "Pass n"),
        ({"subsets": [[0, 0]]}, ValueError, "repeats"),
        ({"subsets": jdpp.Subset.from_lists([[0]], 2), "n": 3}, ValueError, "2 items"),
        ({"penalty": -1}, ValueError, "penalty"),
        ({"validation": 0.9}, ValueError, "share"),
    ],
)
def test_bad_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        fit_low_rank(**{"key": KEY, "subsets": [[0], [1]], "rank": 1, **changes})


@pytest.mark.tiny
def test_the_penalty_on_tries_and_its_gradient():
    rng = np.random.default_rng(0)
    factor, direction = rng.normal(size=(2, 9, 6))
    core = scipy.linalg.block_diag(np.eye(2), np.kron(np.eye(2), [[0, 1], [-1, 0]]))

    def log_tries(factor):
        L = factor @ core @ factor.T
        dominating = (L + L.T) / 2 + scipy.linalg.polar((L - L.T) / 2)[1]
        return np.linalg.slogdet(np.eye(9) + dominating)[1] - np.linalg.slogdet(np.eye(9) + L)[1]

    value, gradient = jax.jit(jax.value_and_grad(_log_tries))(factor, core)
    slope = (log_tries(factor + 1e-5 * direction) - log_tries(factor - 1e-5 * direction)) / 2e-5
    np.testing.assert_allclose([value, np.sum(gradient * direction)], [log_tries(factor), slope], atol=1e-5)


@pytest.mark.slow
def test_a_penalty_on_tries_gives_up_attraction_for_them():
    baskets = [[0, 1]] * 30 + [[2, 3]] * 30 + [[0, 1, 2, 3]] * 30 + [[]] * 30 + [[0], [1], [2], [3]] * 5

    def tries(weight):
        options = {"skew_rank": 4, "skew_penalty": 0.01, "tries_penalty": weight, "validation": None, "max_steps": 100}
        model = jdpp.learning.fit_low_rank(jax.random.key(0), baskets, 4, **options).model
        return np.exp(jax.jit(_log_tries)(model.L.factor, model.L.core))

    assert 1 < tries(3.0) ** 2 < tries(1e-6)


@pytest.mark.slow
def test_the_likelihood_of_the_true_model_is_reached():
    with jax.enable_x64(False):
        truth = jdpp.LEnsemble(jdpp.LowRank(np.random.default_rng(0).normal(size=69)[9:].reshape(12, 5) * 0.45))
        data = jdpp.sample(jax.random.key(0), truth, shape=3000)
        # Three keys in four get there. A single search from a random start does for none.
        models = (jdpp.learning.fit_low_rank(jax.random.key(seed), data, 5).model for seed in range(3))
        assert any((jdpp.log_prob(model, data) - jdpp.log_prob(truth, data)).mean() > -0.01 for model in models)

"""Strata, tiny probabilities, and what a surveyor can compute from the sampled values alone."""

import jax
import numpy as np
import pytest

import jdpp
from jdpp import estimation
from tests.estimation.test_design import pivotal_law
from tests.reference import all_masks, assert_follows, marginal_law

KEY = jax.random.key(0)
CHANCES, LABELS = np.array([0.3, 0.5, 0.9, 0.25, 0.8, 0.6, 0.4]), np.array(list("ababacb"))


def stratified_law():
    law, masks = np.ones(2**7), all_masks(7).astype(int)
    for items in (np.flatnonzero(label == LABELS) for label in "abc"):
        law *= pivotal_law(CHANCES[items], range(len(items)))[masks[:, items] @ (1 << np.arange(len(items)))]
    return law


@pytest.mark.tiny
def test_strata_are_independent_pivotal_designs():
    dpp, law, masks = estimation.design(CHANCES, strata=LABELS), stratified_law(), all_masks(7)
    np.testing.assert_allclose(np.exp(jdpp.log_prob(dpp, masks)), law, atol=1e-14)
    np.testing.assert_allclose(marginal_law(jdpp.as_dense(jdpp.to_marginal(dpp).K)), law, atol=1e-12)
    values = np.arange(7.0) ** 2
    expected = np.cov(masks @ (values / CHANCES), aweights=law, ddof=0)
    np.testing.assert_allclose(estimation.variance(dpp, values), expected, rtol=1e-10)


def test_stratified_draws_follow_the_law():
    with jax.enable_x64(False):
        assert_follows(jdpp.sample(KEY, estimation.design(CHANCES, strata=LABELS), shape=50_000), stratified_law())


@pytest.mark.parametrize(("strata", "message"), [(["a", None], "no label for item 1"), ([1], "each of the 2 items")])
def test_bad_strata(strata, message):
    with pytest.raises(ValueError, match=message):
        estimation.design([0.5, 0.5], strata=strata)


def test_tiny_probabilities_keep_their_stretch_of_the_line():
    with jax.enable_x64(False):
        dpp = estimation.design(np.r_[0.3, np.full(1000, 1e-8), 0.7 - 1e-5])
        table, chances = dpp.exchanges(), np.exp(jdpp.log_prob(dpp, np.arange(1, 1001)[:, None]))
    np.testing.assert_allclose(-np.diff(np.asarray(table.carried, float) + np.asarray(table.low))[:1000], 1e-8, 1e-3)
    np.testing.assert_allclose(chances, 1e-8, rtol=1e-3)


@pytest.mark.tiny
def test_the_sampled_values_are_enough_in_the_callers_order():
    dpp, values, items = estimation.design(CHANCES), np.arange(7.0) ** 2, [4, 0, 2, 5]
    for rows in (values, values[items]):
        np.testing.assert_allclose(estimation.total(dpp, items, rows), np.sum((values / CHANCES)[items]))


@pytest.mark.tiny
def test_the_squared_error_is_unbiased_where_all_pairs_occur():
    K, values, masks = 0.4 * np.eye(5) + 0.1, np.array([1.0, 2, 3, 2, 1]), all_masks(5)
    law, errors = marginal_law(K), estimation.standard_error(jdpp.Marginal(K), masks, values)
    np.testing.assert_allclose(law @ errors**2, np.cov(masks @ values / 0.5, aweights=law, ddof=0), rtol=1e-10)


@pytest.mark.slow
def test_intervals_cover_and_beat_simple_random_sampling():
    rng = np.random.default_rng(0)
    points = rng.uniform(size=(1000, 2))
    values = np.sin(4 * points[:, 0]) + points[:, 1] + 0.3 * rng.normal(size=1000)
    with jax.enable_x64(False):
        dpp = estimation.design(np.full(1000, 0.1), points)
        draws = jdpp.sample(KEY, dpp, shape=2000)
        totals, errors = (f(dpp, draws, draws.take(values)) for f in (estimation.total, estimation.standard_error))
    assert 0.93 < np.mean(np.abs(totals - values.sum()) < 1.96 * errors) < 0.99
    assert np.mean(errors) < 0.6 * 1000 * values.std() * np.sqrt(0.9 / 100)

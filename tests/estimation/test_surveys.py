"""Strata, tiny probabilities, and what a surveyor can compute from the sampled values alone."""

import jax
import numpy as np
import pandas as pd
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


@pytest.mark.parametrize(
    ("strata", "message"),
    [
        (["a", None], "no label for item 1"),
        ([1], "each of the 2 items"),
        (["a", np.nan], "no label"),
        ({0: "a", 1: "b"}, "mapping"),
        (np.array(["2020", "NaT"], "M8[ns]"), "no label"),
        (pd.DataFrame({"a": [1, 1], "b": ["x", pd.NA]}), "no label"),
    ],
)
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


PROBABILITIES = {
    "0.01": lambda rng: np.full(2000, 0.01),
    "0.5": lambda rng: np.full(2000, 0.5),
    "0.9, and no whole sum": lambda rng: np.full(2000, 0.90005),
    "0.99": lambda rng: np.full(2000, 0.99),
    "uniform": lambda rng: rng.uniform(0.01, 0.99, 2000),
    "both ends": lambda rng: rng.choice([0.01, 0.99], 2000),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBABILITIES)
def test_intervals_cover_at_any_probability_and_scale(name):
    rng = np.random.default_rng(0)
    points, noise, chances = rng.uniform(size=(2000, 2)), rng.normal(size=2000), PROBABILITIES[name](rng)
    smooth = np.sin(3 * points[:, 0]) + points[:, 1]
    values = np.c_[smooth, 1e19 * (5 + noise), 1e-25 * (smooth + 0.3 * noise), chances * (3 + 0.1 * noise)]
    with jax.enable_x64(False):
        dpp = estimation.design(chances, points, max_size=2000)
        draws = jdpp.sample(KEY, dpp, shape=1000)
        totals, errors = (
            np.asarray(f(dpp, draws, values), float) for f in (estimation.total, estimation.standard_error)
        )
    assert np.all(np.mean(np.abs(totals - values.sum(0)) < 1.96 * errors, axis=0) >= 0.93)
    assert np.all(errors.mean(0) < 2.5 * totals.std(0))


@pytest.mark.slow
@pytest.mark.parametrize("size", [None, 12])
def test_the_error_of_a_large_process_of_low_rank(size):
    rng = np.random.default_rng(0)
    features, values = rng.normal(size=(50_000, 16)), 3 + rng.normal(size=50_000)
    dpp = jdpp.LEnsemble(jdpp.LowRank(features))
    dpp = dpp if size is None else jdpp.FixedSize(dpp, size)
    errors = estimation.standard_error(dpp, jdpp.sample(KEY, dpp, shape=500), values)
    assert 0.95 < np.mean(errors**2) / estimation.variance(dpp, values) < 1.5


@pytest.mark.tiny
def test_a_stratum_with_one_sampled_item_borrows_from_the_next():
    dpp = estimation.design([0.5, 0.5, 0.5, 0.5, 1], strata=list("aabbc"))
    np.testing.assert_allclose(estimation.standard_error(dpp, [0, 3, 4], [1.0, 4.0, 1e200]), np.sqrt((8 - 2) ** 2 / 2))


@pytest.mark.tiny
def test_strata_from_several_columns_eagerly_and_traced():
    columns, chances = np.array([[2, 0], [1, 1], [2, 0], [1, 0], [1, 1], [1, 0]]), np.full(6, 0.5)

    def order(strata):
        return jdpp.inclusion_probabilities(dpp := estimation.design(chances, strata=strata)), dpp.order

    frame = pd.DataFrame({"region": np.array(["", "n", "s"])[columns[:, 0]], "kind": columns[:, 1]})
    mixed = jax.jit(lambda kind: order([frame.region, kind]))(columns[:, 1])
    for found in (order(frame), order(list(map(tuple, columns))), jax.jit(order)(columns), mixed):
        assert found[1].tolist() == [3, 5, 1, 4, 0, 2]
    assert np.isnan(jax.jit(order)(np.where(columns == 2, np.nan, columns))[0]).all()


@pytest.mark.tiny
def test_proportional_probabilities():
    sizes, expected = np.array([100, 30, 4, 3, 2, 1.0]), [1, 1, 0.8, 0.6, 0.4, 0.2]
    np.testing.assert_allclose(estimation.proportional(sizes, 4), expected)
    mapped = jax.vmap(estimation.proportional, (None, 0))(1e-200 * sizes, np.array([4, 6, 7]))
    np.testing.assert_allclose(mapped, [expected, np.ones(6), np.full(6, np.nan)])
    np.testing.assert_allclose(jax.grad(lambda x: estimation.proportional(x, 4)[2])(sizes), [0, 0, 0.12, *[-0.08] * 3])
    for size in ({"b": 2, "a": 1}, [1, 2]):
        found = estimation.proportional(sizes, size, strata=list("babbaa"))
        np.testing.assert_allclose(found, [1, 30 / 33, 4 / 7, 3 / 7, 2 / 33, 1 / 33])
    with pytest.raises(ValueError, match="3 items of positive size in the stratum 'a'"):
        estimation.proportional(sizes, 4, strata=list("aaabbb"))
    with pytest.raises(ValueError, match="for item 1"):
        estimation.proportional([1, -1], 1)


@pytest.mark.tiny
def test_categorical_strata_sort_by_their_categories():
    levels = ["small", "medium", "unused", "large"]
    kinds = pd.Series(pd.Categorical(["large", "small", "medium"] * 3, levels))
    for strata in (kinds, kinds.values, kinds.to_frame(), [kinds, np.zeros(9)]):
        found = estimation.proportional(np.ones(9), [1, 2, 3], strata=strata)
        np.testing.assert_allclose(found[:3], [1, 1 / 3, 2 / 3])
    with pytest.raises(ValueError, match="4 of the stratum 'unused', which has no item"):
        estimation.proportional(np.ones(9), dict(zip(levels, [1, 1, 4, 1], strict=True)), strata=kinds)
    with pytest.raises(ValueError, match="another order"):
        estimation.design(np.full(9, 0.5), strata=[kinds, kinds[::-1]])
    for function in (estimation.design, lambda sizes, strata: estimation.proportional(sizes, 1, strata=strata)):
        with pytest.raises(ValueError, match=r"strata\[0\] has its labels in another order"):
            function(pd.Series(np.full(9, 0.5)), strata=[kinds[::-1], kinds[::-1]])


def test_intervals_cover_where_rounding_is_the_whole_error():
    rng = np.random.default_rng(0)
    values = np.c_[1e9 + rng.normal(size=200), np.full(200, 0.7)]
    with jax.enable_x64(False):
        dpp = estimation.design(np.full(200, 0.1))
        draws = jdpp.sample(KEY, dpp, shape=100)
        totals, errors = (
            np.asarray(f(dpp, draws, values), float) for f in (estimation.total, estimation.standard_error)
        )
    assert np.all(np.abs(totals - values.sum(0)) < 1.96 * errors) and np.all(errors < 2e-7 * totals)


def test_many_proportional_probabilities_make_a_design_of_fixed_size_in_float32():
    sizes = np.random.default_rng(0).lognormal(sigma=2, size=300_000)
    with jax.enable_x64(False):
        chances = estimation.proportional(sizes, 1000, strata=(strata := np.arange(300_000) % 3))
        assert estimation.design(chances, strata=strata).max_size == 3000 and chances.max() == 1


@pytest.mark.tiny
def test_ragged_lists_keep_their_values():
    dpp = jdpp.Marginal(np.diag([0.2, 0.8, 0.4, 0.6, 0.5]))
    for values in ([[6.0, 2.0], [8.0, 0.0]], [[6.0, 2.0], [8.0]]):
        np.testing.assert_allclose(estimation.total(dpp, [[3, 0], [1]], values), [6 / 0.6 + 2 / 0.2, 8 / 0.8])
    with pytest.raises(ValueError, match="as long as its subset"):
        estimation.total(dpp, [[3, 0], [1]], [[6.0], [8.0, 2.0]])


@pytest.mark.tiny
def test_a_sample_that_the_design_cannot_draw_gives_a_warning():
    with pytest.warns(UserWarning, match="has 1 items, but the design draws at least 2") as caught:
        assert estimation.total(estimation.design([0.5] * 4), [0], [1.0]) == 2
    assert caught[0].filename == __file__

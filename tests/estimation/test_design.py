import jax
import numpy as np
import pytest

import jdpp
from jdpp import estimation
from jdpp._numerics.hilbert import hilbert_order
from tests.reference import all_masks, assert_follows, marginal_law

KEY = jax.random.key(0)
CASES = {
    "whole": [0.3, 0.9, 0.0, 0.45, 1.0, 0.15, 0.7, 0.5],
    "fractional": [0.2, 0.5, 0.6, 1.0, 0.95, 0.0, 0.1, 0.3],
    "even": [0.5, 0.5, 0.0, 0.25, 0.75, 1.0, 0.5, 0.5],
}


def pivotal_law(probabilities, order):
    """Deville and Tillé's duels, followed down every branch. The last undecided item tosses a coin."""
    law = np.zeros(2 ** len(order))

    def duel(p, weight):
        undecided = [i for i in order if 1e-12 < p[i] < 1 - 1e-12]
        if not undecided:
            law[np.round(p).astype(int) @ (1 << np.arange(len(p)))] += weight
            return
        pair = undecided[:2]
        high = min(p[pair].sum(), 1) if len(pair) == 2 else 1
        low = p[pair].sum() - high if len(pair) == 2 else 0
        chance = (p[pair[0]] - low) / (high - low)
        for outcome, share in [([high, low], chance), ([low, high], 1 - chance)]:
            after = p.copy()
            after[pair] = outcome[: len(pair)]
            duel(after, weight * share)

    duel(np.array(probabilities), 1.0)
    return law


def small(name):
    places = np.random.default_rng(0).permutation(8) if name != "even" else np.arange(8)
    return estimation.design(CASES[name], places, max_size=4), pivotal_law(CASES[name], np.argsort(places))


@pytest.mark.tiny
@pytest.mark.parametrize("name", CASES)
def test_the_law_is_pivotal_and_determinantal(name):
    (dpp, law), masks, chances = small(name), all_masks(8), np.array(CASES[name])
    np.testing.assert_allclose(np.exp(jdpp.log_prob(dpp, masks)), law, atol=1e-14)
    np.testing.assert_allclose(marginal_law(jdpp.as_dense(jdpp.to_marginal(dpp).K)), law, atol=1e-12)
    np.testing.assert_allclose(jdpp.inclusion_probabilities(dpp), law @ masks, atol=1e-14)
    terms = np.divide(np.arange(8.0) ** 2, chances, where=chances > 0, out=np.zeros(8))
    for found, sums in [
        (estimation.variance(dpp, np.arange(8) ** 2), masks @ terms),
        (jdpp.size_variance(dpp), masks.sum(1)),
    ]:
        np.testing.assert_allclose(found, np.cov(sums, aweights=law, ddof=0), atol=1e-10)


@pytest.mark.exactness
def test_draws_follow_the_law():
    with jax.enable_x64(False):
        for name in CASES:
            dpp, law = small(name)
            assert_follows(jdpp.sample(KEY, dpp, shape=20_000), law)


@pytest.mark.slow
@pytest.mark.tiny
def test_other_verbs_and_traced_probabilities():
    dpp, law = small("fractional")
    masks = all_masks(8)
    given = jdpp.inclusion_probabilities(jdpp.condition(dpp, include=[1]))
    np.testing.assert_allclose(given, (law * masks[:, 1]) @ masks / 0.5, atol=1e-12)
    stack = np.array([CASES["whole"], [0.0] * 8, [1.0] * 8, [-0.1] + [0.2] * 7])
    draws = jax.jit(jax.vmap(lambda p: jdpp.sample(KEY, estimation.design(p, max_size=5))))(stack)
    assert draws.size.tolist() == [4, 0, 0, 0] and (draws.status != 0).tolist() == [False, False, True, True]


@pytest.mark.slow
def test_ten_thousand_of_a_million_in_float32():
    uneven = np.random.default_rng(0).exponential(size=10**6)
    with jax.enable_x64(False):
        for chances in (np.full(10**6, 0.01), 10_000 * uneven / uneven.sum()):
            dpp = estimation.design(chances)
            items = np.asarray(jdpp.sample(KEY, dpp, shape=4))
            assert items.shape == (4, 10_000) and np.all(np.diff(items) > 0)
            assert np.abs(np.cumsum(chances)[items] - np.arange(10_000) - 0.5).max() < 1.6
            np.testing.assert_allclose(estimation.total(dpp, items, chances), 10_000, rtol=1e-4)
            assert estimation.variance(dpp, chances) < 1e-4


@pytest.mark.slow
def test_a_smooth_function_in_the_plane_gains_tenfold():
    points = np.random.default_rng(0).uniform(size=(5000, 2))
    values = np.sin(3 * points[:, 0]) * np.exp(points[:, 1])
    with jax.enable_x64(False):
        # Map coordinates, which fill a float32.
        found = estimation.variance(estimation.design(np.full(5000, 0.02), points + 5e6), values)
    assert found < 5000**2 * values.var() / 100 / 20


@pytest.mark.tiny
@pytest.mark.parametrize(("dim", "side"), [(2, 16), (3, 4)])
def test_the_curve_steps_between_neighbours(dim, side):
    grid = np.random.default_rng(0).permutation(np.indices((side,) * dim).reshape(dim, -1).T)
    assert np.all(np.abs(np.diff(grid[jax.jit(hilbert_order)(1.0 * grid)], axis=0)).sum(1) == 1)


@pytest.mark.tiny
def test_clusters_in_many_dimensions_stay_together():
    random = np.random.default_rng(0)
    labels = random.integers(5, size=100)
    points = np.pad(random.normal(size=(5, 10)), [(0, 0), (10, 0)])[labels] + 1e-3 * random.normal(size=(100, 20))
    assert np.count_nonzero(np.diff(labels[jax.jit(hilbert_order)(points)])) == 4


@pytest.mark.tiny
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"probabilities": [0.5, 1.5]}, "Item 1 has probability 1.5"),
        ({"probabilities": [np.nan, 0.5]}, "Item 0 has probability nan"),
        ({"probabilities": [[0.5]]}, r"shape \(n,\)"),
        ({"probabilities": [0.5, 0.6], "max_size": 1}, "Raise max_size"),
        ({"probabilities": [0.5, 0.5], "points": [0.0]}, "one row for each"),
        ({"probabilities": [0.5, 0.5], "points": [0.0, np.inf]}, "points has inf"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        estimation.design(**arguments)

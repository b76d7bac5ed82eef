import jax
import numpy as np
import pytest

import jdpp
from tests import zoo

pytestmark = pytest.mark.tiny
RNG = np.random.default_rng(0)


def by_determinants(L, size):
    items, gains, before = [], [], 1.0
    for _ in range(size):
        after = [np.linalg.det(L[np.ix_([*items, i], [*items, i])]) for i in range(len(L))]
        items.append(int(np.argmax(after)))
        gains.append(max(after) / before)
        before = max(after)
    return items, gains


@pytest.mark.parametrize("form", ["dense", "low rank", "lazy", "nonsymmetric"])
def test_picks_and_gains_match_a_search_by_determinants(form, dtype):
    rng = np.random.default_rng(1)
    F, skew = rng.normal(size=(30, 20)).astype(dtype), rng.normal(size=(30, 30)).astype(dtype)
    L = F @ F.T + (skew - skew.T) * (form == "nonsymmetric")
    matrix = {"low rank": jdpp.LowRank(F), "lazy": jdpp.Gram(jax.numpy.dot, F)}.get(form, L)
    order = jdpp.greedy_order(jdpp.LEnsemble(matrix, hermitian=form != "nonsymmetric"), 11)
    items, gains = by_determinants(np.asarray(L, float), 11)
    assert order.items.tolist() == items
    np.testing.assert_allclose(order.gains, gains, rtol=10 * zoo.tolerance(dtype))


def by_projections(F, size):
    rest, items = np.array(F), []
    for _ in range(size):
        items.append(int(np.argmax(np.sum(np.abs(rest) ** 2, axis=1))))
        direction = rest[items[-1]] / np.linalg.norm(rest[items[-1]])
        rest -= np.outer(rest @ direction.conj(), direction)
    return items


@pytest.mark.slow
@pytest.mark.parametrize("form", ["dense", "low rank", "lazy"])
def test_a_search_that_starts_from_a_shortlist_is_the_whole_search(form):
    """The list holds all picks; its items are all alike, so it fails late; it has no chance."""
    rng = np.random.default_rng(2)
    plain = rng.normal(size=(4100, 12))
    plain /= np.linalg.norm(plain, axis=1, keepdims=True)
    uneven, alike = plain * rng.lognormal(size=(4100, 1)), plain * rng.uniform(0.9, 1, size=(4100, 1))
    alike[:1000] = rng.normal(size=(1000, 4)) @ plain[:4] * 3 + plain[:1000] / 10
    ties = np.eye(12)[rng.integers(12, size=4100)]
    build = {"dense": lambda F: F @ F.T, "low rank": jdpp.LowRank, "lazy": lambda F: jdpp.Gram(jax.numpy.dot, F)}[form]
    for F in (uneven, alike, ties):
        assert jdpp.greedy_order(jdpp.LEnsemble(build(F)), 6).items.tolist() == by_projections(F, 6)
    if form == "low rank":
        stacked = jax.vmap(lambda F: jdpp.greedy_order(jdpp.LEnsemble(build(F)), 6).items)(np.stack([uneven, alike]))
        assert stacked.tolist() == [by_projections(F, 6) for F in (uneven, alike)]
        uneven[-1, 0] = np.nan
        with pytest.raises(jdpp.InvalidKernelError, match="NaN"):
            jdpp.greedy_map(jdpp.LEnsemble(build(uneven)), 6)


def test_a_long_search_finds_both_ends_and_breaks_ties_by_position():
    diagonal = np.ones(1300)
    diagonal[[1299, 0, 1280, 255, 256, 1279]] = [5, 4, 3, 2, 2, 2]
    order = jdpp.greedy_order(jdpp.LEnsemble(np.diag(diagonal)), 14)
    assert order.items.tolist() == np.argsort(-diagonal, kind="stable")[:14].tolist()


@pytest.mark.parametrize(("name", "required"), [("extended", 1), ("low-rank extended", 2), ("complex K", 1)])
def test_after_the_required_items_each_pick_is_the_likeliest(name, required):
    dpp, law = zoo.process(name)
    order = jdpp.greedy_order(dpp, 4)
    for taken in range(required, 4):
        code = sum(1 << item for item in order.items[:taken].tolist())
        ratios = [0 if code >> item & 1 else law[code | 1 << item] / law[code] for item in range(zoo.N)]
        assert order.items[taken] == np.argmax(ratios) and order.gains[taken] == pytest.approx(max(ratios))


def test_unit_diagonal_spreads_out(dtype):
    dpp = jdpp.LEnsemble(jdpp.Gram(jdpp.kernels.Gaussian(0.5), np.linspace(0, 1, 201, dtype=dtype)))
    assert jdpp.greedy_map(jdpp.FixedSize(dpp, 3)).to_list() == [0, 100, 200]


@pytest.mark.parametrize("form", ["dense", "low rank"])
def test_past_the_rank_it_says_so(form, dtype):
    F = RNG.normal(size=(200, 5)).astype(dtype)
    dpp = jdpp.LEnsemble(F @ F.T if form == "dense" else jdpp.LowRank(F))
    with pytest.raises(jdpp.InvalidKernelError, match="size=20 is above the numerical rank 5 "):
        jdpp.greedy_map(dpp, 20)
    order, subset = jax.jit(lambda dpp: (jdpp.greedy_order(dpp, 20), jdpp.greedy_map(dpp, 20)))(dpp)
    assert subset.status == jdpp.Status.INVALID_KERNEL and subset.size == 0
    assert np.all(order.items[5:] == 200) and np.all(order.gains[5:] == 0) and np.all(order.gains[:5] > 0)


def test_vmap_over_queries():
    F, qualities = RNG.normal(size=(30, 20)), RNG.uniform(0.1, 1, size=(3, 30))
    subsets = jax.vmap(lambda q: jdpp.greedy_map(jdpp.LEnsemble(jdpp.LowRank(q[:, None] * F)), 4))(qualities)
    assert subsets.to_list() == [sorted(by_determinants(np.outer(q, q) * (F @ F.T), 4)[0]) for q in qualities]

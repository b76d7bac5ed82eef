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
def test_a_blocked_search_is_the_plain_search(form):
    """The first list holds all picks; its items are all alike; most gains tie; the qualities are flat."""
    rng = np.random.default_rng(2)
    plain = rng.normal(size=(1100, 12))
    plain /= np.linalg.norm(plain, axis=1, keepdims=True)
    uneven, alike = plain * rng.lognormal(size=(1100, 1)), plain * rng.uniform(0.9, 1, size=(1100, 1))
    alike[:300] = rng.normal(size=(300, 4)) @ plain[:4] * 3 + plain[:300] / 10
    ties = np.eye(12)[rng.integers(12, size=1100)] * (np.arange(1100) % 9 > 0)[:, None]
    build = {"dense": lambda F: F @ F.T, "low rank": jdpp.LowRank, "lazy": lambda F: jdpp.Gram(jax.numpy.dot, F)}[form]
    for F in (uneven, alike, ties, plain * rng.uniform(0.999, 1, size=(1100, 1))):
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
@pytest.mark.slow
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


@pytest.mark.slow
def test_a_complex_factor_that_spans_several_panels(monkeypatch):
    monkeypatch.setattr("jdpp._greedy.blocked.FACTOR_PANEL", 8)
    rng = np.random.default_rng(3)
    F = rng.normal(size=(301, 40)) + 1j * rng.normal(size=(301, 40))
    assert jdpp.greedy_order(jdpp.LEnsemble(jdpp.LowRank(F)), 37).items.tolist() == by_projections(F, 37)


def minor(L, items):
    return np.linalg.det(L[np.ix_(items, items)])


@pytest.mark.parametrize("form", ["dense", "low rank"])
def test_a_skew_kernel_gives_the_best_pair_each_time(form):
    rng = np.random.default_rng(4)
    F, core = rng.normal(size=(14, 6)), rng.normal(size=(6, 6))
    L, items = F @ (core - core.T) @ F.T, []
    for _ in range(3):
        pairs = [[i, j] for i in range(14) for j in range(i) if not {i, j} & set(items)]
        items += max(pairs, key=lambda pair: minor(L, items + pair))
    with jax.enable_x64(False):
        dpp = jdpp.LEnsemble(L if form == "dense" else jdpp.LowRank(F, core - core.T), hermitian=False)
        order = jax.jit(jdpp.greedy_order, static_argnums=1)(dpp, 7)
    assert np.sort(order.items[:6].reshape(3, 2))[:, ::-1].ravel().tolist() == items
    assert np.prod(order.gains[:6]) == pytest.approx(minor(L, items), rel=1e-4)
    assert order.items[6] == 14 and order.status == jdpp.Status.INVALID_KERNEL


@pytest.mark.slow
def test_a_single_item_gives_way_to_a_pair_among_many():
    L = np.zeros((401, 401))
    L[np.arange(0, 400, 2), np.arange(1, 400, 2)] = np.linspace(1, 2, 200) ** 8
    dpp = jdpp.LEnsemble(L - L.T + np.diag(np.arange(401) == 400), hermitian=False)
    assert jdpp.greedy_map(dpp, 4).to_list() == [396, 397, 398, 399]


def best_swap(weight, items, n):
    """The factor by which it raises the weight."""
    others = set(range(n)) - set(items)
    return max(weight([*items[:i], j, *items[i + 1 :]]) for i in range(len(items)) for j in others) / weight(items)


@pytest.mark.parametrize("kind", ["design", "rows of maximal volume", "nonsymmetric"])
def test_refining_ends_where_no_swap_gains(kind):
    rng = np.random.default_rng(8)
    F, core = rng.normal(size=(60, 8)), rng.normal(size=(8, 8))
    L = F @ (np.eye(8) + (core - core.T) * (kind == "nonsymmetric")) @ F.T + 1e-6 * np.eye(60) * (kind == "design")
    with jax.enable_x64(False):
        dpp, size = {
            "design": (jdpp.LEnsemble(jdpp.Ridge(jdpp.LowRank(F), 1e-6)), 8),
            "rows of maximal volume": (jdpp.Projection(F), 8),
            "nonsymmetric": (jdpp.LEnsemble(L, hermitian=False), 6),
        }[kind]
        greedy, refined = (jdpp.greedy_map(dpp, size, refine=flag).to_list() for flag in (False, True))
    gains = [best_swap(lambda items: minor(L, items), items, 60) for items in (greedy, refined)]
    assert gains[0] > 1.001 > gains[1] and minor(L, refined) > minor(L, greedy)


@pytest.mark.slow
def test_refining_under_vmap_keeps_a_failure():
    F = np.random.default_rng(8).normal(size=(60, 8))

    def refined(F):
        return jdpp.greedy_map(jdpp.LEnsemble(jdpp.LowRank(F)), 8, refine=True)

    subsets = jax.vmap(refined)(np.stack([F, F * (np.arange(8) > 0)[None, :]]))
    assert subsets[0].to_list() == refined(F).to_list() and subsets.status[1] == jdpp.Status.INVALID_KERNEL

"""Eager calls on a new kernel take shortcuts: padding, the dual form, thinning at a fixed size. None may show."""

import jax
import numpy as np
import pytest
from scipy import stats

import jdpp
from jdpp._base.buckets import bucket
from jdpp._sampling.eigenvectors.dual import Dual
from jdpp._sampling.no_eigenvectors.candidate_walk import CandidateWalk
from jdpp._sampling.repeating import RepeatingSampler
from tests import zoo
from tests.isolated import run_python
from tests.reference import assert_follows

pytestmark = pytest.mark.tiny
RNG = np.random.default_rng(0)
KEYS = jax.random.split(jax.random.key(0), 8)


def fixed(L, size):
    return jdpp.FixedSize(jdpp.LEnsemble(L), size)


def features(n, width):
    return np.random.default_rng(n).normal(size=(n, width))


PROCESSES = {
    "tall": lambda: fixed(jdpp.LowRank(features(70, 8)), 4),
    "wide": lambda: fixed(jdpp.LowRank(features(40, 200)), 4),
    "by rejection": lambda: jdpp.LEnsemble(jdpp.LowRank(features(300, 8) / 20)),
    "dense": lambda: jdpp.LEnsemble(features(45, 8) @ features(45, 8).T / 20),
    "tall with V": lambda: jdpp.FixedSize(jdpp.Extended(jdpp.LowRank(features(300, 8)), features(301, 2)[1:]), 5),
    "wide with V": lambda: jdpp.Extended(jdpp.LowRank(features(20, 200) / 20), features(21, 2)[1:]),
    "by thinning": lambda: fixed(features(520, 600) @ features(520, 600).T, 6),
    "thinning gives way": lambda: fixed(np.diag(np.r_[np.arange(1.0, 6), np.zeros(515)]), 5),
    "equal eigenvalues": lambda: fixed(np.eye(5), 2),
    "lazy": lambda: jdpp.Extended(jdpp.Gram(jdpp.kernels.Exponential(), features(20, 2)), np.ones(20)),
}


@pytest.mark.parametrize(
    "name", ["tall", *(pytest.param(name, marks=pytest.mark.slow) for name in list(PROCESSES)[1:])]
)
def test_a_key_gives_the_same_draw_eagerly_and_under_jit(name):
    dpp, traced = PROCESSES[name](), jax.jit(jdpp.sample)
    for key in KEYS:
        subset = jdpp.sample(key, dpp)
        assert subset.to_list() == traced(key, dpp).to_list()
        assert subset.n == dpp.n and subset.max_size <= dpp.n and subset.indices.max() <= dpp.n


def test_new_sizes_in_a_bucket_compile_nothing(caplog):
    def work(n):
        dpp = fixed(jdpp.LowRank(features(n, 8)), 4)
        assert np.isfinite(jdpp.log_prob(dpp, jdpp.sample(KEYS[0], dpp)))
        assert jdpp.inclusion_probabilities(jdpp.condition(dpp, [1], [2])).shape == (n,)
        assert jdpp.greedy_map(dpp).n == n

    work(70)
    with jax.log_compiles():
        for n in (41, 99, 128):
            work(n)
    assert not [record.message for record in caplog.records if "Compiling" in record.message]


@pytest.mark.slow
def test_a_few_more_baskets_compile_nothing(caplog):
    baskets = [RNG.choice(30, 3, replace=False).tolist() for _ in range(120)]
    jdpp.learning.fit_picard(baskets[:100], max_steps=2)
    with jax.log_compiles():
        jdpp.learning.fit_picard(baskets, max_steps=2)
    assert not [record.message for record in caplog.records if "Compiling" in record.message]


def test_eigenvectors_skip_the_padding_at_every_length():
    for n in (33, 56, 57, 104, 127):
        L = (F := features(n, 2 * n)) @ F.T / n
        expected = np.diag(np.linalg.solve(L + np.eye(n), L))
        assert jdpp.size_distribution(jdpp.LEnsemble(L)) @ np.arange(n + 1) == pytest.approx(expected.sum(), rel=1e-12)


def test_buckets_cost_a_large_problem_three_percent():
    assert all(n <= bucket(n) <= 1.032 * n and bucket(bucket(n)) == bucket(n) for n in range(1025, 10**6, 997))


@pytest.mark.slow
def test_an_error_speaks_of_the_users_own_items():
    with pytest.raises(jdpp.InvalidKernelError, match="numerical rank 40 "):
        jdpp.sample(KEYS[0], fixed(np.diag(np.arange(50) < 40), 45))


@pytest.mark.slow
@pytest.mark.exactness
@pytest.mark.parametrize(
    ("name", "dtype", "tries", "columns"),
    [("dense L", np.float32, 150, 256), ("complex L", np.float64, 150, 2), ("dense L", np.float64, 1, 256)],
    ids=["by thinning", "complex, in several steps", "mostly by eigenvectors"],
    indirect=["dtype"],
)
def test_a_fixed_size_without_eigenvectors(name, dtype, tries, columns, monkeypatch):
    for setting, value in {"THINNING_TRIES": tries, "THINNED_COLUMNS": columns}.items():
        monkeypatch.setattr(f"jdpp._sampling.no_eigenvectors.candidate_walk.{setting}", value)
    if tries > 1:
        monkeypatch.setattr(CandidateWalk, "_draw_group", RepeatingSampler._draw_group)
    jax.clear_caches()
    dpp, law = zoo.process(f"fixed {name}", dtype)
    draw = jax.jit(jax.vmap(lambda key: jdpp.sample(key, fixed(jdpp.as_dense(dpp.dpp.L), 3), method="thinning")))
    assert_follows(draw(jax.random.split(KEYS[0], 60_000)), law)
    jax.clear_caches()


@pytest.mark.slow
def test_thinning_keeps_the_digits_of_small_odds(dtype):
    """One item of 600, whose odds lie on both sides of the spacing of float32 at 1."""
    weights = np.where(np.arange(600) < 4, 1, 1e-7 * (1 + np.arange(600) % 2))
    sampler = CandidateWalk.prepare(fixed(np.diag(weights), 1))
    np.testing.assert_allclose(sampler._odds / sampler._odds[0], weights, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("entry", "cause"), [((7, 7), "negative eigenvalue"), ((7, 8), "not symmetric")])
def test_thinning_validates_the_kernel(entry, cause):
    L = np.eye(520)
    L[entry] = -0.05
    with pytest.raises(jdpp.InvalidKernelError, match=cause):
        jdpp.sample(KEYS[0], fixed(L, 3))


def test_one_draw_of_a_fixed_size_from_a_large_dense_kernel():
    L = np.diag(np.where(np.arange(1100) < 3, 1e6, 1.0))
    items = jdpp.sample(KEYS[0], fixed(L, 6)).to_list()
    assert len(items) == 6 and items[:3] == [0, 1, 2]


@pytest.mark.slow
@pytest.mark.exactness
@pytest.mark.parametrize("name", ["fixed low-rank L", "fixed low-rank extended", "low-rank extended"])
def test_draws_in_the_dual_form(name):
    dpp, law = zoo.process(name, np.float32)
    assert Dual.applies_to(dpp) and Dual.prepare(dpp).status == jdpp.Status.OK
    masks = [jdpp.sample(key, dpp, shape=8).mask for key in jax.random.split(KEYS[0], 2000)]
    assert_follows(np.concatenate(masks), law)


@pytest.mark.slow
def test_large_tables_in_groups_of_rows():
    weights = 1.0 + np.arange(20_008) % 7
    items = np.asarray(jdpp.sample(KEYS[0], jdpp.Projection(np.sqrt(weights)), shape=400_000).indices[:, 0])
    assert stats.chisquare(np.bincount(items, minlength=len(weights)), weights / weights.sum() * 400_000).pvalue > 1e-3


@pytest.mark.parametrize(
    ("form", "n"),
    [
        ("low rank", 30),
        *(pytest.param(form, 130, marks=pytest.mark.slow) for form in ("complex low rank", "complex dense")),
    ],
)
def test_many_small_determinants_and_their_gradient(form, n):
    F = features(n, 12) + (1j * features(n + 1, 12)[1:] if "complex" in form else 0)
    subsets = [RNG.permutation(np.arange(2, n))[: RNG.integers(6)].tolist() for _ in range(600)]

    def score(F, subsets):
        return jdpp.log_prob(jdpp.LEnsemble(jdpp.LowRank(F) if "low rank" in form else F @ F.conj().T), subsets)

    L = F @ F.conj().T
    expected = [np.linalg.slogdet(L[np.ix_(A, A)])[1] - np.linalg.slogdet(L + np.eye(n))[1] for A in subsets]
    np.testing.assert_allclose(score(F, subsets), expected, rtol=1e-10)
    slope = jax.grad(lambda F, subsets: score(F, subsets).sum())
    np.testing.assert_allclose(slope(F, subsets), sum(slope(F, subsets[i : i + 200]) for i in (0, 200, 400)), atol=1e-8)
    # One nearly singular minor sends all to the careful route, whose parts overlap at this count.
    F[0], hard = F[1] + 1e-4 * F[0], [*subsets[:298], [0, 1]]
    np.testing.assert_allclose(slope(F, hard), slope(F, hard[:150]) + slope(F, hard[150:]), rtol=1e-7, atol=1e-8)
    F[0] = F[1]
    assert np.isneginf(score(F, [[0, 1], *subsets[1:]])).tolist() == [True] + [False] * 599


def test_importing_leaves_the_large_parts_for_later():
    script = "import sys, jdpp; print({'optax', 'jdpp.flat'} & set(sys.modules), jdpp.learning.Fit.__name__)"
    assert run_python("-c", script).split() == ["set()", "Fit"]

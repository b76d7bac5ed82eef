"""`select` against determinants in float64, on the input that users have: NumPy data, and JAX in float32."""

import functools
import io
import logging
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from tqdm import tqdm

import jdpp
from jdpp._base import tuning
from tests.reference import all_masks, assert_follows, given_size, l_ensemble_law, normalized

RNG = np.random.default_rng(0)
FEATURES, SCORES = RNG.normal(size=(24, 12)), RNG.uniform(size=24)


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(params=["plain", "blocked"])
def both_routes(request, monkeypatch):
    if request.param == "blocked":
        monkeypatch.setattr(tuning, "PLAIN_SEARCH_ITEMS", 0)
        monkeypatch.setattr(tuning, "FLAT_PICKS", 0)


def cosines(features):
    lengths = np.linalg.norm(features, axis=1, keepdims=True)
    return (rows := features / np.where(lengths > 0, lengths, 1)) @ rows.T


def log_qualities(scores, diversity):
    """Of the squared qualities."""
    return (scores - scores.mean()) / scores.std() * (1 - diversity) / diversity


def by_solves(S, size, log_squares=0.0, ridge=1e-4, include=(), window=None):
    items, S = list(include), S + ridge * np.eye(len(S))
    while len(items) < size:
        held = items if window is None else items[max(len(items) - window + 1, 0) :]
        residual = np.diag(S) - np.sum(S[held] * np.linalg.solve(S[np.ix_(held, held)], S[held]), axis=0)
        gains = log_squares + np.log(np.maximum(residual, 1e-300))
        gains[items] = -np.inf
        items.append(int(np.argmax(gains)))
    return items


def select(features=FEATURES, size=8, scores=SCORES, **options):
    return jdpp.select(features, size, scores=scores, **options).tolist()


EXPECTED = by_solves(cosines(FEATURES), 8, log_qualities(SCORES, 0.5))


@pytest.mark.tiny
@pytest.mark.parametrize("diversity", [1e-6, 0.1, 0.5, 0.99])
def test_picks_match_a_search_by_solves_past_the_dimension_and_past_n(diversity, both_routes):
    expected = by_solves(cosines(FEATURES), 24, log_qualities(SCORES, diversity))
    assert select(size=1000, diversity=diversity) == expected


@pytest.mark.tiny
@pytest.mark.parametrize("scored", [True, False])
def test_many_rounds_among_near_duplicates(scored):
    rng = np.random.default_rng(1)
    features = rng.normal(size=(30, 24))[rng.integers(30, size=700)] + 0.2 * rng.normal(size=(700, 24))
    scores = rng.normal(size=700)
    expected = by_solves(cosines(features), 40, scored * log_qualities(scores, 0.7), 0.01, [5, 0])
    options = {"size": 40, "scores": scores if scored else None, "diversity": 0.7, "ridge": 0.01, "include": [5, 0]}
    assert select(features, **options) == expected
    assert jax.jit(lambda features: jdpp.select(features, **options))(features).tolist() == expected


@pytest.mark.tiny
@pytest.mark.parametrize("window", [1, 2, 5])
def test_a_window_forgets_older_picks(window):
    expected = by_solves(cosines(FEATURES[:, :3]), 20, log_qualities(SCORES, 0.8), 0.01, [3], window)
    assert select(FEATURES[:, :3], 20, diversity=0.8, ridge=0.01, include=[3], window=window) == expected


@pytest.mark.tiny
def test_a_kernel_on_points_far_from_the_origin():
    times = 1.7e9 + 100 * FEATURES[:, 0]
    expected = by_solves(np.exp(-np.abs(times[:, None] - times) / 50), 8, log_qualities(SCORES, 0.5))
    assert select(times, kernel=jdpp.kernels.Exponential(50.0)) == expected
    with pytest.raises(jdpp.InvalidKernelError, match="not positive semi-definite"):
        select(kernel=lambda x, y: 1 + jnp.sum((x - y) ** 2))


class Tensor:
    def __array__(self, dtype=None, copy=None):
        return FEATURES.astype(np.float32)


@pytest.mark.tiny
def test_the_form_and_the_scale_of_the_input_do_not_matter(both_routes):
    lengths = 10.0 ** np.linspace(-1, 1, 24)[:, None]
    forms = [pd.DataFrame(FEATURES), Tensor(), FEATURES.tolist(), jnp.asarray(FEATURES), np.asfortranarray(FEATURES)]
    forms += [FEATURES.astype(np.float16), (FEATURES * 1e4).astype(int), FEATURES * lengths**200, FEATURES * 1e-60]
    for features in [*forms, (FEATURES * lengths**30).astype(np.float32)]:
        assert select(features) == EXPECTED
    for scores in [pd.Series(SCORES), SCORES * 1e300, SCORES * 1e-300, SCORES + 1e10, (SCORES * 1e15).astype(int)]:
        assert select(scores=scores) == EXPECTED
    assert pd.DataFrame(FEATURES).iloc[jdpp.select(FEATURES, 8, scores=SCORES)].index.tolist() == EXPECTED


@pytest.mark.tiny
def test_degenerate_candidates(both_routes):
    outlier = np.append(SCORES[1:], -1e30)
    assert select(scores=outlier, diversity=0) == np.argsort(-outlier)[:8].tolist()
    assert select(scores=np.full(24, 0.1)) == select(diversity=1) == by_solves(cosines(FEATURES).round(12), 8)
    assert select(np.zeros((24, 12))) == select(FEATURES[[0] * 24]) == np.argsort(-SCORES)[:8].tolist()
    assert sorted(select(np.concatenate([np.zeros((8, 12)), FEATURES[np.arange(16) // 2]]), scores=None)) == [
        *range(8, 24, 2)
    ]
    assert select([], scores=[]) == select(size=0) == select(allowed=np.zeros(24, bool)) == []


@pytest.mark.tiny
def test_a_ragged_batch_under_jit_equals_each_query_alone():
    allowed = np.arange(24) < np.array([24, 15, 3, 0, 24])[:, None]
    features, scores = np.where(allowed[..., None], FEATURES, np.nan), np.where(allowed, SCORES, np.inf)
    features[-1, 7, 1] = np.nan
    features[0] *= 10.0 ** np.linspace(-30, 30, 24)[:, None]

    def rerank(features, scores, allowed, diversity):
        return jdpp.select(features, 8, scores=scores, allowed=allowed, diversity=diversity)

    with jax.numpy_dtype_promotion("strict"):
        found = jax.jit(jax.vmap(rerank))(features, scores, allowed, np.array([0.5, 0.8, 0.0, 0.5, 0.5])).tolist()
    second = by_solves(cosines(FEATURES[:15]), 8, log_qualities(SCORES[:15], 0.8))
    assert found == [EXPECTED, second, [*np.argsort(-SCORES[:3]), *[24] * 5], [24] * 8, [24] * 8]
    assert rerank(features[1], scores[1], allowed[1], 0.8).tolist() == second


@pytest.mark.tiny
def test_queries_that_share_their_features_and_need_different_numbers_of_rounds():
    rng = np.random.default_rng(2)
    features, scores, diversities = rng.normal(size=(90, 12)), rng.normal(size=(3, 90)), np.array([0.05, 0.6, 0.99])
    found = jax.vmap(lambda own, diversity: jdpp.select(features, 10, scores=own, diversity=diversity))(
        scores, diversities
    )
    assert found.tolist() == [by_solves(cosines(features), 10, q) for q in map(log_qualities, scores, diversities)]


@pytest.mark.tiny
def test_a_new_n_in_the_bucket_compiles_nothing(caplog):
    select(window=4)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        assert (
            len(select(FEATURES[:21], scores=None, diversity=0.3, include=[2], allowed=SCORES[:21] > 0, window=4)) == 8
        )
    assert not caplog.records


@pytest.mark.tiny
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": np.where(np.arange(24)[:, None] == 17, np.nan, FEATURES)}, "features has NaN in row 17"),
        ({"scores": np.where(np.arange(24) == 5, np.nan, SCORES)}, "scores has NaN in row 5"),
        ({"scores": SCORES[1:]}, "each of the 24 rows"),
        ({"diversity": 1.5}, r"lie in \[0, 1\], not 1.5"),
        ({"include": [24]}, "index 24"),
        ({"include": [3, 3]}, "index 3 twice"),
        ({"include": [3], "allowed": np.arange(24) > 3}, "which allowed rules out"),
        ({"include": range(9)}, "more than size=8"),
        ({"window": 3, "key": jax.random.key(0)}, "Leave out key or window"),
    ],
)
def test_errors_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        select(**options)


@pytest.mark.tiny
@pytest.mark.parametrize(
    "search",
    [lambda: select(size=12), lambda: jdpp.greedy_map(jdpp.LEnsemble(np.diag(SCORES)), 12)],
    ids=["host", "compiled"],
)
def test_a_long_search_reports_to_a_terminal_only(search, monkeypatch):
    for name in ("_base.tuning.PLAIN_SEARCH_ITEMS", "_greedy.progress.REPORTED_ENTRIES", "_base.tuning.QUIET_SECONDS"):
        monkeypatch.setattr(f"jdpp.{name}", 0)
    monkeypatch.setattr("jdpp._greedy.progress.tqdm", functools.partial(tqdm, mininterval=0, miniters=1))
    for is_terminal in (True, False):
        monkeypatch.setattr("sys.stderr", stream := io.StringIO())
        stream.isatty = lambda answer=is_terminal: answer
        assert len(search()) == 12
        jax.effects_barrier()
        assert bool(re.search(r"[1-9]\d?/12", stream.getvalue())) == is_terminal


@pytest.mark.slow
@pytest.mark.exactness
def test_a_key_draws_from_the_documented_process():
    """Past the dimension, with a duplicate, an included item and one that is not allowed."""
    features, scores, allowed = FEATURES[[0, 1, 2, 3, 4, 5, 5, 7], :2], SCORES[:8], np.arange(8) < 7
    qualities = np.append(np.exp(log_qualities(scores[:7], 0.6) / 2), 0)
    law = l_ensemble_law(np.outer(qualities, qualities) * (cosines(features) + 0.05 * np.eye(8)))

    @jax.jit
    def draw(keys, allowed, diversity):
        options = {"scores": scores, "diversity": diversity, "ridge": 0.05, "include": [2], "allowed": allowed}
        return jax.vmap(lambda key: jdpp.select(features, 4, key=key, **options))(keys)

    keys = jax.random.split(jax.random.key(0), 20_000)
    items = np.asarray(draw(keys, allowed, 0.6))
    assert np.all(items[:, 0] == 2) and np.all(np.diff(scores[items[:, 1:]]) < 0)
    assert_follows((items[..., None] == np.arange(8)).any(1), given_size(normalized(law * all_masks(8)[:, 2]), 4))
    assert np.all(draw(keys, allowed, 1e-9) == np.array([[2, *(i for i in np.argsort(-scores[:7]) if i != 2)][:4]]))
    assert np.all(draw(keys, np.isin(range(8), [2, 6]), 0.6) == np.array([[2, 6, 8, 8]]))


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 8))])
def test_the_route_by_numpy_picks_what_the_compiled_one_does(seed):
    rng = np.random.default_rng(seed)
    n, size = (40, 700)[seed % 2], (12, 50)[seed // 2 % 2]
    features = rng.normal(size=(20, 64))[rng.integers(20, size=n)] + rng.normal(size=(n, 64))
    allowed, scores = rng.uniform(size=n) < 0.9, rng.gumbel(size=n)
    options = {"scores": scores if seed < 6 else None, "allowed": allowed, "include": [int(np.argmax(allowed))]}
    options["diversity"] = float(rng.uniform(0.2, 0.9))
    compiled = np.asarray(jax.jit(lambda features: jdpp.select(features, size, **options))(features))
    assert jdpp.select(features, size, **options).tolist() == compiled[compiled < n].tolist()


@pytest.mark.parametrize("n", [200, 400])
def test_a_smooth_kernel_is_not_refused_where_the_scores_crowd_the_picks(n, dtype):
    points = np.random.default_rng(0).uniform(-1, 1, size=(n, 2)).astype(dtype)
    scores = -np.linalg.norm(points, axis=1)
    items = jdpp.select(points, 30, scores=scores, diversity=0.02, kernel=jdpp.kernels.Gaussian(0.3))
    assert len(set(items.tolist())) == 30 and items[0] == scores.argmax()

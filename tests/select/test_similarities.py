"""Selection from similarities that the user has computed, and from kernels that cannot serve."""

import jax
import numpy as np
import pytest
from scipy.spatial import distance

import jdpp

pytestmark = pytest.mark.tiny
X = np.random.default_rng(0).normal(size=(40, 2))
SQUARES, KERNEL = distance.cdist(X, X, "sqeuclidean"), jdpp.kernels.Gaussian()


@pytest.mark.parametrize("pick", [jdpp.select, jdpp.summarize])
def test_given_similarities_give_the_picks_of_their_kernel(pick):
    expected, S = pick(X, 6, kernel=KERNEL).tolist(), np.exp(-SQUARES / 2)
    assert pick(S, 6, kernel="precomputed").tolist() == pick(jdpp.Gram(KERNEL, X), 6).tolist() == expected
    assert jax.jit(lambda S: pick(S, 6, kernel="precomputed"))(S).tolist() == expected
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        pick(X, 6, kernel=lambda x, y: np.exp(-np.sum((x - y) ** 2)))


def test_distances_are_no_similarities_and_cosines_cannot_spread_points():
    with pytest.raises(jdpp.InvalidKernelError, match="not from a distance"):
        jdpp.select(SQUARES + np.eye(40), 6, kernel="precomputed")
    with pytest.warns(UserWarning, match="only directions"):
        jdpp.select(X, 10)


def test_computed_cosines_give_the_picks_of_their_features():
    features = np.random.default_rng(3).normal(size=(200, 64)).astype(np.float32)
    unit = features / np.linalg.norm(features, axis=1, keepdims=True)
    with jax.enable_x64(False):
        assert jdpp.select(unit @ unit.T, 20, kernel="precomputed").tolist() == jdpp.select(features, 20).tolist()


@pytest.mark.parametrize("pick", [jdpp.select, jdpp.summarize])
def test_similarities_in_half_precision_past_their_rank(pick):
    features = np.random.default_rng(3).normal(size=(200, 16))
    unit = features / np.linalg.norm(features, axis=1, keepdims=True)
    with jax.enable_x64(False):
        picks = pick(jax.numpy.asarray(unit @ unit.T, "bfloat16"), 40, kernel="precomputed")
    assert len(set(picks.tolist())) == 40 and np.linalg.cond(unit[picks[:16]]) < 10


@pytest.mark.parametrize(("decimals", "scale"), [(2, 1), (4, 1), (0, 1000)])
def test_similarities_with_few_decimals_past_their_rank(decimals, scale, dtype):
    features = np.random.default_rng(3).normal(size=(200, 16))
    unit = features / np.linalg.norm(features, axis=1, keepdims=True)
    S = np.round(scale * unit @ unit.T, decimals).astype(dtype)
    picks, L = jdpp.select(S, 40, kernel="precomputed"), S + (1e-4 * scale + 40**0.5 / 10**decimals) * np.eye(200)
    for count in range(1, 40):
        before = picks[:count]
        left = np.diag(L) - np.sum(L[before] * np.linalg.solve(L[np.ix_(before, before)], L[before]), axis=0)
        assert left[picks[count]] == pytest.approx(left.max(), rel=1e-2)
    summary, unrounded = (jdpp.summarize(x, 40, kernel="precomputed") for x in (S, unit @ unit.T))
    errors = [200 - np.sum((unit @ np.linalg.qr(unit[x[:10]].T)[0]) ** 2) for x in (summary, unrounded)]
    assert len(set(summary.tolist())) == 40 and errors[0] < 1.03 * errors[1]
    # A ridge that the user has chosen stays, and a draw has exactly the law of its ridge.
    for options in ({"ridge": 1e-6}, {"key": jax.random.key(0)}):
        with pytest.raises(jdpp.InvalidKernelError, match="larger ridge="):
            jdpp.select(S, 40, kernel="precomputed", **options)


@pytest.mark.parametrize("pick", [jdpp.select, jdpp.summarize])
def test_few_decimals_do_not_excuse_an_indefinite_similarity(pick):
    with pytest.raises(jdpp.InvalidKernelError, match="positive semi-definite"):
        pick(np.round(np.exp(-(SQUARES**2)), 2), 30, kernel="precomputed")


def test_the_length_scale_comes_from_the_allowed_rows():
    rows = np.vstack([X, [[1e20, 0]], 50 * X])
    assert jdpp.summarize(rows, 6, allowed=np.arange(81) < 40).tolist() == jdpp.summarize(X, 6).tolist()
    assert jdpp.summarize(rows[:41], 6).tolist() == jdpp.summarize(np.vstack([X, [[1e9, 0]]]), 6).tolist()


def test_caps_by_date():
    days = np.datetime64("2024-01-01", "ns") + np.timedelta64(1, "D") * (np.arange(40) % 2)
    picks = jdpp.select(X, 6, kernel=KERNEL, groups=days, max_per_group={days[0]: 1})
    assert len(picks) == 6 and np.sum(picks % 2 == 0) == 1

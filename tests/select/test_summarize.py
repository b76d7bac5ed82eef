"""`summarize` against a search that updates the whole residual kernel in float64."""

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

import jdpp

pytestmark = pytest.mark.tiny
RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(60, 10))


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def by_residuals(points, size, targets=None, include=()):
    length, items = np.median(pdist(points)) / 2, list(include)
    R, cross = (
        np.exp(-cdist(points, x, "sqeuclidean") / 2 / length**2)
        for x in (points, points if targets is None else targets)
    )
    R += 1e-4 * np.eye(len(R))
    for step in range(size):
        if step == len(items):
            gains = np.sum(cross**2, axis=1) / np.maximum(np.diag(R), 1e-9)
            items.append(int(np.argmax(np.where(np.isin(range(len(R)), items), -1, gains))))
        shares = R[items[step]] / R[items[step], items[step]]
        R, cross = (x - np.outer(shares, x[items[step]]) for x in (R, cross))
    return items


@pytest.mark.parametrize("points", [POINTS, 1.7e9 + 100 * POINTS[:, :1]], ids=["wide", "smooth and far"])
def test_each_pick_lowers_the_error_most(points):
    assert jdpp.summarize(points, 12).tolist() == by_residuals(points, 12)


def test_targets_included_and_barred_rows_under_jit_and_vmap():
    targets, allowed = POINTS[:20, ::-1] + 1, np.arange(60) < np.array([[60], [40], [4], [60]])
    stack = np.where(allowed[..., None], POINTS, np.nan)
    stack[3, 50, 0] = np.inf
    found = jax.jit(jax.vmap(lambda x, mask: jdpp.summarize(x, 6, targets=targets, include=[3, 1], allowed=mask)))(
        stack, allowed
    )
    expected = [by_residuals(POINTS[:n], min(n, 6), targets, [3, 1]) for n in (60, 40, 4)]
    assert found.tolist() == [*expected[:2], [*expected[2], 60, 60], [60] * 6]


def test_copies_come_last_under_any_kernel():
    items = jdpp.summarize(POINTS[np.arange(30) % 10, :2], 40, kernel=lambda a, b: 1e-9 * (a @ b)).tolist()
    assert sorted(items) == list(range(30)) and len({item % 10 for item in items[:10]}) == 10


@pytest.mark.slow
def test_subsamples_reach_rare_targets_and_do_not_depend_on_the_size(monkeypatch):
    monkeypatch.setattr("jdpp._select.summary.SUMMARY_CANDIDATES", 64)
    monkeypatch.setattr("jdpp._select.summary.SUMMARY_TARGETS", 32)
    points = np.random.default_rng(1).normal(size=(5000, 2))
    points[-3:] += 30
    assert jdpp.summarize(points, 1, targets=points[-3:] + 0.1)[0] >= 4997
    first, longer, other = (
        jdpp.summarize(points, size, key=key) for size, key in [(4, None), (8, None), (8, jax.random.key(1))]
    )
    assert first.tolist() == longer[:4].tolist() != other[:4].tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"targets": POINTS[:, :3]}, "targets must be one or more rows like"),
        ({"targets": [[np.nan] * 10]}, "targets has NaN in row 0"),
        ({"kernel": lambda a, b: 1 + ((a - b) ** 2).sum()}, "not positive"),
    ],
)
def test_errors_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        jdpp.summarize(POINTS, 12, **options)

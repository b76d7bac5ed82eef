"""Copies, sentinels, caps and the containers that users bring, by NumPy's search and by the compiled one."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jdpp
from jdpp.kernels import Gaussian
from tests.select.test_select import FEATURES, SCORES, by_solves, cosines, log_qualities

pytestmark = pytest.mark.tiny
THREE = np.array([[1, 0], [1, 0.1], [0, 1]])


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture(params=["eager", "jit", "sparse"])
def select(request):
    def run(features, size, scores=None, **options):
        if request.param == "jit":
            items = jax.jit(lambda features, scores: jdpp.select(features, size, scores=scores, **options))(
                features, scores
            )
            return [item for item in items.tolist() if item < len(features)]
        given = scipy.sparse.coo_matrix(features) if request.param == "sparse" else features
        return jdpp.select(given, size, scores=scores, **options).tolist()

    return run


def test_copies_wait_however_well_they_score(select):
    rng = np.random.default_rng(0)
    rows, scores = rng.normal(size=(300, 48)), 1 / (1 + np.exp(-rng.normal(-6, 1, 300)))
    rows[1:4], scores[:4], scores[4:8] = rows[0], [0.97, 0.98, 0.98, 0.9], 0.3
    rows[1, 0], rows[[0, 2, 3], 0] = 0.0, -0.0
    assert sorted(select(rows, 5, scores, diversity=0.2)) == [1, 4, 5, 6, 7]
    assert select(rows, 4, scores, diversity=0) == [1, 2, 0, 3]


def test_copies_come_last_and_in_the_order_of_their_scores(select):
    picks = select(np.tile(FEATURES[:12, :2], (2, 1)), 24, SCORES, diversity=0.1)
    assert len({pick % 12 for pick in picks[:12]}) == 12 and np.all(np.diff(SCORES[picks[12:]]) < 0.05)


@pytest.mark.parametrize("window", [None, 3])
def test_copies_wait_under_a_smooth_kernel(window):
    sites = np.repeat(np.random.default_rng(0).uniform(size=(40, 2)), 5, axis=0)
    assert len(set(jdpp.select(sites, 40, kernel=Gaussian(1.0), window=window) // 5)) == 40


def by_rules(size, bound=np.inf, groups=(), caps=None):
    S, items = cosines(FEATURES[:, :3]), []
    while len(items) < size:
        is_open = ~np.isin(np.arange(24), items)
        for label, cap in (caps or {}).items():
            is_open &= (groups != label) | (np.sum(groups[items] == label) < cap)
        if not is_open.any():
            break
        is_far = is_open & np.all(S[items] <= bound, axis=0)
        merits = np.where(is_far if is_far.any() else is_open, log_qualities(SCORES, 0.2), -np.inf)
        items = by_solves(S, len(items) + 1, merits, 0.01, items)
    return items


def test_near_copies_wait_and_groups_fill_up(select):
    groups, caps, options = np.arange(24) % 4, {0: 1, 1: 0, 2: 3}, {"diversity": 0.2, "ridge": 0.01}
    found = select(FEATURES[:, :3], 20, SCORES, max_similarity=0.6, groups=groups, max_per_group=caps, **options)
    assert found == by_rules(20, 0.6, groups, caps) != by_rules(20, np.inf, groups, caps) and len(found) == 10


def test_labels_of_any_kind_and_a_copy_in_another_group():
    labels = pd.Series(["a", "a", "b", None, None], dtype="string")
    rows, scores = np.eye(4)[[0, 1, 1, 2, 3]], [5.0, 4, 3, 2, 1]
    assert jdpp.select(rows, 5, scores=scores, groups=labels, max_per_group=1).tolist() == [0, 2, 3, 4]
    assert jdpp.select(rows, 3, scores=scores, groups=labels, max_per_group=1, include=[1, 0]).tolist() == [1, 0, 3]
    assert jdpp.select(rows, 3, groups=[7] * 5, max_per_group=0, kernel=Gaussian()).tolist() == []


def test_caps_and_novelties_under_vmap():
    def rerank(groups, cap):
        options = {"scores": SCORES, "diversity": 0.2, "ridge": 0.01, "return_gains": True}
        return jdpp.select(FEATURES[:, :3], 5, groups=groups, max_per_group=cap, **options)

    groups = np.arange(24) % np.array([[2], [3]])
    items, gains = jax.jit(jax.vmap(rerank))(groups, np.array([1, 2]))
    expected = by_rules(5, groups=groups[1], caps=dict.fromkeys(range(3), 2))
    assert items.tolist() == [[*by_rules(5, groups=groups[0], caps={0: 1, 1: 1}), 24, 24, 24], expected]
    novelties = np.diag(np.linalg.cholesky(cosines(FEATURES[expected, :3]) + 0.01 * np.eye(5))) ** 2 - 0.01
    for found in (gains[1], rerank(groups[1], 2)[1]):
        np.testing.assert_allclose(found, novelties, atol=1e-5)
    assert not gains[0, 2:].any()


@pytest.mark.parametrize("sentinels", [[-1e4], [-1e9, np.finfo("f4").min], [-1e9] * 14], ids=["one", "two", "most"])
def test_sentinels_do_not_flatten_the_other_scores(select, sentinels):
    count = 24 - len(sentinels)
    expected = by_solves(cosines(FEATURES[:count]), 8, log_qualities(SCORES[:count], 0.5))
    assert select(FEATURES, 8, np.append(SCORES[:count], sentinels).astype("f4")) == expected


def test_many_zeros_are_ordinary_scores():
    scores = np.append([1, 1 - 1e-7], np.zeros(22))
    rows = np.vstack([FEATURES[0] + 0.01, FEATURES[:23]])
    assert jdpp.select(rows, 4, scores=scores).tolist() == by_solves(cosines(rows), 4, log_qualities(scores, 0.5))


def test_the_default_ridge_follows_the_kernel():
    usual, small = (jdpp.select(FEATURES[:, :2], 8, kernel=Gaussian(1.0, scale)).tolist() for scale in (1.0, 2.0**-26))
    assert usual == small != list(range(8))


def test_masked_entries_are_missing():
    points = np.ma.masked_equal(np.where(np.arange(24)[:, None] == 3, -9999, FEATURES), -9999)
    assert 3 not in jdpp.select(points, 24) and len(jdpp.select(points, 24)) == 23
    assert jdpp.select(np.eye(5), 2, scores=np.ma.masked_equal([1.0, 2, 9999, 3, 4], 9999)).tolist() == [4, 3]
    for factor in (points, list(points)):
        with pytest.raises(jdpp.InvalidKernelError, match=r"NaN at \[3, 0\]"):
            jdpp.expected_size(jdpp.LEnsemble(jdpp.LowRank(factor)))


def test_a_large_sparse_matrix_is_searched_or_refused_but_never_made_dense():
    matrix = scipy.sparse.eye_array(10**5, 10**7, format="csr")
    assert jdpp.select(matrix, 3, scores=np.arange(10**5)).tolist() == [99_999, 99_998, 99_997]
    for call in (jdpp.LowRank, lambda x: jdpp.select(x, 3, window=2), lambda x: jdpp.Gram(Gaussian(), x)):
        with pytest.raises(jdpp.LimitError, match="sparse"):
            call(matrix)


class Tensor:
    """As PyTorch's in bfloat16 with a gradient, which NumPy cannot read."""

    def __init__(self, width):
        self.detach, self.is_floating_point, self.element_size = lambda: self, lambda: True, lambda: width

    def float(self):
        return Tensor(4)

    def numpy(self, force=False):
        assert force and self.element_size() == 4
        return THREE.astype("f4")


def test_tensors_columns_and_missing_rows():
    for features in (Tensor(2), pd.Series(list(THREE)).values, pd.Series(list(THREE))):
        assert jdpp.select(features, 2).tolist() == [0, 2]
    for features in ([THREE[0], None, THREE[2]], pd.Series([THREE[0], None, THREE[2]])):
        assert jdpp.select(features, 2, scores=[2, None, 1], allowed=[True, False, True]).tolist() == [0, 2]


@pytest.mark.parametrize(
    "tanimoto", [lambda a, b: (a & b).sum() / (a | b).sum(), lambda a, b: a @ b / (a.sum() + b.sum() - a @ b)]
)
def test_fingerprints_by_logic_and_by_arithmetic(tanimoto):
    bits = np.array([[1, 1, 1, 0], [0, 1, 1, 0], [0, 0, 1, 1]], bool)
    items, gains = jdpp.select(bits, 2, kernel=tanimoto, return_gains=True)
    assert items.tolist() == [0, 2] and gains == pytest.approx([1, 15 / 16], abs=1e-4)
    with pytest.raises(jdpp.InvalidKernelError, match="row 1 with itself"):
        jdpp.select(bits & np.array([[True], [False], [True]]), 2, kernel=tanimoto)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": [[1, 0], None, [0, 1]]}, "NaN in row 1"),
        ({"features": [[1, 0], [1], [0, 1]]}, "row 1 has shape"),
        ({"features": scipy.sparse.csr_array([[1, 0], [0, 1], [np.inf, 0]])}, "inf in row 2"),
        ({"key": 42}, "^key must be a key"),
        ({"groups": [0, 1, 1]}, "go together"),
        ({"groups": [0, 1], "max_per_group": 1}, "each of the 3 rows"),
        ({"groups": [0, 1, 1], "max_per_group": {1: -1}}, "max_per_group must be at least 0"),
        ({"max_similarity": 0.9, "key": jnp.zeros(2, "u4")}, "Leave out key or max_similarity"),
    ],
)
def test_errors_name_the_row_or_the_argument(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jdpp.select(**{"features": THREE, "size": 2} | options)

"""Data as users hold it, in JAX's default float32: NumPy float64, half precision, tables, sparse matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.spatial.distance import cdist, pdist

import jdpp

pytestmark = pytest.mark.tiny
KEY = jax.random.key(0)
POINTS = np.random.default_rng(0).random((200, 2))
SMOOTH = np.exp(-cdist(POINTS, POINTS, "sqeuclidean") / 2)


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize("form", ["dense", "lazy"])
def test_float64_steps_in_beyond_the_rank_that_float32_resolves(form):
    dpp = jdpp.LEnsemble(SMOOTH if form == "dense" else jdpp.Gram(jdpp.kernels.Gaussian(), POINTS))
    items = jdpp.sample(KEY, jdpp.FixedSize(dpp, 25)).to_list()
    log_normalizer = np.log(np.poly(-np.linalg.eigvalsh(SMOOTH).clip(0)[-60:] * 1e4)[25]) - 25 * np.log(1e4)
    found = jdpp.log_prob(jdpp.FixedSize(dpp, 25), items)
    assert found.dtype == np.float32
    assert found == pytest.approx(np.linalg.slogdet(SMOOTH[np.ix_(items, items)])[1] - log_normalizer, abs=1e-2)
    assert jdpp.greedy_map(dpp, 25).size == 25
    assert jax.jit(lambda key: jdpp.sample(key, jdpp.FixedSize(dpp, 25)))(KEY).to_list() == items


@pytest.mark.slow
def test_rounded_entries_get_no_digits_back():
    with pytest.raises(jdpp.InvalidKernelError, match=r"numerical rank.*build it in float64"):
        jdpp.sample(KEY, jdpp.FixedSize(jdpp.LEnsemble(SMOOTH.astype(np.float32)), 25))
    V = np.random.default_rng(0).normal(size=(20, 2)).astype(np.float32)
    with pytest.raises(jdpp.InvalidKernelError, match="rank-deficient"):
        jdpp.sample(KEY, jdpp.Projection(np.column_stack([V, V.sum(1)])))


def test_a_process_does_not_follow_the_array_that_it_came_from():
    L = SMOOTH.copy()
    dpp = jdpp.FixedSize(jdpp.LEnsemble(L), 25)
    before = jdpp.sample(KEY, dpp).to_list()
    L += np.eye(len(L))
    assert jdpp.sample(KEY, dpp).to_list() == before


@pytest.mark.slow
def test_300_digits_at_the_median_bandwidth():
    from sklearn.datasets import load_digits

    x = load_digits().data[:1100].astype(np.float32)
    gram = jdpp.Gram(jdpp.kernels.Gaussian(np.median(pdist(x))), x)
    assert jdpp.sample(KEY, jdpp.FixedSize(jdpp.LEnsemble(gram), 300)).size == 300


@pytest.mark.parametrize("half", [np.float16, jnp.bfloat16])
@pytest.mark.slow
def test_half_precision_has_its_own_rounding_allowance(half):
    F = np.random.default_rng(0).normal(size=(100, 32))
    L = F @ F.T / np.outer(*[np.linalg.norm(F, axis=1)] * 2)
    exact = jdpp.inclusion_probabilities(jdpp.FixedSize(jdpp.LEnsemble(L), 10))
    found = jax.jit(lambda L: jdpp.inclusion_probabilities(jdpp.FixedSize(jdpp.LEnsemble(L), 10)))(L.astype(half))
    np.testing.assert_allclose(found, exact, rtol=0.02)
    for given in (L.astype(half), L.astype(half).astype(np.float32)):
        assert jdpp.greedy_map(jdpp.LEnsemble(given), 10).size == 10
        assert jdpp.sample(KEY, jdpp.LEnsemble(given)).size <= 32
        with pytest.raises(jdpp.InvalidKernelError, match="negative eigenvalue"):
            jdpp.validate(jdpp.LEnsemble(given - np.eye(100, dtype=given.dtype) / 4))


@pytest.mark.parametrize(
    ("points", "step"),
    [
        (1_700_000_000_000 + np.arange(6) * 10**9, 1e9),
        (1.7e9 + 30.0 * np.arange(6), 30),
        (np.r_[1.7e9 + np.arange(6), 0], 1),
    ],
    ids=["milliseconds", "seconds", "far apart"],
)
def test_coordinates_keep_their_meaning(points, step, tmp_path):
    jdpp.save(tmp_path / "gram", jdpp.Gram(jdpp.kernels.Gaussian(step), points))
    row = jax.jit(jdpp.as_dense)(jdpp.load(tmp_path / "gram"))[0, :6]
    np.testing.assert_allclose(row, np.exp(-(np.arange(6) ** 2) / 2), rtol=1e-4)


def test_a_kernel_function_is_refused_only_if_rounding_the_points_changes_it():
    seconds = 1.7e9 + 30.0 * np.arange(6)
    with pytest.raises(jdpp.PrecisionError, match="Subtract their mean"):
        jdpp.Gram(lambda x, y: jnp.exp(-jnp.abs(x - y) / 30), seconds)
    assert jdpp.as_dense(jdpp.Gram(jnp.minimum, seconds))[0, 1] == pytest.approx(1.7e9)


@pytest.mark.parametrize("wrap", [pd.DataFrame, lambda x: pd.DataFrame(x).astype("boolean"), scipy.sparse.csr_array])
def test_a_table_of_booleans_is_a_batch_of_masks(wrap):
    masks = np.array([[0, 0, 1], [1, 0, 0], [0, 1, 1]], bool)
    found = jdpp.log_prob(jdpp.LEnsemble(np.diag([1.0, 2.0, 3.0])), wrap(masks))
    np.testing.assert_allclose(np.exp(found), np.array([3, 1, 6]) / 24, rtol=1e-5)
    assert jdpp.Subset.from_mask(wrap(masks)).to_list() == [[2], [0], [1, 2]]


def test_a_fit_takes_a_table_with_named_columns_or_a_column_of_lists():
    masks = np.array([[1, 0, 0], [1, 1, 0], [0, 1, 1], [1, 0, 1]], bool)
    forms = masks, pd.DataFrame(masks, columns=["tea", "jam", "egg"]), pd.Series([[0], [0, 1], [1, 2], [0, 2]])
    first, *others = (jdpp.learning.fit_picard(data, max_steps=5).model.L for data in forms)
    np.testing.assert_array_equal(others, [first] * 2)


def test_nullable_tables_and_sparse_matrices():
    table = pd.DataFrame(np.eye(2)).astype("Float64")
    for L in (table, scipy.sparse.eye_array(2), jdpp.LowRank(scipy.sparse.csr_matrix(np.eye(2)))):
        np.testing.assert_allclose(jdpp.inclusion_probabilities(jdpp.LEnsemble(L)), 0.5, rtol=1e-6)
    roots = jdpp.graphs.forest_roots(scipy.sparse.csr_array([[1.0, -1.0], [-1.0, 1.0]]), 1.0)
    np.testing.assert_allclose(jdpp.inclusion_probabilities(roots), 2 / 3, rtol=1e-6)
    table.iloc[1, 0] = pd.NA
    with pytest.raises(jdpp.InvalidKernelError, match=r"NaN at \[1, 0\]"):
        jdpp.validate(jdpp.LEnsemble(table))
    with pytest.raises(TypeError, match="holds <U"):
        jdpp.LowRank(pd.DataFrame({"name": ["a", "b"], "x": [1, 2]}))
    with pytest.raises(jdpp.LimitError, match="dense 100000"):
        jdpp.LEnsemble(scipy.sparse.eye_array(100_000))


def test_a_lone_node_has_the_empty_tree():
    assert jdpp.sample(KEY, jdpp.graphs.spanning_tree(np.zeros((0, 2), int), 1)).to_list() == []

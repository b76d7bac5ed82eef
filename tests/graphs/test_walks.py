"""Trees and forests by random walks, against the products of weights over all of them."""

import jax
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse import csgraph

import jdpp
from jdpp import Status, graphs
from jdpp.graphs._arcs import Arcs
from tests.reference import all_masks, assert_follows, marginal_law, normalized

KEY = jax.random.key(0)
# Node 0 has five arcs, which is no power of two. There is a parallel edge, a loop and an edge of weight zero.
EDGES = np.array([[0, 1], [0, 2], [3, 0], [0, 4], [1, 0], [1, 2], [2, 2], [2, 3], [3, 4], [1, 4]])
WEIGHTS = np.array([1, 2, 0.3, 4, 0.5, 1.5, 9, 1, 0.2, 0])


def adjacency(edges, n, weights=None):
    return scipy.sparse.coo_array((np.ones(len(edges)) if weights is None else weights, edges.T), (n, n))


def is_tree(edges, n):
    return len(edges) == n - 1 and csgraph.connected_components(adjacency(edges, n), directed=False)[0] == 1


def tree_law(weights):
    return normalized([mask.sum() == 4 and is_tree(EDGES[mask], 5) * weights[mask].prod() for mask in all_masks(10)])


@pytest.mark.exactness
@pytest.mark.parametrize(("weights", "dtype"), [(None, np.float64), (WEIGHTS, np.float32)], indirect=["dtype"])
def test_trees(weights, dtype):
    trees = graphs.sample_tree(KEY, EDGES, 5, weights, shape=20_000)
    assert_follows(trees, tree_law(np.ones(10) if weights is None else weights))


@pytest.mark.exactness
def test_forest_roots_under_jit_and_vmap():
    q, W = np.array([0.5, 2, 1, 0.1, 1, 3]), adjacency(EDGES, 6, WEIGHTS).toarray()
    laplacian = np.diag((W + W.T).sum(1)) - W - W.T
    draw = jax.vmap(lambda key, edges, weights: graphs.sample_forest_roots(key, edges, 6, q, weights), (0, None, None))
    roots = jax.jit(draw)(jax.random.split(KEY, 20_000), EDGES, WEIGHTS)
    assert_follows(roots, marginal_law(np.linalg.solve(np.diag(q) + laplacian, np.diag(q))))


@pytest.mark.slow
def test_a_slightly_wrong_walk_is_caught(monkeypatch):
    randomness = Arcs.randomness
    monkeypatch.setattr(Arcs, "randomness", lambda *arguments: 0.93 * randomness(*arguments))
    jax.clear_caches()
    with pytest.raises(AssertionError, match="chi-square"):
        assert_follows(graphs.sample_tree(KEY, EDGES, 5, WEIGHTS, shape=20_000), tree_law(WEIGHTS))
    jax.clear_caches()


@pytest.mark.slow
def test_a_sparse_grid_beyond_the_dense_limit():
    path = scipy.sparse.eye_array(150, k=1)
    grid = scipy.sparse.kronsum(path + path.T, path + path.T)
    edges = graphs.edge_list(grid)[0]
    assert np.array_equal(edges, graphs.edge_list(scipy.sparse.tril(grid))[0])
    assert is_tree(edges[graphs.sample_tree(KEY, grid)], 150**2)
    with pytest.raises(jdpp.LimitError, match=r"graphs\.sample_tree"):
        graphs.spanning_tree(grid)
    with pytest.raises(jdpp.LimitError, match=r"graphs\.sample_forest_roots"):
        graphs.forest_roots(csgraph.laplacian(grid), 1.0)
    with pytest.raises(ValueError, match=r"not symmetric: it has 2 at \[0, 1\]"):
        graphs.sample_tree(KEY, grid + scipy.sparse.triu(grid))


@pytest.mark.tiny
def test_failures():
    edges = np.array([[0, 1], [1, 2], [2, 3]])
    bridges = {1.0: Status.OK, 1e-12: Status.LOOP_LIMIT, 0.0: Status.INVALID_KERNEL, np.nan: Status.INVALID_KERNEL}
    weights = np.array([[1, bridge, 1] for bridge in bridges])

    def draw(weights, edges=edges):
        return graphs.sample_tree(KEY, edges, 4, weights, max_steps=10_000)

    trees = jax.jit(jax.vmap(draw))(weights)
    assert trees.status.tolist() == list(bridges.values()) and trees.size.tolist() == [3, 0, 0, 0]
    for row, message in zip(weights[1:], ["raise max_steps", "2 components", "NaN"], strict=True):
        with pytest.raises(ValueError, match=message):
            draw(row)
    with pytest.raises(ValueError, match="outside 0 to 3"):
        draw(weights[0], edges + 2**32)


@pytest.mark.tiny
@pytest.mark.slow
def test_graphs_without_edges():
    assert graphs.sample_tree(KEY, [], 1).to_list() == []
    with pytest.raises(jdpp.LimitError, match="max_size=2"):
        graphs.sample_forest_roots(KEY, [], 3, 1.0, max_size=2)
    with pytest.raises(jdpp.InvalidKernelError, match="q must be positive"):
        graphs.sample_forest_roots(KEY, [], 3, 0.0, max_size=2)

"""Spanning trees and forests against enumeration of all edge sets."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import jdpp
from jdpp import graphs
from tests.flat.exact import law_of
from tests.reference import all_masks, assert_follows, l_ensemble_law, normalized

pytestmark = pytest.mark.tiny

# With a parallel edge, a loop and an edge of weight zero.
EDGES = np.array([[0, 1], [1, 2], [2, 3], [3, 0], [0, 2], [2, 0], [1, 1], [1, 3], [3, 4]])
WEIGHTS = np.array([1.0, 2.0, 0.5, 3.0, 1.5, 0.25, 4.0, 0.0, 1.0])


def adjacency(edges, weights, n=5):
    matrix = np.zeros((n, n))
    np.add.at(matrix, tuple(edges.T), weights)
    return matrix + matrix.T


def laplacian(weights):
    return np.diag(adjacency(EDGES, weights).sum(1)) - adjacency(EDGES, weights)


def forests(weights):
    """Each edge set's weight if it has no cycle, and its trees."""
    for mask in all_masks(len(EDGES)):
        count, labels = connected_components(adjacency(EDGES[mask], 1))
        yield (mask.sum() == 5 - count) * weights[mask].prod(), [np.flatnonzero(labels == j) for j in range(count)]


def root_law(weights, q):
    law = np.zeros(2**5)
    for weight, trees in forests(weights):
        for roots in itertools.product(*trees):
            law[np.sum(1 << np.array(roots))] += weight * np.prod(np.broadcast_to(q, 5)[list(roots)])
    return normalized(law)


TREE_LAW = normalized([weight * (len(trees) == 1) for weight, trees in forests(WEIGHTS)])
CUT = WEIGHTS * [0, 1, 0, 1, 0, 0, 1, 1, 0]


@pytest.mark.exactness
def test_trees_are_drawn_by_the_product_of_their_weights():
    dpp = graphs.spanning_tree(EDGES, 5, WEIGHTS)
    np.testing.assert_allclose(law_of(dpp), TREE_LAW, atol=1e-14)
    assert_follows(jdpp.sample(jax.random.key(0), dpp, shape=20_000), TREE_LAW)


@pytest.mark.slow
def test_every_tree_of_the_40_by_40_grid_has_the_same_probability():
    nodes = np.arange(1600).reshape(40, 40)
    across, down = (np.stack([grid[:, :-1].ravel(), grid[:, 1:].ravel()], axis=1) for grid in (nodes, nodes.T))
    comb = [*range(1560), *range(1560, 1599)]
    snake = [*range(1560), *(1560 + 39 * 39 * (row % 2) + row for row in range(39))]
    found = jdpp.log_prob(graphs.spanning_tree(np.concatenate([across, down]), 1600), [comb, snake])
    np.testing.assert_allclose(found, -1794.238, rtol=0, atol=5e-4)


@pytest.mark.parametrize("weights", [WEIGHTS, CUT, 0 * WEIGHTS], ids=["connected", "three components", "no edge"])
@pytest.mark.parametrize("q", [0.7, 1e-12, np.array([0.1, 2.0, 1.0, 5.0, 0.3])])
def test_forest_roots(weights, q):
    np.testing.assert_allclose(law_of(graphs.forest_roots(laplacian(weights), q)), root_law(weights, q), atol=1e-13)


def test_every_component_gets_a_root():
    assert_follows(
        jdpp.sample(jax.random.key(0), graphs.forest_roots(laplacian(CUT), 2.0), shape=20_000), root_law(CUT, 2.0)
    )


def test_roots_as_an_extended_ensemble_and_as_a_limit():
    inverse = np.linalg.pinv(laplacian(WEIGHTS))
    law = law_of(graphs.forest_roots(laplacian(WEIGHTS), 2.0))
    np.testing.assert_allclose(law, law_of(jdpp.Extended(2 * inverse, np.ones(5))), atol=1e-13)
    resistance = np.diag(inverse)[:, None] + np.diag(inverse) - 2 * inverse
    np.testing.assert_allclose(law, l_ensemble_law(np.exp(-1e-7 * resistance) / 1e-7), atol=1e-6)
    # Remark 3.13: the other nodes form the L-ensemble of 𝓛 / q.
    np.testing.assert_allclose(law[::-1], l_ensemble_law(laplacian(WEIGHTS) / 2), atol=1e-13)


def test_jit_and_vmap(dtype):
    def both(weights, matrix):
        return graphs.spanning_tree(EDGES, 5, weights), graphs.forest_roots(matrix, 0.7)

    weights, matrices = np.stack([WEIGHTS, CUT]), np.stack([laplacian(WEIGHTS), laplacian(CUT)])
    trees, roots = jax.jit(jax.vmap(both))(weights.astype(dtype), matrices.astype(dtype))
    assert trees.dtype == roots.dtype == dtype and np.isnan(trees.V[1]).all()
    np.testing.assert_allclose(law_of(jdpp.Projection(trees.V[0])), TREE_LAW, atol=1e-6)
    np.testing.assert_allclose(law_of(jdpp.Marginal(roots.K[1])), root_law(CUT, 0.7), atol=1e-6)


def test_gradients():
    values = np.linalg.eigvalsh(laplacian(CUT))
    slope = jax.grad(lambda q: jnp.trace(graphs.forest_roots(laplacian(CUT), q).K))(0.7)
    np.testing.assert_allclose(slope, np.sum(values / (values + 0.7) ** 2))
    slopes = jax.jit(jax.grad(lambda w: jdpp.log_normalizer(graphs.spanning_tree(EDGES, 5, w))))(WEIGHTS)
    np.testing.assert_allclose(WEIGHTS * slopes, TREE_LAW @ all_masks(9), atol=1e-13)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: graphs.spanning_tree(EDGES, 5, CUT), "3 components"),
        (lambda: graphs.spanning_tree(EDGES, 50), "not connected"),
        (lambda: graphs.spanning_tree(EDGES, 4), "node 4, outside"),
        (lambda: graphs.spanning_tree(EDGES - 1, 5), "node -1, outside"),
        (lambda: graphs.spanning_tree(EDGES.T, 5), r"shape \(m, 2\)"),
        (lambda: graphs.spanning_tree(EDGES, 5, -WEIGHTS), "negative"),
        (lambda: graphs.forest_roots(adjacency(EDGES, WEIGHTS), 1.0), "positive entry"),
        (lambda: graphs.forest_roots(laplacian(WEIGHTS) + np.eye(5), 1.0), "sum to zero"),
        (lambda: graphs.forest_roots(np.triu(laplacian(WEIGHTS)), 1.0), "not symmetric"),
        (lambda: graphs.forest_roots(laplacian(WEIGHTS), 0.0), "q must be positive"),
        (lambda: graphs.forest_roots(laplacian(CUT + 1e-14 * WEIGHTS), 1e-14), "barely connected"),
    ],
)
def test_bad_graphs(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()

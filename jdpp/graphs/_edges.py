"""Graphs as arguments: their edges and weights, the checks of those, and their connected components."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax
from jax.typing import ArrayLike

from jdpp._base import checks, loops, tolerances
from jdpp._base.arguments import as_count, as_inexact, is_sparse, unboxed
from jdpp._base.checks import Check
from jdpp._base.errors import InvalidKernelError
from jdpp._base.labels import labels_of, require_aligned, require_columns_in_order
from jdpp._base.pytree import Pytree, static
from jdpp._base.tracing import is_concrete


def edge_list(adjacency: Any) -> tuple[np.ndarray, np.ndarray]:
    """The edges and weights of an adjacency matrix, in the order in which this module numbers them. O(edges).

    Args:
        adjacency: a SciPy sparse matrix or an array, (n, n). It is symmetric, or holds one triangle only. Its diagonal
            is ignored.

    Returns:
        The pairs i < j of its non-zero entries, of shape (m, 2) and sorted, and the m entries.

    Raises:
        ValueError: if it is not square, or is that of a directed graph.

    >>> import jdpp
    >>> edges, weights = jdpp.graphs.edge_list([[0, 2, 0], [2, 0, 1], [0, 1, 0]])
    >>> edges.tolist(), weights.tolist()
    ([[0, 1], [1, 2]], [2.0, 1.0])
    """
    require_columns_in_order("adjacency", adjacency, "adjacency.index", labels_of(adjacency))
    matrix = scipy.sparse.csr_array(adjacency if is_sparse(adjacency) else np.asarray(unboxed(adjacency)))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"An adjacency matrix must be square, not of shape {matrix.shape}.")
    matrix = matrix if matrix.dtype.kind in "fc" else matrix.astype(float)
    upper, lower = (scipy.sparse.triu(half, 1, format="csr") for half in (matrix, matrix.T))
    for half in (upper, lower):
        half.sum_duplicates()
        half.eliminate_zeros()
    if upper.nnz and lower.nnz:
        excess = (abs(upper - lower) - np.finfo(matrix.dtype).eps ** 0.5 * abs(upper)).tocoo()
        if len(unequal := np.flatnonzero(excess.data > 0)):
            i, j = excess.row[unequal[0]], excess.col[unequal[0]]
            raise ValueError(
                f"The adjacency matrix is not symmetric: it has {matrix[i, j]:g} at [{i}, {j}] and {matrix[j, i]:g} "
                f"at [{j}, {i}]. For an undirected graph pass A + A.T or A.maximum(A.T)."
            )
    entries = (upper if upper.nnz else lower).tocoo()
    return np.stack([entries.row, entries.col], axis=1), entries.data


class Graph(Pytree):
    """An undirected graph on n nodes. Its weights are weights · 2^exponents, or all 1."""

    edges: Array
    weights: Array | None
    exponents: Array | None
    n: int = static()

    @classmethod
    def of(cls, edges: Any, num_nodes: int | None, weights: ArrayLike | None) -> "Graph":
        """From what users pass. It checks shapes and types, and leaves the values to `checks`."""
        require_aligned(edges=edges, weights=weights)
        if is_sparse(edges):
            if weights is not None or num_nodes not in (None, edges.shape[0]):
                raise ValueError(
                    f"A sparse matrix gives the weights and the {edges.shape[0]} nodes itself. Leave out weights and "
                    "num_nodes, or take its edges with jdpp.graphs.edge_list."
                )
            num_nodes, (edges, entries) = edges.shape[0], edge_list(edges)
            weights = None if np.all(entries == 1) else entries
        elif num_nodes is None:
            raise TypeError("num_nodes is needed with a list of edges. Only a sparse matrix shows it.")
        given, n = unboxed(edges), as_count(num_nodes, "num_nodes", 1)
        is_host = all(not isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(given))
        pairs = np.asarray(given) if is_host else jnp.asarray(given)
        pairs = pairs if pairs.size else np.zeros((0, 2), int)
        if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iu":
            raise ValueError(
                f"edges must be integers of shape (m, 2), not {pairs.dtype}{list(pairs.shape)}. "
                "jdpp.graphs.edge_list converts an adjacency matrix."
            )
        strengths, exponents = (None, None) if weights is None else within_range(weights, "weights")
        if strengths is not None and (strengths.shape != (len(pairs),) or jnp.iscomplexobj(strengths)):
            raise ValueError(f"weights must be {len(pairs)} real numbers, one an edge, not {jax.typeof(strengths)}.")
        if pairs.dtype.itemsize > 4:
            # An identifier beyond 32 bits must not wrap round to a node.
            pairs = pairs.clip(-(2**31 - 1) if pairs.dtype.kind == "i" else 0, 2**31 - 1)
        return cls(jnp.asarray(pairs.astype(np.int32)), strengths, exponents, n)

    @property
    def is_present(self) -> Array:
        """Whether each edge can be in a tree."""
        joins = self.edges[:, 0] != self.edges[:, 1]
        return joins if self.weights is None else joins & (self.weights > 0)

    def require_enough_edges(self) -> None:
        if (m := len(self.edges)) < self.n - 1:
            raise InvalidKernelError(
                f"The graph is not connected: {self.n} nodes need {self.n - 1} edges or more, not {m}."
            )

    def checks(self) -> list[Check]:
        """The nodes are in range, and the weights are finite and not negative."""
        outside, n = (self.edges < 0) | (self.edges >= self.n), self.n

        def stranger() -> str:
            return f"edges holds the node {self.edges[outside][0]}, outside 0 to {n - 1}. Check num_nodes={n}."

        found = [Check(~jnp.any(outside), stranger, ValueError)]
        if self.weights is None:
            return found
        fixed = lax.stop_gradient(self.weights)
        sign = Check(jnp.all(fixed >= 0), lambda: f"weights must not be negative, and one is {jnp.min(fixed):g}.")
        return [*found, checks.finite(fixed, "weights"), sign]

    def labels(self) -> Array:
        """For each node, the lowest node of its connected component."""
        edges, present = self.edges, self.is_present[:, None]
        return components(
            self.n, lambda labels: labels.at[edges].min(jnp.where(present, labels[edges[:, ::-1]], self.n))
        )


def within_range(value: Any, name: str) -> tuple[Array, Array | None]:
    """`as_inexact` and None; or mantissas and exponents, of concrete positive numbers near the ends of the range."""
    array = as_inexact(value, name)
    if not is_concrete(array) or jnp.iscomplexobj(array):
        return array, None
    given = np.asarray(unboxed(value), float)
    mantissas, exponents = np.frexp(given)
    if np.all(np.abs(exponents) < tolerances.limits(array.dtype).maxexp // 2) or not np.all(
        (given >= 0) & (given < np.inf)
    ):
        return array, None
    return as_inexact(mantissas.astype(array.dtype), name), jnp.asarray(exponents, jnp.int32)


def rate_checks(rates: Array) -> list[Check]:
    """q is finite and positive."""
    positive = Check(jnp.all(rates > 0), lambda: f"q must be positive, not {jnp.min(rates):g}.")
    return [checks.finite(jnp.atleast_1d(rates), "q"), positive]


def connectivity(labels: Array) -> Check:
    """The graph of these `Graph.labels` has a spanning tree."""
    return Check(
        jnp.all(labels == 0),
        lambda: (
            f"The graph is not connected, so it has no spanning tree: it has {len(np.unique(labels))} components, "
            f"and no path of positive weights joins nodes 0 and {jnp.max(labels)}. Take one component at a time."
        ),
    )


def components(n: int, lowest_neighbour: Callable[[Array], Array]) -> Array:
    """For each node, the lowest node of its connected component, by hooking and pointer jumping."""

    def merge(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        labels, _, rounds = state
        lowest = jnp.minimum(labels, lowest_neighbour(labels))
        hooked = lowest.at[labels].min(lowest)
        return hooked[hooked], jnp.any(hooked != labels), rounds + 1

    start = jnp.arange(n, dtype=jnp.int32), jnp.array(True), 0
    return loops.while_loop(lambda state: state[1] & (state[2] < n), merge, start)[0]

"""Spanning trees and the roots of forests as processes, for every function. Their matrices are dense."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jdpp._base import checks, tolerances
from jdpp._base.arguments import as_inexact, is_sparse
from jdpp._base.checks import Check, guarded, undecided
from jdpp._base.dispatch import construction, dispatch
from jdpp._base.errors import InvalidKernelError, PrecisionError, precision_advice
from jdpp._base.labels import require_aligned
from jdpp._base.limit import require_dense_fits
from jdpp._base.tolerances import error_limit
from jdpp._base.tracing import compiled, is_concrete
from jdpp._matrices import Dense, MatrixLike, as_dense, validity, wrap
from jdpp._numerics import linalg
from jdpp._operations.conversions import validate
from jdpp._processes import LEnsemble, Marginal, Projection
from jdpp.graphs._edges import Graph, components, connectivity, rate_checks


@construction
def spanning_tree(edges: Any, num_nodes: int | None = None, weights: ArrayLike | None = None) -> Projection:
    """The edges of a random spanning tree, with P(tree) ∝ the product of its weights.

    It is the projection DPP on the columns of the weighted incidence matrix, so an edge's inclusion probability is
    its weight times its effective resistance. That matrix is dense: set-up costs O(edges · nodes²). To draw
    from a large graph, use `sample_tree`.

    Args:
        edges: (m, 2) node indices of a connected undirected graph. Item j is edges[j]. Parallel edges are separate
            items, and a loop is never drawn. Or a SciPy sparse adjacency matrix, numbered as by `edge_list`.
        num_nodes: static. A sparse matrix needs none.
        weights: (m,), not negative; by default all 1.

    Returns:
        A process on the m edges, whose samples are the spanning trees.

    Raises:
        InvalidKernelError: if the graph is not connected, or a weight is negative or not finite.
        LimitError: if a dense matrix would exceed `jdpp.dense_limit`.

    >>> import jax.numpy as jnp, jdpp
    >>> triangle = jdpp.graphs.spanning_tree([[0, 1], [1, 2], [2, 0]], 3, weights=[1.0, 1.0, 2.0])
    >>> round(float(jnp.exp(jdpp.log_prob(triangle, [0, 1]))), 5)
    0.2
    """
    graph = Graph.of(edges, num_nodes, weights)
    graph.require_enough_edges()
    strengths = jnp.ones(len(graph.edges)) if graph.weights is None else graph.weights
    if not len(strengths):
        # A ground set is never empty, so a lone node gets a loop.
        return Projection(jnp.zeros((1, 0), strengths.dtype))
    require_dense_fits(len(strengths), graph.n - 1, strengths.dtype, "Draw trees with jdpp.graphs.sample_tree")
    pending = undecided(graph.checks())
    incidence, labels = _incidence(graph, strengths)
    if not is_concrete(incidence):
        roots = 1 if graph.exponents is None else jnp.exp2(graph.exponents[:, None].astype(incidence.dtype) / 2)
        return guarded(Projection(incidence * roots), [*pending, connectivity(labels)])
    exact = np.ldexp(np.asarray(strengths, float), 0 if graph.exponents is None else np.asarray(graph.exponents))
    columns = incidence if graph.exponents is None else np.sign(np.asarray(incidence)) * np.sqrt(exact)[:, None]
    tree = guarded(Projection(columns), [connectivity(labels)])
    lightest, heaviest = np.min(exact, where=exact > 0, initial=np.inf), exact.max()
    try:
        return validate(tree) if lightest < tolerances.epsilon(tree.dtype) * heaviest else tree
    except InvalidKernelError:
        raise PrecisionError(
            f"weights run from {lightest:.2g} to {heaviest:.2g}, and the graph hangs together by edges too weak to "
            "resolve. A bridge is in every tree whatever its weight, so raise them."
        ) from None


@compiled()
def _incidence(graph: Graph, weights: Array) -> tuple[Array, Array]:
    edges, n, present = graph.edges, graph.n, weights > 0
    nodes = jnp.arange(1, n, dtype=edges.dtype)[None, :]
    signs = (edges[:, :1] == nodes).astype(weights.dtype) - (edges[:, 1:] == nodes)
    roots = jnp.where(present, jnp.sqrt(jnp.where(present, weights, 1)), 0)
    return signs * roots[:, None], graph.labels()


@construction
def forest_roots(laplacian: MatrixLike, q: ArrayLike) -> Marginal:
    """The roots of a random rooted spanning forest, with P(forest) ∝ q^roots · the product of its weights.

    The marginal kernel is q (q I + 𝓛)⁻¹, in O(n³). Every connected component holds a root: as an extended
    L-ensemble this is q 𝓛⁺ with the components' indicators as V (Extended L-ensembles, proposition 3.12).

    Args:
        laplacian: (n, n), the degrees minus the weights of an undirected graph, connected or not.
        q: positive; one number, or one a node. A larger q gives more roots.

    Returns:
        A process on the n nodes.

    Raises:
        InvalidKernelError: if `laplacian` is not that of a graph, or q is not positive.
        PrecisionError: if q is too small beside the degrees.

    >>> import jdpp
    >>> dpp = jdpp.graphs.forest_roots([[1, -1, 0], [-1, 1, 0], [0, 0, 0]], 2.0)
    >>> [round(p, 5) for p in jdpp.inclusion_probabilities(dpp).tolist()]
    [0.75, 0.75, 1.0]
    """
    require_aligned(laplacian=laplacian, q=q)
    if is_sparse(laplacian):
        n, remedy = np.shape(laplacian)[0], "Draw roots with jdpp.graphs.sample_forest_roots"  # type: ignore[arg-type]
        require_dense_fits(n, n, jnp.result_type(float), remedy)
    # As a process, the matrix goes through the attempts of `dispatch`. Each converts q anew.
    holder = LEnsemble(wrap(laplacian))
    return (
        dispatch(functools.partial(_forest_roots, q=q), holder)
        if is_concrete(laplacian, q)
        else _forest_roots(holder, q)
    )


def _forest_roots(holder: LEnsemble, q: ArrayLike) -> Marginal:
    matrix, rates = as_dense(holder.L), as_inexact(q, "q")
    if matrix.ndim != 2 or jnp.iscomplexobj(matrix):
        raise ValueError(f"laplacian must be one real matrix, not {jax.typeof(matrix)}. Map over many with jax.vmap.")
    if rates.shape not in ((), matrix.shape[:1]) or jnp.iscomplexobj(rates):
        raise ValueError(f"q must be one real number or {len(matrix)} of them, not {jax.typeof(rates)}.")
    rates = jnp.broadcast_to(rates.astype(matrix.dtype), matrix.shape[:1])
    pending = undecided(_laplacian_checks(*lax.stop_gradient((holder.inherit_precision(Dense(matrix)), rates))))
    K, noise = _root_kernel(matrix, rates)

    def imprecise() -> str:
        return (
            f"q is too small beside the degrees for {matrix.dtype} (estimated error {noise:.1g}), because parts of "
            "the graph are barely connected. Raise q, or cut the weakest edges." + precision_advice(matrix.dtype)
        )

    resolved = Check(noise <= error_limit(matrix.dtype), imprecise, PrecisionError)
    return guarded(Marginal.computed(Dense(K), True, noise), [*pending, resolved])


def _laplacian_checks(laplacian: Dense, rates: Array) -> list[Check]:
    matrix = laplacian.array
    degrees = jnp.abs(jnp.diagonal(matrix))
    slack, sums = laplacian.slack(len(matrix)) * degrees, jnp.sum(matrix, axis=1)
    between = matrix - jnp.diag(jnp.diagonal(matrix))
    remedy = "Pass diag(W.sum(1)) - W for the symmetric, non-negative weights W, not normalised."
    return [
        checks.finite(matrix, "laplacian"),
        *rate_checks(rates),
        *validity.symmetry_checks(laplacian, "laplacian", jnp.zeros((), matrix.dtype), remedy),
        Check(
            jnp.all(between <= slack[:, None]),
            lambda: f"laplacian has the positive entry {jnp.max(between):g} off its diagonal. {remedy}",
        ),
        Check(
            jnp.all(jnp.abs(sums) <= slack),
            lambda: f"The rows of laplacian must sum to zero, and one misses by {jnp.max(jnp.abs(sums)):g}. {remedy}",
        ),
    ]


@compiled()
def _root_kernel(laplacian: Array, rates: Array) -> tuple[Array, Array]:
    n, roots = len(laplacian), jnp.sqrt(rates)
    weights = jnp.where(jnp.eye(n, dtype=bool), 0, -linalg.hermitian_part(laplacian))
    labels = components(n, lambda labels: jnp.min(jnp.where(weights > 0, labels[None, :], n), axis=1))
    together = labels[:, None] == labels[None, :]
    scaled = linalg.add_to_diagonal(-weights, jnp.sum(weights, axis=1)) / jnp.outer(roots, roots)
    # The null space is known exactly. Shifting it away keeps the solve accurate however small q is.
    null = jnp.where(together, jnp.outer(roots, roots), 0) / (together @ rates)[:, None]
    sizes = lax.stop_gradient(jnp.diagonal(scaled))
    shift = lax.stop_gradient(together @ (jnp.diagonal(null) * sizes))
    factor = linalg.cholesky(linalg.add_to_diagonal(scaled + shift[:, None] * null, 1.0))
    half = linalg.solve_triangular(factor, linalg.add_to_diagonal(-null, 1.0), lower=True)
    rest = linalg.gram(half)
    noise = tolerances.rounding(laplacian.dtype) * (1 + jnp.max(sizes) * jnp.max(jnp.sum(rest**2, axis=0)))
    return linalg.hermitian_part(null + rest), lax.stop_gradient(noise)

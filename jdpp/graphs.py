"""Determinantal processes on graphs: the edges of a random spanning tree and the roots of a random forest."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jdpp._base import checks, loops, tolerances
from jdpp._base.arguments import as_count, as_inexact, unboxed
from jdpp._base.calls import construction
from jdpp._base.checks import Check, guarded, undecided
from jdpp._base.errors import InvalidKernelError, PrecisionError, precision_advice
from jdpp._base.tolerances import error_limit
from jdpp._base.tracing import compiled, is_known
from jdpp._base.widening import in_float64_if_needed
from jdpp._matrices import Dense, MatrixLike, as_dense, validity
from jdpp._matrices.limit import require_dense_fits
from jdpp._numerics import linalg
from jdpp._operations.conversions import validate
from jdpp._processes import Marginal, Projection

__all__ = ["forest_roots", "spanning_tree"]


def _components(n: int, lowest_neighbour: Callable[[Array], Array]) -> Array:
    """For each node, the lowest node of its connected component, by hooking and pointer jumping."""

    def merge(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        labels, _, rounds = state
        lowest = jnp.minimum(labels, lowest_neighbour(labels))
        hooked = lowest.at[labels].min(lowest)
        return hooked[hooked], jnp.any(hooked != labels), rounds + 1

    start = jnp.arange(n, dtype=jnp.int32), jnp.array(True), 0
    return loops.while_loop(lambda state: state[1] & (state[2] < n), merge, start)[0]


@construction
def spanning_tree(edges: ArrayLike, num_nodes: int, weights: ArrayLike | None = None) -> Projection:
    """The edges of a random spanning tree, with P(tree) ∝ the product of its weights.

    It is the projection DPP on the columns of the weighted incidence matrix, so an edge's inclusion probability is
    its weight times its effective resistance. That matrix is dense: set-up costs O(edges · nodes²).

    Args:
        edges: (m, 2) node indices of a connected undirected graph. Item j is edges[j]. Parallel edges are separate
            items, and a loop is never drawn.
        num_nodes: static.
        weights: (m,), not negative; by default all 1.

    >>> import jax.numpy as jnp, jdpp
    >>> triangle = jdpp.graphs.spanning_tree([[0, 1], [1, 2], [2, 0]], 3, weights=[1.0, 1.0, 2.0])
    >>> round(float(jnp.exp(jdpp.log_prob(triangle, [0, 1]))), 5)
    0.2
    """
    pairs, n = jnp.asarray(unboxed(edges)), as_count(num_nodes, "num_nodes", 1)
    pairs = pairs if pairs.size else jnp.zeros((0, 2), int)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not jnp.issubdtype(pairs.dtype, jnp.integer):
        raise ValueError(f"edges must be integers of shape (m, 2), not {jax.typeof(pairs)}.")
    strengths = jnp.ones(len(pairs)) if weights is None else as_inexact(weights, "weights")
    if strengths.shape != (len(pairs),) or jnp.iscomplexobj(strengths):
        raise ValueError(f"weights must be {len(pairs)} real numbers, one an edge, not {jax.typeof(strengths)}.")
    if len(pairs) < n - 1:
        raise InvalidKernelError(f"The graph is not connected: {n} nodes need {n - 1} edges or more, not {len(pairs)}.")
    if not len(pairs):
        # A ground set is never empty, so a lone node gets a loop.
        return Projection(jnp.zeros((1, 0), strengths.dtype))
    require_dense_fits(len(pairs), n - 1, strengths.dtype)
    fixed, pairs = lax.stop_gradient(strengths), pairs.astype(int)
    outside = (pairs < 0) | (pairs >= n)
    pending = undecided(
        [
            Check(
                ~jnp.any(outside),
                lambda: f"edges holds the node {pairs[outside][0]}, outside 0 to {n - 1}. Check num_nodes={n}.",
                ValueError,
            ),
            checks.finite(fixed, "weights"),
            Check(jnp.all(fixed >= 0), lambda: f"weights must not be negative, and one is {jnp.min(fixed):g}."),
        ]
    )
    incidence, labels = _incidence(pairs, strengths, n)

    def disconnected() -> str:
        return (
            f"The graph is not connected, so it has no spanning tree: it has {len(jnp.unique(labels))} components, "
            f"and no path of positive weights joins nodes 0 and {jnp.max(labels)}. Take one component at a time."
        )

    tree = guarded(Projection(incidence), [*pending, Check(jnp.all(labels == 0), disconnected)])
    if (
        is_known(tree)
        and jnp.min(fixed, where=fixed > 0, initial=jnp.inf) < tolerances.epsilon(fixed.dtype) * fixed.max()
    ):
        _require_resolved(tree, fixed)
    return tree


def _require_resolved(tree: Projection, weights: Array) -> None:
    try:
        validate(tree)
    except InvalidKernelError:
        raise PrecisionError(
            f"weights run from {jnp.min(weights[weights > 0]):.2g} to {jnp.max(weights):.2g}, and the graph hangs "
            "together by edges too weak to resolve. A bridge is in every tree whatever its weight, so raise them."
        ) from None


@compiled("n")
def _incidence(edges: Array, weights: Array, n: int) -> tuple[Array, Array]:
    present = weights > 0

    def lowest_neighbour(labels: Array) -> Array:
        return labels.at[edges].min(jnp.where(present[:, None], labels[edges[:, ::-1]], n))

    nodes = jnp.arange(1, n, dtype=edges.dtype)[None, :]
    signs = (edges[:, :1] == nodes).astype(weights.dtype) - (edges[:, 1:] == nodes)
    roots = jnp.where(present, jnp.sqrt(jnp.where(present, weights, 1)), 0)
    return signs * roots[:, None], _components(n, lowest_neighbour)


@construction
@in_float64_if_needed
def forest_roots(laplacian: MatrixLike, q: ArrayLike) -> Marginal:
    """The roots of a random rooted spanning forest, with P(forest) ∝ q^roots · the product of its weights.

    The marginal kernel is q (q I + 𝓛)⁻¹, in O(n³). Every connected component holds a root: as an extended
    L-ensemble this is q 𝓛⁺ with the components' indicators as V (Extended L-ensembles, proposition 3.12).

    Args:
        laplacian: (n, n), the degrees minus the weights of an undirected graph, connected or not.
        q: positive; one number, or one a node. A larger q gives more roots.

    >>> import jdpp
    >>> dpp = jdpp.graphs.forest_roots([[1, -1, 0], [-1, 1, 0], [0, 0, 0]], 2.0)
    >>> [round(p, 5) for p in jdpp.inclusion_probabilities(dpp).tolist()]
    [0.75, 0.75, 1.0]
    """
    matrix, rates = as_dense(laplacian), as_inexact(q, "q")
    if matrix.ndim != 2 or jnp.iscomplexobj(matrix):
        raise ValueError(f"laplacian must be one real matrix, not {jax.typeof(matrix)}. Map over many with jax.vmap.")
    if rates.shape not in ((), matrix.shape[:1]) or jnp.iscomplexobj(rates):
        raise ValueError(f"q must be one real number or {len(matrix)} of them, not {jax.typeof(rates)}.")
    rates = jnp.broadcast_to(rates.astype(matrix.dtype), matrix.shape[:1])
    pending = undecided(_laplacian_checks(*lax.stop_gradient((matrix, rates))))
    K, noise = _root_kernel(matrix, rates)

    def imprecise() -> str:
        return (
            f"q is too small beside the degrees for {matrix.dtype} (estimated error {noise:.1g}), because parts of "
            "the graph are barely connected. Raise q, or cut the weakest edges." + precision_advice(matrix.dtype)
        )

    resolved = Check(noise <= error_limit(matrix.dtype), imprecise, PrecisionError)
    return guarded(Marginal.computed(Dense(K), True, noise), [*pending, resolved])


def _laplacian_checks(matrix: Array, rates: Array) -> list[Check]:
    degrees = jnp.abs(jnp.diagonal(matrix))
    slack, sums = tolerances.slack(matrix.dtype, len(matrix)) * degrees, jnp.sum(matrix, axis=1)
    between = matrix - jnp.diag(jnp.diagonal(matrix))
    remedy = "Pass diag(W.sum(1)) - W for the symmetric, non-negative weights W, not normalised."
    return [
        checks.finite(matrix, "laplacian"),
        checks.finite(rates, "q"),
        Check(jnp.all(rates > 0), lambda: f"q must be positive, not {jnp.min(rates):g}."),
        *validity.symmetry_checks(Dense(matrix), "laplacian", jnp.zeros((), matrix.dtype), remedy),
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
    labels = _components(n, lambda labels: jnp.min(jnp.where(weights > 0, labels[None, :], n), axis=1))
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

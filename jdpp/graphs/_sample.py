"""Trees and forests by random walks, in memory linear in the edges."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, PRNGKeyArray

from jdpp._base import compilation, tolerances
from jdpp._base.arguments import as_count, as_key, as_real, as_shape
from jdpp._base.checks import all_hold, enforce
from jdpp._base.dispatch import dispatch
from jdpp._base.errors import LimitError, Status
from jdpp._base.indexing import argmax
from jdpp._base.labels import require_aligned
from jdpp._base.tracing import compiled, is_concrete, is_staging, unguarded
from jdpp._matrices.matrix import mask_of
from jdpp._numerics.linalg import one_at_a_time
from jdpp._subset import Subset, from_mask
from jdpp.graphs._arcs import Arcs
from jdpp.graphs._edges import Graph, connectivity, rate_checks, within_range
from jdpp.graphs._wilson import block_length, wilson

# The default bound on the steps: this many times the longest mean, between the next two, or this many for each node.
WALK_MARGIN = 32
WALK_STEPS = (10**7, 10**9)
WALK_STEPS_PER_NODE = 1000


def sample_tree(
    key: PRNGKeyArray,
    edges: Any,
    num_nodes: int | None = None,
    weights: ArrayLike | None = None,
    *,
    shape: int | tuple[int, ...] = (),
    max_steps: int | None = None,
) -> Subset:
    """Exact random spanning trees, with P(tree) ∝ the product of its weights, by Wilson's loop-erased walks.

    This is the law of `spanning_tree`, in O(edges) memory. A tree takes as many steps as a walk needs to reach one
    node from another and return: O(n log n) on a grid, O(n²) on a path, and more across a weak bridge. An eager call
    walks on the CPU. Under `jit` on a GPU each step waits for the host, so draw outside `jit` there.

    Args:
        key: a JAX key.
        edges: (m, 2) node indices of a connected undirected graph; parallel edges are separate, and a loop is never
            drawn. Or a SciPy sparse adjacency matrix, whose edges are numbered as by `edge_list`.
        num_nodes: static. A sparse matrix needs none.
        weights: (m,), not negative; by default all 1.
        shape: the batch shape.
        max_steps: the most random choices that the walks make for one tree. The default grows with the graph, and is at
            least ten million.

    Returns:
        A `Subset` of the m edges, with `num_nodes` - 1 of them in each draw.

    Raises:
        InvalidKernelError: if the graph is not connected, or a weight is negative or not finite.
        LimitError: if the walks reach `max_steps`.

    >>> import jax, jdpp
    >>> jdpp.graphs.sample_tree(jax.random.key(0), [[0, 1], [1, 2], [2, 0]], 3, weights=[1.0, 0.0, 2.0])
    Subset([0, 2], n=3)
    """
    key, graph = as_key(key), Graph.of(edges, num_nodes, weights)
    graph.require_enough_edges()
    steps = _as_steps(max_steps, graph)

    def error(subsets: Subset, key: Array, graph: Graph, _: Array) -> Exception:
        enforce(graph.checks())
        enforce([connectivity(graph.labels())])
        return _too_slow(steps, "jdpp.sample(key, jdpp.graphs.spanning_tree(...)) does not walk.")

    graph = _with_an_edge(graph)
    return _walked(_trees, key, graph, _blocks(steps, 2 * len(graph.edges)), error=error, shape=as_shape(shape))


def sample_forest_roots(
    key: PRNGKeyArray,
    edges: Any,
    num_nodes: int | None,
    q: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    shape: int | tuple[int, ...] = (),
    max_size: int | None = None,
    max_steps: int | None = None,
) -> Subset:
    """Exact draws of the roots of a random spanning forest, with P(forest) ∝ Π q[root] · the product of its weights.

    This is the law of `forest_roots`, the DPP with K = q (q I + 𝓛)⁻¹, in O(edges) memory. Wilson's walks stop at node v
    with probability q / (q + degree of v), so a forest takes at most n + 2 Σ weights / q steps on average.

    Args:
        key: a JAX key.
        edges: as for `sample_tree`, but the graph need not be connected.
        num_nodes: static. With a sparse matrix it may be None.
        q: positive; one number, or one a node. A larger q gives more roots.
        weights: as for `sample_tree`.
        shape: the batch shape.
        max_size: the padded length of the draws; by default `num_nodes`.
        max_steps: as for `sample_tree`.

    Returns:
        A `Subset` of the nodes.

    Raises:
        InvalidKernelError: if q is not positive, a weight is negative, or either is not finite.
        LimitError: if a draw outgrows `max_size`, or the walks reach `max_steps`.

    >>> import jax, jdpp
    >>> 2 in jdpp.graphs.sample_forest_roots(jax.random.key(0), [[0, 1]], 3, 0.5).to_list()  # node 2 stands alone
    True
    """
    require_aligned(nodes=None, q=q)
    key, graph = as_key(key), Graph.of(edges, num_nodes, weights)
    rates, exponents = within_range(q, "q")
    rates, steps = as_real(rates, "q", (), (graph.n,)), _as_steps(max_steps, graph)
    width = graph.n if max_size is None else as_count(max_size, "max_size")

    def error(subsets: Subset, key: Array, graph: Graph, rates: Array, *_: Any) -> Exception:
        enforce([*graph.checks(), *rate_checks(rates)])
        if jnp.any(subsets.status == Status.LOOP_LIMIT):
            return _too_slow(steps, "A larger q ends them sooner.")
        return LimitError(f"A forest has more than max_size={width} roots. Raise max_size, or lower q.")

    blocks = _blocks(steps, 2 * len(graph.edges) + graph.n)
    return _walked(_forests, key, graph, rates, exponents, blocks, error=error, shape=as_shape(shape), max_size=width)


def _walked(function: Callable[..., Subset], *arguments: Any, **options: Any) -> Subset:
    """`call`, on the host's CPU if it runs now: an accelerator would wait for the host at every step of a walk."""
    host = None
    if is_concrete(arguments) and not is_staging() and not compilation.is_on_cpu(arguments):
        # JAX may have been told to leave the CPU out.
        with contextlib.suppress(RuntimeError):
            host = jax.local_devices(backend="cpu")[0]
    if host is None or not jax.sharding.get_abstract_mesh().empty:
        return dispatch(function, *arguments, **options)
    with unguarded():
        with jax.default_device(host), compilation.changed(on_cpu=True):
            subsets = dispatch(function, *jax.device_put(arguments, host), **options)
        return jax.device_put(jax.device_get(subsets))


def _as_steps(max_steps: int | None, graph: Graph) -> int:
    if max_steps is not None:
        return as_count(max_steps, "max_steps", minimum=1)
    fewest, most = WALK_STEPS
    # With equal weights, no node is further from another than 2 · edges · nodes steps on average.
    enough = WALK_MARGIN * 2 * len(graph.edges) * graph.n
    return min(max(enough, fewest), max(most, WALK_STEPS_PER_NODE * graph.n))


def _blocks(steps: int, arcs: int) -> Any:
    return min(-(-steps // block_length(arcs)), 2**31 - 1)


def _too_slow(steps: int, remedy: str) -> LimitError:
    return LimitError(
        f"The walks did not end within max_steps={steps:,}. They are slow on long thin graphs, and where parts hang "
        f"together by weak edges. {remedy} Otherwise raise max_steps."
    )


def _with_an_edge(graph: Graph) -> Graph:
    """A ground set is never empty, so a lone node gets a loop."""
    return graph if len(graph.edges) else Graph(jnp.zeros((1, 2), jnp.int32), None, None, graph.n)


def _both_ways(graph: Graph, nowhere: int) -> tuple[Array, Array]:
    """Tails and heads. Arc j and arc m + j are edge j, and have the tail `nowhere` if no tree can hold it."""
    ends = jnp.clip(graph.edges, 0, graph.n - 1)
    tails = jnp.where(graph.is_present[:, None], ends, nowhere)
    return jnp.concatenate([tails[:, 0], tails[:, 1]]), jnp.concatenate([ends[:, 1], ends[:, 0]])


def _of_arcs(tails: Array, n: int, runs: list[tuple[Any, Any, int]]) -> tuple[Array, Array | None]:
    """The weights of runs of arcs, from (weights, exponents, length).

    A walk compares only the arcs out of one node. So with exponents, they are in units of 2 to each node's level.
    """
    dtype = next((weights.dtype for weights, *_ in runs if weights is not None), float)
    weights = jnp.concatenate([jnp.full(length, 1 if x is None else x, dtype) for x, _, length in runs])
    if all(exponents is None for _, exponents, _ in runs):
        return weights, None
    weights, exponents = jnp.frexp(weights)
    exponents += jnp.concatenate([jnp.full(length, 0 if x is None else x, jnp.int32) for _, x, length in runs])
    levels = jax.ops.segment_max(exponents, tails, n + 1)
    return jnp.ldexp(weights, jnp.maximum(exponents - levels[tails], tolerances.limits(dtype).minexp + 2)), levels[:n]


@compiled("shape")
def _trees(key: Array, graph: Graph, max_blocks: Array, shape: tuple[int, ...]) -> Subset:
    graph, m = lax.stop_gradient(graph), len(graph.edges)
    tails, heads = _both_ways(graph, graph.n)
    weights, levels = _of_arcs(tails, graph.n, [(graph.weights, graph.exponents, m)] * 2)
    arcs = Arcs.of(tails, heads, None if graph.weights is None else weights, graph.n)
    is_valid = all_hold(graph.checks()) & (jnp.all(jnp.diff(arcs.starts) > 0) | (graph.n == 1))

    def draw(key: Array, max_blocks: Array, arcs: Arcs, root: Array, graph: Graph) -> Subset:
        slots, status = wilson(key, arcs, root, max_blocks, lambda: jnp.all(graph.labels() == 0))
        names = arcs.names[slots]
        edges = jnp.where(jnp.arange(graph.n, dtype=jnp.int32) == root, m, jnp.where(names < m, names, names - m))
        return from_mask(mask_of(edges, m), graph.n - 1, status)

    # Walks find a node of large weight soonest.
    return _each(
        draw, key, shape, is_valid, max_blocks, arcs, argmax(arcs.strengths if levels is None else levels), graph
    )


@compiled("shape", "max_size")
def _forests(
    key: Array,
    graph: Graph,
    rates: Array,
    exponents: Array | None,
    max_blocks: Array,
    shape: tuple[int, ...],
    max_size: int,
) -> Subset:
    """A forest is a tree of the graph with one more node, to which every other has an edge of weight q."""
    (graph, rates), n = lax.stop_gradient((graph, rates)), graph.n
    tails, heads = _both_ways(graph, n + 1)
    tails = jnp.concatenate([tails, jnp.arange(n, dtype=jnp.int32)])
    runs = [(graph.weights, graph.exponents, len(graph.edges))] * 2 + [(rates, exponents, n)]
    arcs = Arcs.of(tails, jnp.concatenate([heads, jnp.full(n, n, jnp.int32)]), _of_arcs(tails, n + 1, runs)[0], n + 1)

    def draw(key: Array, max_blocks: Array, arcs: Arcs) -> Subset:
        slots, status = wilson(key, arcs, jnp.int32(n), max_blocks, None)
        return from_mask(arcs.heads[slots[:n]] == n, max_size, status)

    return _each(draw, key, shape, all_hold([*graph.checks(), *rate_checks(rates)]), max_blocks, arcs)


def _each(
    draw: Callable[..., Subset], key: Array, shape: tuple[int, ...], is_valid: Array, max_blocks: Array, *shared: Any
) -> Subset:
    """A draw for each key. On a CPU they are looped, under a user's `vmap` too: batched, steps are far slower."""
    leaves, structure = jax.tree.flatten((jnp.where(is_valid, max_blocks, 0).astype(jnp.int32), *shared))
    impl = jax.random.key_impl(key)

    @one_at_a_time
    def from_words(words: Array, *leaves: Array) -> Subset:
        return draw(jax.random.wrap_key_data(words, impl=impl), *jax.tree.unflatten(structure, leaves))

    words = jax.random.key_data(jax.random.split(key, shape) if shape else key)
    subsets = jax.vmap(lambda words: from_words(words, *leaves))(words.reshape(-1, words.shape[-1]))
    subsets = jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), subsets)
    return subsets._replace(status=jnp.where(is_valid, subsets.status, int(Status.INVALID_KERNEL)))

"""Evaluating a function of one subset over a batch, in bounded memory."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jdpp._base import loops, tuning
from jdpp._base.batching import any_in_batch, apply_in_chunks, map_in_chunks
from jdpp._base.limit import dense_fits
from jdpp._matrices import Dense, Matrix
from jdpp._numerics.determinants import definite_log_determinants
from jdpp._numerics.linalg import pad_with_identity
from jdpp._subset import Subset

# Determinants that one elimination in array operations takes.
SWEPT_AT_ONCE = 512
# A program reserves memory for its rare branch too. In this many parts, that needs about what the usual one does.
CAREFUL_PARTS = 4


def broadcast_subsets(*subsets: Subset) -> list[Subset]:
    """The subsets with one batch shape."""
    shape = jnp.broadcast_shapes(*(subset.shape for subset in subsets))

    def broadcast(subset: Subset) -> Subset:
        return jax.tree.map(lambda x: jnp.broadcast_to(x, shape + x.shape[len(subset.shape) :]), subset)

    return [broadcast(subset) for subset in subsets]


def map_over_indices(function: Callable[..., Any], entries: int, *indices: Array) -> Any:
    """Apply `function` to each subset's index arrays. One call holds about `entries` numbers."""
    shape = indices[0].shape[:-1]
    if not shape:
        return function(*indices)
    flat = [array.reshape(math.prod(shape), array.shape[-1]) for array in indices]
    chunk = max(tuning.ENTRIES_AT_ONCE // max(entries, 1), 1)
    # Recomputing a chunk in the backward pass keeps a gradient's memory bounded too.
    single = jax.checkpoint(function) if len(flat[0]) > chunk else function
    results = map_in_chunks(lambda member: single(*member), flat, chunk)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)


def many_log_minors(L: Matrix, indices: Array, careful: Callable[[Array], Array]) -> Array:
    """log det L_A for many small subsets of a semi-definite matrix. A chunk with a poor one goes to `careful`."""

    def eliminate(blocks: Array) -> tuple[Array, Array]:
        return definite_log_determinants(jnp.moveaxis(blocks, 0, -1))

    def of_chunk(indices: Array) -> Array:
        read = jax.vmap(lambda items: pad_with_identity(L.principal_block(items), items < L.n))
        # Reading a factor's rows again costs a gradient less than keeping them.
        blocks = (jax.checkpoint(read) if L.is_factored else read)(indices)
        logs, accurate = apply_in_chunks(eliminate, blocks, SWEPT_AT_ONCE)
        return loops.cond(any_in_batch(~jnp.all(accurate)), in_parts, lambda _: logs, indices)

    def in_parts(indices: Array) -> Array:
        return apply_in_chunks(jax.checkpoint(careful), indices, -(-len(indices) // CAREFUL_PARTS))

    width = indices.shape[-1]
    if L.n**2 <= min(indices.size * width, tuning.ENTRIES_AT_ONCE) and dense_fits(L.n, L.n, L.dtype):
        # The blocks overlap, so each entry is computed once for all.
        L = Dense(L.dense())
    # Each chunk costs a gradient one pass over L, so they are as large as memory allows.
    chunk = max(tuning.ENTRIES_AT_ONCE // (width * max(width, L.rank_bound if L.is_factored else 0)), 1)
    return apply_in_chunks(of_chunk, indices.reshape(-1, width), chunk).reshape(indices.shape[:-1])

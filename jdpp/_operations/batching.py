"""Evaluating a function of one subset over a batch, in bounded memory."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jdpp._base import tuning
from jdpp._base.tracing import map_in_chunks
from jdpp._subset import Subset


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
    results = map_in_chunks(lambda lane: single(*lane), flat, chunk)
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)

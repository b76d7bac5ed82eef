"""The repeated points of a cloud."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops
from jdpp._base.tracing import compiled


class Copies(NamedTuple):
    """For each point the index of its first copy and how many copies there are, and the number of locations."""

    first: Array
    multiplicity: Array
    distinct: Array


@compiled()
def find_copies(points: Array) -> Copies:
    """Group equal points by a lexicographic sort."""
    points, index = lax.stop_gradient(points), jnp.arange(len(points), dtype=jnp.int32)
    order = loops.scan(lambda order, column: (order[jnp.argsort(column[order])], None), index, points.T)[0]
    ordered = points[order]
    starts = jnp.concatenate([jnp.ones(1, bool), jnp.any(ordered[1:] != ordered[:-1], axis=1)])
    first = index.at[order].set(order[lax.cummax(jnp.where(starts, index, 0))])
    return Copies(first, jnp.zeros_like(index).at[first].add(1)[first], jnp.sum(starts, dtype=jnp.int32))

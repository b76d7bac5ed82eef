"""Finding indices, and using those that are known to be in range without the code that would check them."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike


def look_up(table: Array, *index: ArrayLike) -> Array:
    """table[index]."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put(rows: Array, index: Array, row: Array) -> Array:
    """`rows` with one replaced. In a loop that is in place, provided that no read of it comes earlier."""
    return lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)


def first_largest(scores: Array) -> tuple[Array, Array]:
    """The largest score and its first position."""
    largest, last = jnp.max(scores), len(scores) - 1
    return largest, jnp.min(jnp.where(scores == largest, jnp.arange(len(scores), dtype=jnp.int32), last))


def argmax(scores: Array) -> Array:
    """JAX's own is several times slower on a CPU, and in float64 it does not lower while x64 is off."""
    return first_largest(scores.ravel())[1]

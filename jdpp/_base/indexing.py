"""Reading and writing at indices that are known to be in range, which spares the code that would check them."""

from jax import Array, lax
from jax.typing import ArrayLike


def look_up(table: Array, *index: ArrayLike) -> Array:
    """table[index]."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put(rows: Array, index: Array, row: Array) -> Array:
    """`rows` with one replaced. `.at[].set` would be a scatter, which a routine cannot hold."""
    return lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)

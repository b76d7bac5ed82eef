"""Squared distances between all points, by one matrix product wherever that loses no digits that a kernel shows."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdpp._base import loops
from jdpp._base.batching import any_in_batch

# A squared distance may come from a matrix product if its terms are at most this many times as large.
CANCELLED_SQUARES = 4
# Only a block of rows with such a pair takes differences. A gradient holds this many for each element of a batch.
FEWEST_BLOCKS, DIFFERENCES_AT_ONCE = 32, 2**20


def squared_distances(points: Array, low: Array | None, lengths: Array, count: int, harmless: float) -> Array:
    """From each row of (points + low) / lengths to the first `count`, for real points (n, d).

    The product has the error ε times the squared distances of both points from the mean. If that is too much for some
    pair, such as near copies or neighbours in a distant cluster, differences decide its rows. A kernel without a kink
    does not show it while those squares sum to less than `harmless`.
    """
    centred = points - lax.stop_gradient(jnp.mean(points, axis=0, keepdims=True))
    centred = (centred if low is None else centred + low) / lengths[None, :]
    squares = jnp.sum(centred * centred, axis=1)
    sums, is_diagonal = squares[:, None] + squares[None, :count], jnp.eye(len(points), count, dtype=bool)
    by_product = jnp.where(is_diagonal, 0, sums - 2 * centred @ centred[:count].T)
    is_accurate = jnp.all((CANCELLED_SQUARES * by_product >= sums) | (sums < harmless) | is_diagonal, axis=1)

    width = max(min(DIFFERENCES_AT_ONCE // points.size, len(points) // FEWEST_BLOCKS), 1)

    def by_differences(items: Array) -> Array:
        differences = points[None, :count] - points[items, None]
        differences = differences if low is None else differences + (low[None, :count] - low[items, None])
        return jnp.sum((differences / lengths[None, None, :]) ** 2, axis=2)

    @jax.checkpoint
    def of_block(_: None, items: Array) -> tuple[None, Array]:
        blank = jnp.zeros((width, count), by_product.dtype)
        return None, loops.cond(any_in_batch(~jnp.all(is_accurate[items])), by_differences, lambda _: blank, items)

    @jax.checkpoint
    def mended() -> Array:
        items = np.minimum(np.arange(len(points) + -len(points) % width, dtype=np.int32), len(points) - 1)
        exact = loops.scan(of_block, None, items.reshape(-1, width))[1].reshape(-1, count)[: len(points)]
        return jnp.where(is_accurate[:, None], by_product, exact)

    return loops.cond(any_in_batch(~jnp.all(is_accurate)), mended, lambda: by_product)

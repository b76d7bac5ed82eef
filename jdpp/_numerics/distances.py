"""Squared distances between all points, by one matrix product wherever that loses no digits that a kernel shows."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops
from jdpp._base.batching import any_in_batch, map_in_chunks

# A squared distance may come from a matrix product if its terms are at most this many times as large.
CANCELLED_SQUARES = 4
# The rows go in this many blocks, and only a block with such a pair takes differences.
MENDED_BLOCKS = 64
# Where differences must decide, a gradient holds this many at a time for each member of a batch.
DIFFERENCES_AT_ONCE = 2**15


def squared_distances(points: Array, low: Array | None, lengths: Array, count: int, harmless: float) -> Array:
    """From each row of (points + low) / lengths to the first `count`, for real points (n, d).

    The product has the error ε times the squared distances of both points from the mean. If that is too much for some
    pair, such as near copies or neighbours in a distant cluster, differences decide its rows. A kernel without a kink does
    not show it while those squares sum to less than `harmless`.
    """
    centred = points - lax.stop_gradient(jnp.mean(points, axis=0, keepdims=True))
    centred = (centred if low is None else centred + low) / lengths[None, :]
    squares = jnp.sum(centred * centred, axis=1)
    sums, is_diagonal = squares[:, None] + squares[None, :count], jnp.eye(len(points), count, dtype=bool)
    by_product = jnp.where(is_diagonal, 0, sums - 2 * centred @ centred[:count].T)
    is_accurate = jnp.all((CANCELLED_SQUARES * by_product >= sums) | (sums < harmless) | is_diagonal, axis=1)

    def row(item: Array) -> Array:
        differences = points[:count] - points[item][None, :]
        differences = differences if low is None else differences + (low[:count] - low[item][None, :])
        return jnp.sum((differences / lengths[None, :]) ** 2, axis=1)

    def by_differences(items: Array) -> Array:
        return map_in_chunks(jax.checkpoint(row), items, max(DIFFERENCES_AT_ONCE // points.size, 1))

    @jax.checkpoint
    def of_block(_: None, block: tuple[Array, Array]) -> tuple[None, Array]:
        items, is_needed = block
        blank = jnp.zeros((len(items), count), by_product.dtype)
        return None, loops.cond(any_in_batch(jnp.any(is_needed)), by_differences, lambda _: blank, items)

    def mended() -> Array:
        width = -(-len(points) // MENDED_BLOCKS)
        items = jnp.minimum(jnp.arange(width * MENDED_BLOCKS), len(points) - 1).reshape(MENDED_BLOCKS, width)
        exact = loops.scan(of_block, None, (items, ~is_accurate[items]))[1].reshape(-1, count)[: len(points)]
        return jnp.where(is_accurate[:, None], by_product, exact)

    return loops.cond(any_in_batch(~jnp.all(is_accurate)), mended, lambda: by_product)

"""Deciding the items of a dense kernel in order, as Gaussian elimination without pivoting.

Each pivot is the probability of its item given all earlier decisions, and is lowered by 1 if the item is
rejected (Poulson, High-performance sampling of generic determinantal point processes). No symmetry is needed.
"""

import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops, tolerances
from jdpp._base.precision import Precision
from jdpp._base.randomness import fine_uniforms
from jdpp._numerics.linalg import adjoint

# A block up to this size is eliminated item by item, and a larger one in this many smaller blocks.
SCALAR_BLOCK = 16
BLOCK_SPLIT = 8
# Above this size, skipping the finished rows and columns is worth dynamic loops.
TILED_ITEMS = 256


def thresholds(key: Array, diagonal: Array) -> Array:
    """A uniform for each item, which is accepted if its probability is larger.

    They keep clear of 0 and 1 by the rounding error of a probability, so that no pivot is pure noise.
    """
    real = jnp.finfo(diagonal.dtype).dtype
    # The 23 bits of a plain float32 uniform would visibly favour items whose probability is about one in a million.
    uniforms = fine_uniforms(key, len(diagonal), real)
    noise = tolerances.rounding(real)
    return jnp.clip(uniforms, noise * jnp.abs(diagonal), 1 - noise)


def accepted(probabilities: Array, uniforms: Array) -> Array:
    return jnp.real(probabilities) > uniforms


def within_unit_interval(probabilities: Array, uniforms: Array, precision: Precision) -> Array:
    """Whether every probability is one, allowing for the rounding that the smallest earlier pivot magnified."""
    pivots = jnp.abs(probabilities - ~accepted(probabilities, uniforms))
    smallest_before = lax.cummin(jnp.concatenate([jnp.ones(1, pivots.dtype), pivots[:-1]]))
    distance = jnp.abs(probabilities - jnp.clip(jnp.real(probabilities), 0, 1))
    return jnp.all(distance * smallest_before <= precision.slack(pivots.dtype, len(pivots)))


def sweep(K: Array, uniforms: Array) -> tuple[Array, Array]:
    """The probability of each item at its turn, and the inverse of K less 1 for each rejected item."""
    size = len(K)
    if size <= SCALAR_BLOCK:
        return _sweep_items(K, uniforms)
    width = max(-(-size // BLOCK_SPLIT), SCALAR_BLOCK)
    K, uniforms = _pad(K, uniforms, width)
    positions = jnp.arange(len(K))

    def sweep_block(A: Array, start: Array) -> tuple[Array, Array]:
        rows, columns = lax.dynamic_slice_in_dim(A, start, width), lax.dynamic_slice_in_dim(A, start, width, 1)
        probabilities, inverse = sweep(
            lax.dynamic_slice_in_dim(rows, start, width, 1), lax.dynamic_slice_in_dim(uniforms, start, width)
        )
        inside = (positions >= start) & (positions < start + width)
        selector = (positions[None, :] == start + jnp.arange(width)[:, None]).astype(A.dtype)
        update = jnp.where(inside[:, None], -selector.T, columns) @ (
            inverse @ jnp.where(inside[None, :], selector, rows)
        )
        return jnp.where(inside[:, None] | inside[None, :], 0, A) - update, probabilities

    inverse, probabilities = loops.scan(sweep_block, K, jnp.arange(0, len(K), width))
    return probabilities.ravel()[:size], inverse[:size, :size]


def _sweep_items(K: Array, uniforms: Array) -> tuple[Array, Array]:
    positions = jnp.arange(len(K))

    def sweep_item(A: Array, turn: tuple[Array, Array]) -> tuple[Array, Array]:
        item, uniform = turn
        here = positions == item
        row, column = (lax.dynamic_index_in_dim(A, item, axis, False, allow_negative_indices=False) for axis in (0, 1))
        probability = lax.dynamic_index_in_dim(row, item, 0, False, allow_negative_indices=False)
        pivot = probability - ~accepted(probability, uniform)
        update = jnp.outer(jnp.where(here, -1, column), jnp.where(here, 1, row) / pivot)
        return jnp.where(here[:, None] | here[None, :], 0, A) - update, probability

    inverse, probabilities = loops.scan(sweep_item, K, (positions, uniforms))
    return probabilities, inverse


def eliminate(K: Array, uniforms: Array, hermitian: bool) -> Array:
    """The probability of each item at its turn, in the operations of one LU or Cholesky factorisation.

    The loops run over a grid of tiles with dynamic bounds, so compile time hardly grows with n.
    """
    size = len(K)
    if size <= TILED_ITEMS:
        return sweep(K, uniforms)[0]
    width = min(-(-size // (BLOCK_SPLIT * SCALAR_BLOCK)) * SCALAR_BLOCK, 512)
    K, uniforms = _pad(K, uniforms, width)
    count = len(K) // width

    def eliminate_tile(tiles: Array, turn: tuple[Array, Array]) -> tuple[Array, Array]:
        k, tile_uniforms = turn
        probabilities, inverse = sweep(tiles[k, k], tile_uniforms)

        def update_column(j: Array, tiles: Array) -> Array:
            solved = inverse @ (adjoint(tiles[j, k]) if hermitian else tiles[k, j])

            def update_tile(i: Array, tiles: Array) -> Array:
                return lax.dynamic_update_slice(tiles, (tiles[i, j] - tiles[i, k] @ solved)[None, None], (i, j, 0, 0))

            return loops.fori_loop(j if hermitian else k + 1, count, update_tile, tiles)

        return loops.fori_loop(k + 1, count, update_column, tiles), probabilities

    tiles = K.reshape(count, width, count, width).swapaxes(1, 2)
    return loops.scan(eliminate_tile, tiles, (jnp.arange(count), uniforms.reshape(count, width)))[1].ravel()[:size]


def eliminate_low_rank(factor: Array, core: Array, uniforms: Array) -> Array:
    """The same for factor @ core @ factorᴴ. Only the core changes, block by block: O(n r²)."""
    n, rank = factor.shape
    width = min(n, SCALAR_BLOCK * (1 + (rank > 32) + (rank > 128)))

    def eliminate_block(core: Array, start: Array) -> tuple[Array, Array]:
        items = start + jnp.arange(width)
        rows = factor.at[items].get(mode="fill", fill_value=0)
        left, right = rows @ core, core @ adjoint(rows)
        probabilities, inverse = sweep(rows @ right, uniforms.at[items].get(mode="fill", fill_value=1))
        return core - right @ (inverse @ left), probabilities

    return loops.scan(eliminate_block, core, jnp.arange(0, n, width))[1].ravel()[:n]


def _pad(K: Array, uniforms: Array, multiple: int) -> tuple[Array, Array]:
    """Append items of probability zero."""
    extra = -len(K) % multiple
    return jnp.pad(K, (0, extra)), jnp.pad(uniforms, (0, extra), constant_values=1)

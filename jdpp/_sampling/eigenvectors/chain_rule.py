"""The chain rule for projection DPPs (Tremblay et al., Extended L-ensembles, algorithm 1): O(n size²)."""

import functools
import math
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops
from jdpp._base.batching import max_over_batch
from jdpp._base.buckets import bucket
from jdpp._base.indexing import look_up, put
from jdpp._base.randomness import draw_uniforms
from jdpp._base.tracing import compiled
from jdpp._numerics.gram_schmidt import next_direction
from jdpp._numerics.linalg import abs_squared
from jdpp._sampling.eigenvectors.mixture import Diagonalized, residual_floor

# Under `vmap`, a product with a row up to this long is faster elementwise than as a batch of matrix products.
SHORT_ROW = 16


class ChainRule(Diagonalized):
    """Draws each item in proportion to what the earlier ones leave of its row."""

    # One eigenvector a row, padded with zeros to a whole number of blocks of about √n items.
    _vectors: Array

    method = "spectral"

    @classmethod
    def _from_vectors(cls, shared: dict[str, Any], vectors: Array) -> Self:
        return cls(**shared, _vectors=_pad_and_transpose(vectors))

    @property
    def entries_per_draw(self) -> int:
        # Counted sixteenfold: every step passes over all of them, so they should stay in the nearest cache.
        return 16 * self.n * self._usual_width

    def _project(self, key: Array, columns: Array, count: Array) -> tuple[Array, Array]:
        width = len(columns)
        vectors, is_chosen = self._vectors, jnp.arange(width) < count
        if width < len(vectors):
            vectors = look_up(vectors, columns)
        else:
            # Left in their places, they are the same for all draws of a batch, whose steps become matrix products.
            is_chosen = jnp.any(is_chosen[:, None] & (columns[:, None] == jnp.arange(len(vectors))[None, :]), axis=0)
        leverage = _combination(is_chosen.astype(jnp.finfo(vectors.dtype).dtype), abs_squared(vectors))
        floor = residual_floor(leverage.dtype, width) * leverage
        uniforms = draw_uniforms(key, 2 * width, leverage.dtype)

        def pick(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            step, residual, basis, items = state
            weights = residual.reshape(-1, _block_length(self.n))
            # Two levels, because one float32 uniform cannot tell a million items apart.
            block = _categorical(jnp.sum(weights, axis=1), look_up(uniforms, 2 * step))
            item = block * weights.shape[1] + _categorical(look_up(weights, block), look_up(uniforms, 2 * step + 1))
            row = lax.dynamic_index_in_dim(vectors, item, 1, False, allow_negative_indices=False)
            direction = next_direction(basis, jnp.where(is_chosen, row, 0), elementwise=len(row) <= SHORT_ROW)
            residual -= abs_squared(_combination(jnp.conj(direction), vectors))
            residual = jnp.where((residual > floor) & (lax.iota(jnp.int32, len(residual)) != item), residual, 0)
            return step + 1, residual, put(basis, step, direction), put(items, step, item)

        state = leverage, jnp.zeros((width, len(vectors)), vectors.dtype), jnp.zeros(width, jnp.int32)
        steps = max_over_batch(count)
        items = loops.at_most(width, lambda state: state[0] < steps, pick, (jnp.zeros_like(steps), *state))[3]
        return jnp.where(jnp.arange(width) < count, items, self.n), jnp.array(True)


def _combination(weights: Array, rows: Array) -> Array:
    """weights @ rows. A short sum, written out, fuses with what uses it."""
    if len(rows) > SHORT_ROW:
        return weights @ rows
    return functools.reduce(jnp.add, (weights[place] * rows[place] for place in range(len(rows))))


def _block_length(n: int) -> int:
    """About √n, and the same within a bucket, so that padding does not change a draw."""
    return math.isqrt(bucket(n) * 4 // 5)


@compiled()
def _pad_and_transpose(vectors: Array) -> Array:
    return jnp.pad(vectors.T, ((0, 0), (0, -len(vectors) % _block_length(len(vectors)))))


def _categorical(weights: Array, uniform: Array) -> Array:
    """An index with probability in proportion to `weights`; never one of weight zero."""
    positions = jnp.arange(len(weights), dtype=jnp.int32)
    if len(weights) <= 32:
        running = jnp.sum(jnp.where(positions[:, None] <= positions[None, :], weights[:, None], 0), axis=0)
    else:
        running = jnp.cumsum(weights)
    running = jnp.where(weights > 0, running, -1)
    return jnp.min(jnp.where(running >= uniform * jnp.max(running), positions, len(weights) - 1))

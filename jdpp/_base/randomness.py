"""Vectors of uniforms. XLA unrolls a short vector of random bits under `vmap`, which takes it seconds, so none is."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jdpp._base import tolerances


def draw_uniforms(key: Array, count: int, dtype: DTypeLike) -> Array:
    """JAX's own, in [0, 1)."""
    return jax.random.uniform(key, (max(count, 16),), dtype)[:count]


def fine_uniforms(key: Array, count: int, dtype: DTypeLike) -> Array:
    """In (0, 1), and finely spaced near 0. They come from 32-bit words, so float64 ones lower while x64 is off."""
    high, low = jax.random.bits(key, (2 * max(count, 32),), jnp.uint32).astype(dtype).reshape(-1, 2)[:count].T
    return jnp.minimum((high + (low + 0.5) / 2.0**32) / 2.0**32, 1 - tolerances.epsilon(dtype) / 2)

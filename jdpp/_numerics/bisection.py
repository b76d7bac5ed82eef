"""Binary search in a table that is read entry by entry."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jdpp._base import loops


def first_at_least(ascending: Callable[[Array], Array], length: int, targets: Array) -> Array:
    """For each target, the first position whose entry reaches it, or else the last."""
    levels, first = (length - 1).bit_length(), jnp.zeros(targets.shape, jnp.int32)

    def halve(level: Array, low: Array) -> Array:
        stride = jnp.right_shift(1 << levels >> 1, level).astype(jnp.int32)
        return jnp.where(ascending(jnp.minimum(low + stride - 1, length - 1)) < targets, low + stride, low)

    # Unrolled, the whole search is one kernel of an accelerator.
    search = functools.partial(loops.fori_loop, 0, levels, halve)
    return jnp.minimum(loops.by_platform(first, cpu=search, default=functools.partial(search, unroll=True)), length - 1)

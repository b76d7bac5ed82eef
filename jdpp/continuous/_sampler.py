"""What `prepare` returns."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops, tuning
from jdpp._base.batching import map_in_chunks
from jdpp._base.errors import Status
from jdpp._base.pytree import Pytree, static
from jdpp.continuous._pattern import Pattern
from jdpp.continuous._windows.window import Window


class Sampler(Pytree, ABC):
    """A model made ready for repeated draws in one window. `prepare` returns it and `sample` takes it."""

    window: Window
    max_tries: Array  # zero for as many as a draw can need
    max_size: int = static()
    # The most points of a draw before any are dropped.
    _capacity: int = static()

    @abstractmethod
    def _draws(self, key: Array, shape: tuple[int, ...]) -> Pattern:
        """Independent draws, with their failures marked."""

    def _pattern(self, points: Array, keep: Array, status: Array) -> Pattern:
        """The points that are kept, padded to `max_size`."""
        size = jnp.count_nonzero(keep).astype(jnp.int32)
        status = jnp.where((status == Status.OK) & (size > self.max_size), Status.OVERFLOW, status)
        size = jnp.where(status == Status.OK, size, 0)
        rows = points[jnp.flatnonzero(keep, size=self.max_size)]
        rows = jnp.where(jnp.arange(self.max_size)[:, None] < size, rows, 0)
        return Pattern(rows, size, status.astype(jnp.int32))


def in_batch(draw: Callable[[Array], Pattern], key: Array, shape: tuple[int, ...], entries: int) -> Pattern:
    """Draws whose largest array has this many `entries` each."""
    if not shape:
        return draw(key)
    # On a CPU, batched draws wait for the slowest, and one keeps a core busy.
    draws = loops.by_platform(
        jax.random.split(key, math.prod(shape)),
        cpu=lambda keys: lax.map(draw, keys),
        default=lambda keys: map_in_chunks(draw, keys, max(4 * tuning.ACCELERATOR_ENTRIES // entries, 1)),
    )
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), draws)

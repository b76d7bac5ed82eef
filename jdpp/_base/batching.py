"""Loops and branches that serve all elements of a `vmap` batch at once."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jdpp._base import loops

T = TypeVar("T")


@custom_vmap
def _largest_in_batch(value: Array) -> Array:
    return value


@_largest_in_batch.def_vmap
def _(axis_size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return _largest_in_batch(jnp.max(value, axis=0, initial=0) if batched[0] else value), False


def max_over_batch(value: Array) -> Array:
    """The largest of a non-negative integer over all elements of a `vmap` batch, unbatched."""
    return _largest_in_batch(lax.stop_gradient(value))


def any_in_batch(flag: Array) -> Array:
    """Whether `flag` holds for some element of a `vmap` batch, as an unbatched value.

    As the predicate of `lax.cond` it keeps the branch a branch, and as that of `lax.while_loop` it saves
    a copy of the state per step. Every element then runs the body, which must leave finished ones alone.
    """
    return max_over_batch(flag.astype(jnp.int32)) > 0


def map_in_chunks(function: Callable[[Any], T], batch: Any, chunk: int) -> T:
    """`vmap` over the leading axis, `chunk` elements at a time, compiling `function` once."""
    return apply_in_chunks(jax.vmap(function), batch, chunk)


def apply_in_chunks(function: Callable[[Any], T], batch: Any, chunk: int) -> T:
    """Apply a function of a whole batch to at most `chunk` rows at a time."""
    count = len(jax.tree.leaves(batch)[0])
    if count <= chunk:
        return function(batch)
    steps = -(-count // chunk)
    chunk = -(-count // steps)
    traced_once = jax.jit(lambda rows: function(rows))

    def rows_of(x: Array, start: Array | int) -> Array:
        if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
            # As bits, or the checker of key reuse would take every chunk for all the keys.
            return jax.random.wrap_key_data(rows_of(jax.random.key_data(x), start), impl=jax.random.key_impl(x))
        return lax.dynamic_slice_in_dim(x, start, chunk)

    def rows_from(start: Array | int) -> Any:
        return jax.tree.map(lambda x: rows_of(x, start), batch)

    def step(index: Array, results: T) -> T:
        # The last chunk overlaps the one before it, which spares a padded copy of input and output.
        start = jnp.minimum(index * chunk, count - chunk)
        part = traced_once(rows_from(start))
        return jax.tree.map(lambda x, y: lax.dynamic_update_slice_in_dim(x, y, start, 0), results, part)

    blank = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), traced_once.eval_shape(rows_from(0)))
    return loops.fori_loop(0, steps, step, blank)


def at_width(needed: Array, widths: Sequence[int], function: Callable[[int], T]) -> T:
    """`function(width)` for the first of the ascending `widths` that covers `needed` for the whole batch.

    Padded arrays are as wide as the worst case; this lets the work follow the case at hand.
    """
    if len(widths) == 1:
        return function(widths[0])
    choice = jnp.sum(max_over_batch(needed) > jnp.array(widths[:-1], jnp.int32))
    # Without checkpoints, reverse mode would reserve the residuals of the widest branch too.
    return loops.switch(choice, [jax.checkpoint(functools.partial(function, width)) for width in widths])


def width_ladder(capacity: int, first: int = 16) -> tuple[int, ...]:
    """Widths for `at_width` that grow fourfold up to `capacity`."""
    return (first, *width_ladder(capacity, 4 * first)) if 2 * first < capacity else (capacity,)


def axes_of(batched: Any) -> Any:
    """The `in_axes` that the flags of a `custom_vmap` rule stand for."""
    return jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))


def while_any(unfinished: Callable[[T], Array], step: Callable[[T], T], first: T) -> T:
    """A `while_loop` whose test is unbatched, as `checkify` around a `vmap` needs. Finished elements stay put."""

    def guarded(state: T) -> T:
        return jax.tree.map(functools.partial(jnp.where, unfinished(state)), step(state), state)

    return loops.while_loop(lambda state: any_in_batch(unfinished(state)), guarded, first)

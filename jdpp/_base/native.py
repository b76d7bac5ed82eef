"""Compiling a small computation for the CPU as one routine, with its loops inside.

XLA otherwise makes a kernel of every few operations. Each takes about 15 ms to compile, and longer to launch than
small arrays take to compute.
"""

import functools
import os
import re
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jdpp._base import attempt, loops, meshes
from jdpp._base.native_mark import TESTED_VERSIONS, mark
from jdpp._base.tracing import precise

T = TypeVar("T")


def is_available(*arguments: Any) -> bool:
    """Whether a routine on these arguments can expect to be joined."""
    return (
        jaxlib.__version__ in TESTED_VERSIONS
        and jax.default_backend() == "cpu"
        and os.environ.get("JDPP_ROUTINES") != "0"
        and not re.search("ynn|xnn|onednn", os.environ.get("XLA_FLAGS", ""))
        and jax.sharding.get_abstract_mesh().empty
        and all(meshes.devices_behind(leaf) == 1 for leaf in jax.tree.leaves(arguments))
    )


def joined(function: Callable[..., T]) -> Callable[..., T]:
    """`function` of arrays that carry no derivative, as one routine wherever it is still small after any `vmap`."""

    @jax.jit
    def one_routine(*arguments: Any) -> tuple[T, Any]:
        return function(*arguments), lax.optimization_barrier(arguments)

    def marked(*arguments: Any) -> T:
        if attempt.current().native or not is_available(arguments):
            return function(*arguments)
        leaves, structure = jax.tree.flatten(one_routine(*lax.optimization_barrier(arguments)))
        return jax.tree.unflatten(structure, mark.bind(*leaves))[0]

    return marked


def routine(function: Callable[..., T]) -> Callable[..., T]:
    """`joined`, for a function that branches and loops. On a CPU a `vmap` of it is a loop inside the routine."""
    function = precise(function)

    def alone(*arguments: Any) -> T:
        with attempt.changed(on_cpu=True, native=True):
            return function(*arguments)

    single = custom_vmap(joined(alone))

    @single.def_vmap
    def _(axis_size: int, batched: list[Any], *arguments: Any) -> tuple[T, T]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        in_turn = routine(functools.partial(_in_turn, function, tuple(batched)))
        together = jax.vmap(function, axes, axis_size=axis_size)
        is_looped = any(jax.tree.leaves(batched)) and is_available(arguments)
        results = loops.by_platform(*arguments, cpu=in_turn, default=together) if is_looped else together(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    def dispatch(*arguments: Any) -> T:
        return (function if attempt.current().native or not is_available(arguments) else single)(*arguments)

    return dispatch


def map_rows(function: Callable[[Any], T], rows: Any) -> T:
    """`vmap`, or inside a routine a loop, since a product of matrices would go to a library."""
    return lax.map(function, rows) if attempt.current().native else jax.vmap(function)(rows)


def total(array: Array, axis: int) -> Array:
    """The sums of a matrix. Inside a routine they are a product with ones, which XLA keeps to itself for longer."""
    if not attempt.current().native:
        return jnp.sum(array, axis=axis)
    return jnp.tensordot(array, jnp.ones(array.shape[axis], array.dtype), (axis, 0))


def _in_turn(function: Callable[..., T], batched: Any, *arguments: Any) -> T:
    def lane(own: Any) -> T:
        return function(*jax.tree.map(lambda flag, x, shared: x if flag else shared, batched, own, arguments))

    return lax.map(lane, jax.tree.map(lambda flag, x: x if flag else None, batched, arguments))

"""Derivatives of results that have failed: never finite, and harmless once the caller masks them out."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jdpp._base import meshes
from jdpp._base.tracing import compiled

T = TypeVar("T")


def with_failures_contained(function: Callable[..., T], may_close_over: bool) -> Callable[..., T]:
    """`function`, in whose gradient a result of NaN or -inf gives NaN if it is used, and nothing if it is not.

    Left alone, reverse mode multiplies the zero cotangent of an unused result by the NaN inside it. If
    `may_close_over`, the arguments hold a function that may close over tracers.
    """

    def contained(*arguments: Any, **options: Any) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        places = [place for place, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]
        # The program keeps its rule, which must therefore hold no tracer.
        tracers, leaves = [leaves[place] for place in places], _merged(leaves, places, [None] * len(places))
        # Under `shard_map`, a tangent that a device masks differs between devices, and so must its primal.
        with meshes.varying_like(tracers, alone=True):
            tracers = meshes.varied(tracers)

        def of_tracers(*tracers: Array) -> T:
            return function(*jax.tree.unflatten(structure, _merged(leaves, places, tracers)), **options)

        converted, hidden = jax.closure_convert(of_tracers, *tracers) if may_close_over else (of_tracers, [])
        wrapped: Any = jax.custom_jvp(converted)
        wrapped.defjvp(functools.partial(_rule, converted), symbolic_zeros=True)
        return wrapped(*tracers, *hidden)

    return contained


def _merged(values: Any, places: list[int], new: Any) -> list[Any]:
    changes = dict(zip(places, new, strict=True))
    return [changes.get(place, value) for place, value in enumerate(values)]


def _rule(function: Callable[..., T], primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[T, T]:
    places = [place for place, x in enumerate(tangents) if type(x) is not SymbolicZero and _is_inexact(x)]
    moving = [tangents[place] for place in places]
    result, linear = jax.linearize(lambda *xs: function(*_merged(primals, places, xs)), *(primals[p] for p in places))
    leaves, structure = jax.tree.flatten(result)
    real = [place for place, leaf in enumerate(leaves) if _is_inexact(leaf)]
    values = [leaves[place] for place in real]
    # In a process, -inf is a number like any other.
    is_dead, failed = _failures(values, with_zeros=isinstance(result, jax.Array))
    slopes = jax.tree.leaves(linear(*(jnp.where(is_dead, 0, tangent) for tangent in moving)))
    marked = _marked(values, failed, [slopes[place] for place in real], moving)
    return result, jax.tree.unflatten(structure, _merged(slopes, real, marked))


def _is_inexact(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.inexact)


@compiled("with_zeros")
def _failures(values: list[Array], with_zeros: bool) -> tuple[Array, list[Array]]:
    """Whether the call failed as a whole, and the entries that did."""
    failed = [jnp.isnan(value) | ((value == -jnp.inf) & with_zeros) for value in values]
    is_dead = jnp.any(jnp.array([jnp.all(flags) for flags in failed if flags.size], bool))
    return is_dead, [flags | is_dead for flags in failed]


@compiled()
def _marked(values: list[Array], failed: list[Array], slopes: list[Array], tangents: list[Array]) -> list[Array]:
    """`slopes`, where each failed entry depends on all the `tangents` by a factor of NaN that a zero cancels."""
    total = sum(jnp.sum(jnp.real(tangent)) for tangent in tangents)

    def mark(value: Array, is_failed: Array, slope: Array) -> Array:
        is_nan = jnp.isnan(value)
        # A solve is the public way to give a linear map a transpose of its own. Forward, exp(-inf) keeps its slope.
        poison = lax.custom_linear_solve(
            lambda x: x,
            jnp.where(is_failed, total, 0).astype(value.dtype),
            lambda _, x: jnp.where(is_nan, jnp.nan, jnp.zeros_like(x)),
            lambda _, x: jnp.where(x != 0, jnp.nan, jnp.zeros_like(x)),
        )
        return jnp.where(is_failed, poison, slope)

    return list(map(mark, values, failed, slopes))

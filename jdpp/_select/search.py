"""The greedy order under a similarity, merits and a ridge."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jdpp._base import loops, tolerances, tuning
from jdpp._base.checks import all_hold
from jdpp._base.lanes import map_in_chunks
from jdpp._base.tracing import compiled, precise
from jdpp._greedy.blocked import blocked_search, search
from jdpp._greedy.progress import Report
from jdpp._greedy.window import windowed_search
from jdpp._matrices import Gram, Matrix, validity
from jdpp._matrices.matrix import take_rows
from jdpp._matrices.pivoted import Objective, Path
from jdpp._select.cosine import Cosine

# Features whose lengths are still to be found, their cosines, or points and a kernel.
Source = Array | Cosine | Gram


def similarity_of(source: Source, allowed: Array) -> Matrix:
    """The rows that are not allowed may hold anything. Those of a `Gram` come to repeat an allowed one."""
    if isinstance(source, Gram):
        items = jnp.where(allowed, jnp.arange(source.n), jnp.argmax(allowed))
        return source.rearranged("points", lambda points: take_rows(points, items))
    return source if isinstance(source, Cosine) else Cosine.of(source, allowed)


def residual_floor(xp: Any, diagonal: Any, ridge: Any, size: int) -> Any:
    """The ridge, below which no residual falls. It is at least the rounding noise, or past the rank that would grow."""
    limits = np.finfo(diagonal.dtype)
    # Errors of √size units in each of size² entries have a norm of about `size` units.
    return xp.maximum(diagonal * (max(size, tolerances.FEWEST_RIDGE_UNITS) * limits.eps), ridge + limits.tiny**0.5)


@compiled("size", "window", "is_flat")
def greedy_items(
    source: Source, merit: Array, settings: Array, report: Report | None, size: int, window: int | None, is_flat: bool
) -> Array:
    """`size` items padded with n, and all n for an invalid source. `settings` holds the diversity and the ridge."""
    source, merit, settings = lax.stop_gradient((source, merit, settings))
    of_one = functools.partial(
        _items, size=size, window=window, report=report, route=functools.partial(search, is_flat=is_flat)
    )
    # A kernel may close over a mapped value, and a loop over queries would undo a sharding of them.
    if isinstance(source, Gram) or report is not None or jax.device_count() > 1:
        return of_one(source, merit, settings)

    chunk = max(tuning.ENTRIES_IN_CACHE // max(jax.tree.leaves(source)[0].size, 1), 1)
    is_few = not is_flat and size * tuning.ITEMS_PER_BATCHED_PICK <= len(merit)

    def of_batch(axis_size: int, batched: list[Any], *arguments: Any) -> tuple[Array, bool]:
        flags, (leaves, structure) = jax.tree.leaves(batched), jax.tree.flatten(arguments)
        lanes = [leaf if flag else None for leaf, flag in zip(leaves, flags, strict=True)]

        def of_lane(lane: list[Any], **options: Any) -> Array:
            own = [leaf if part is None else part for leaf, part in zip(leaves, lane, strict=True)]
            return of_one(*jax.tree.unflatten(structure, own), **options)

        def in_cache() -> Array:
            # Batched, the rounds of a blocked search share their fixed costs, so it pays on fewer items.
            return map_in_chunks(functools.partial(of_lane, route=blocked_search) if is_few else of_lane, lanes, chunk)

        return loops.by_platform(cpu=in_cache, default=lambda: jax.vmap(of_lane)(lanes)), True

    mappable = custom_vmap(precise(lambda *arguments: of_one(*arguments)))
    mappable.def_vmap(precise(of_batch))
    return mappable(source, merit, settings)


def _items(
    source: Source,
    merit: Array,
    settings: Array,
    size: int,
    window: int | None,
    report: Report | None,
    route: Callable[..., Path],
) -> Array:
    similarity = similarity_of(source, merit > -np.inf)
    own = similarity.diagonal()
    diversity, ridge = settings.astype(own.dtype)
    floor = residual_floor(jnp, own, ridge, size)
    objective = Objective(merit.astype(own.dtype), floor, diversity)
    if window is None:
        path = route(similarity, own + floor, objective, size, size, report)
    else:
        path = windowed_search(similarity, own + floor, objective, size, window - 1, report)
    if isinstance(source, Cosine):
        return path.items
    is_gram = isinstance(source, Gram)
    checks = (
        validity.pivoting_checks(similarity, path, "S", jnp.abs(own) + ridge)
        if is_gram
        else similarity.finite_checks("S")
    )
    return jnp.where(all_hold(checks), path.items, len(merit))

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
from jdpp._base.batching import any_in_batch, map_in_chunks
from jdpp._base.checks import all_hold
from jdpp._base.tracing import compiled, precise
from jdpp._greedy.blocked import blocked_search, search
from jdpp._greedy.progress import Report
from jdpp._greedy.window import windowed_search
from jdpp._matrices import Dense, Gram, validity
from jdpp._matrices.matrix import take_rows
from jdpp._matrices.pivoted import Guide, Objective, Path, eliminate
from jdpp._select.copies import CopiesLast, fingerprints, with_copies_last
from jdpp._select.cosine import Cosine
from jdpp._select.rules import Rules

# A search takes at least this many units of rounding as its ridge.
FEWEST_RIDGE_UNITS = 64
# Diagonal entries within this many units of rounding count as equal.
TIED_DIAGONAL_UNITS = 16
# In a batch, a list saves time from this many items a pick.
ITEMS_PER_BATCHED_PICK = 8

# Features whose lengths are still to be found, their cosines, or points and a kernel.
Source = Array | Cosine | Gram


def similarity_of(source: Source, merit: Array, settings: Array) -> tuple[Gram | Cosine, Array, Array]:
    """The similarity at unit scale, the diversity and the ridge. `settings` has the diversity and two ridges.

    The first ridge is in the kernel's units, and the second in those of its typical diagonal entry. Rows that are not
    allowed may hold anything; those of a `Gram` come to repeat an allowed one.
    """
    allowed, (diversity, absolute, relative) = merit > -np.inf, settings
    if not isinstance(source, Gram):
        return source if isinstance(source, Cosine) else Cosine.of(source, allowed), diversity, absolute + relative
    items = jnp.where(allowed, jnp.arange(source.n), jnp.argmax(allowed))
    gram = source.with_points(lambda points: take_rows(points, items))
    own = jnp.real(gram.diagonal())
    counts = allowed & (own > 0) & (own < np.inf)
    largest = jnp.max(own, where=counts, initial=0)
    # The geometric mean, which is exact for a constant diagonal.
    scale = jnp.where(largest > 0, largest * jnp.exp(jnp.mean(jnp.log(own / largest), where=counts)), 1)
    gram = gram._replace(weights=jnp.broadcast_to(1 / jnp.sqrt(scale), own.shape))
    return gram, diversity.astype(own.dtype), absolute.astype(own.dtype) / scale + relative.astype(own.dtype)


def rows_of(similarity: Gram | Cosine) -> Any:
    return similarity.features if isinstance(similarity, Cosine) else (similarity.points, similarity.low_bits)


def residual_floor(xp: Any, diagonal: Any, ridge: Any, size: int) -> Any:
    """The ridge, below which no residual falls. It is at least the rounding noise, or past the rank that would grow."""
    limits = tolerances.limits(diagonal.dtype)
    # Errors of √size units in each of size² entries have a norm of about `size` units.
    return xp.maximum(diagonal * (max(size, FEWEST_RIDGE_UNITS) * limits.eps), ridge + limits.tiny**0.5)


@compiled("size", "window", "is_flat")
def greedy_items(
    source: Source,
    merit: Array,
    settings: Array,
    rules: Rules | None,
    report: Report | None,
    size: int,
    window: int | None,
    is_flat: bool,
) -> Array:
    """`size` items padded with n, and all n for an invalid source."""
    source, merit, settings, rules = lax.stop_gradient((source, merit, settings, rules))
    of_one = functools.partial(
        _items, size=size, window=window, report=report, route=functools.partial(search, is_flat=is_flat)
    )
    # A kernel may close over a mapped value, and a loop over queries would undo a sharding of them.
    if isinstance(source, Gram) or report is not None or jax.device_count() > 1:
        return of_one(source, merit, settings, rules)

    chunk = max(tuning.ENTRIES_IN_CACHE // max(jax.tree.leaves(source)[0].size, 1), 1)
    is_few = rules is None and not is_flat and size * ITEMS_PER_BATCHED_PICK <= len(merit)

    def of_batch(axis_size: int, batched: list[Any], *arguments: Any) -> tuple[Array, bool]:
        flags, (leaves, structure) = jax.tree.leaves(batched), jax.tree.flatten(arguments)
        elements = [leaf if flag else None for leaf, flag in zip(leaves, flags, strict=True)]

        def of_element(element: list[Any], **options: Any) -> Array:
            own = [leaf if part is None else part for leaf, part in zip(leaves, element, strict=True)]
            return of_one(*jax.tree.unflatten(structure, own), **options)

        def in_cache() -> Array:
            # Batched, the rounds of a blocked search share their fixed costs, so it pays on fewer items.
            return map_in_chunks(
                functools.partial(of_element, route=blocked_search) if is_few else of_element, elements, chunk
            )

        return loops.by_platform(cpu=in_cache, default=lambda: jax.vmap(of_element)(elements)), True

    mappable = custom_vmap(precise(lambda *arguments: of_one(*arguments)))
    mappable.def_vmap(precise(of_batch))
    return mappable(source, merit, settings, rules)


def _items(
    source: Source,
    merit: Array,
    settings: Array,
    rules: Rules | None,
    size: int,
    window: int | None,
    report: Report | None,
    route: Callable[..., Path],
) -> Array:
    similarity, diversity, ridge = similarity_of(source, merit, settings)
    own, rows = similarity.diagonal(), rows_of(similarity)
    if isinstance(source, Gram):
        # The diagonal of computed cosines is 1 up to rounding, which should not choose the first pick.
        own = jnp.where(
            own > jnp.max(own) * (1 - TIED_DIAGONAL_UNITS * tolerances.epsilon(own.dtype)), jnp.max(own), own
        )
    floor, merit = residual_floor(jnp, own, ridge, size), merit.astype(own.dtype)

    def path_of(merit: Array, guide: Guide | None = None) -> Path:
        objective = Objective(merit, floor, diversity, guide)
        if window is None:
            return route(similarity, own + floor, objective, size, size, report)
        return windowed_search(similarity, own + floor, objective, size, window - 1, report)

    def attempt(state: tuple[Array, Array, Array, Path]) -> tuple[Array, Array, Array, Path]:
        """Most searches meet no copy, and are spared the pass over all rows that finds them."""
        is_first, _, merit, _ = state
        path = path_of(merit)
        prints, taken = fingerprints(jax.tree.map(lambda x: take_rows(x, path.items), rows)), path.items < len(merit)
        pairs = jnp.sum(jnp.all(prints[:, None] == prints[None, :], axis=2) & jnp.outer(taken, taken))
        has_copies = is_first & (diversity > 0) & (pairs > path.taken)
        deferred = loops.cond(
            any_in_batch(has_copies), lambda: with_copies_last(jnp, fingerprints(rows), merit), lambda: merit
        )
        return jnp.array(False), has_copies, jnp.where(has_copies, deferred, merit), path

    def retried() -> Path:
        start = jnp.array(True), jnp.array(True), merit, Path.empty(own, size)
        return loops.while_loop(lambda state: any_in_batch(state[1]), attempt, start)[3]

    def guided() -> Path:
        return path_of(merit, CopiesLast.of(fingerprints(rows), merit, diversity > 0))

    if rules is None:
        # A guide would keep a CPU from searching in blocks.
        path = loops.by_platform(cpu=retried, default=guided)
    else:
        path = path_of(merit, rules.started(jnp, merit, own, fingerprints(rows), diversity))
    if isinstance(source, Cosine):
        return path.items
    is_gram = isinstance(source, Gram)
    checks = (
        validity.pivoting_checks(similarity, path, "S", jnp.abs(own) + ridge)
        if is_gram
        else similarity.finite_checks("S")
    )
    return jnp.where(all_hold(checks), path.items, len(merit))


@compiled()
def novelties(source: Source, merit: Array, settings: Array, items: Array) -> Array:
    """The share of each item's own similarity that those before it leave, and 0 for padding."""
    similarity, _, ridge = lax.stop_gradient(similarity_of(source, merit, settings))
    block, size, taken = Dense(similarity.block(items, items)), len(items), items < len(merit)
    own = block.diagonal()
    floor, in_order = (
        residual_floor(jnp, own, ridge, size),
        jnp.where(taken, -jnp.arange(size, dtype=own.dtype), -np.inf),
    )
    pivots = eliminate(block, own + floor, Objective(in_order, floor, jnp.zeros_like(ridge)), size, size).path.pivots
    return jnp.where(taken & (own > 0), jnp.clip((pivots - floor) / own, 0, 1), 0)

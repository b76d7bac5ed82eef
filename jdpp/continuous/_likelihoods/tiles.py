"""The likelihood of a stationary or a thinned model, from the likelihoods of overlapping tiles.

A DPP seen through a part of its window is a DPP. The enclosure is cut into cells. Along each axis a tile spans two
neighbouring cells, or with the opposite sign one inner cell, so the sum counts every interaction of neighbours once
(Kikuchi's expansion). All tiles lie on tori of one size, so that their errors along the cuts cancel too.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdpp._base import loops, tuning
from jdpp._base.batching import any_in_batch, map_in_chunks
from jdpp._numerics import linalg
from jdpp.continuous._bases.radial import lengths
from jdpp.continuous._isotropic import IsotropicModel
from jdpp.continuous._likelihoods.expansion import Expansion, Spectrum, likelihood_kernel
from jdpp.continuous._likelihoods.measures import DenseMeasure, Measure, Tile, Waves, cells_of, lowest_waves
from jdpp.continuous._likelihoods.plan import FADE_CYCLES, FADED_DENSITY, Plan
from jdpp.continuous._model import resolved_log_minor
from jdpp.continuous._pattern import Pattern
from jdpp.continuous._windows.window import Enclosure, grid, scattered_units

# Places in a tile that stand for its empty space, when the interactions that tiles leave out are estimated.
PROBES = 8
# Those interactions have either sign, and their sum is within this share of their absolute values.
LEAK_SHARE = 1.0
# Loops over tiles are nested, with this many steps each, so that the steps that are not needed cost little.
LOOP_STEPS = 16
# A polygon fills a tile, or misses it, if its area there is within this share of that.
WHOLE_TILE = 2e-6


class Likelihoods(NamedTuple):
    """For each pattern its log-density, or +inf where its type cannot tell, and a bound on what the tiles leave out."""

    values: Array
    leaks: Array


def spectrum_on(model: IsotropicModel, measure: Measure, plan: Plan) -> Spectrum:
    """The model on the plan's torus."""
    waves, dim = lowest_waves(plan.frequencies, model.dim), model.dim
    frequencies = np.linalg.norm(waves.floors + 0.5, axis=1).astype(plan.period.dtype) / plan.period
    spectrum = Spectrum.of(model, frequencies, 2**dim, waves.radius / plan.period, plan.period**dim)
    if model.has_edge:
        widest = lax.stop_gradient(jnp.max(2 * measure.window.enclosure.sides / plan.counts))
        spectrum = spectrum._replace(density=_faded(model, waves, plan.period, widest, spectrum.density))
    return spectrum._replace(density=measure.by_block(spectrum.density), counted=measure.by_block(spectrum.counted))


def _faded(model: IsotropicModel, waves: Waves, period: Array, widest: Array, density: Array) -> Array:
    """The coefficients of the kernel faded out beyond the tile, if the torus has room for that and resolves it.

    They give the kernel itself within the tile, where those of φ add its images.
    """
    fade, count = jnp.maximum(period - 2 * widest, period * 1e-6), waves.reach + 3
    units = (np.arange(count) + 0.5) / count
    weights = jax.scipy.special.erfc(4 * (units.astype(period.dtype) * period - widest) / fade - 2) * period / count
    factor = weights[:, None] * np.cos(2 * np.pi * np.outer(units, np.arange(count // 2) + 0.5)).astype(period.dtype)
    table = model.profile(np.linalg.norm(grid([units] * model.dim), axis=1).astype(period.dtype) * period)
    table = table.reshape([count] * model.dim)
    for _ in range(model.dim):
        table = jnp.tensordot(table, factor, (0, 0))
    is_resolved = model.spectrum(jnp.maximum(waves.radius / period - FADE_CYCLES / fade, 0)) < 10 * FADED_DENSITY
    return jnp.where(is_resolved, table[tuple(waves.floors.T)], density)


def whole_kernel(
    model: IsotropicModel, measure: Measure, plan: Plan, x: Array, y: Array, kept: tuple[Array, Array] | None = None
) -> Array:
    """L(x, y) / √(p(x) p(y)) for a plan of one tile."""
    enclosure, waves = measure.window.enclosure, lowest_waves(plan.frequencies, model.dim)
    tile, spectrum = Tile(0 * plan.counts, plan.counts, plan.counts, enclosure.sides), spectrum_on(model, measure, plan)
    left, right = (measure.basis(waves, enclosure.offsets(points) / plan.period) for points in (x, y))
    shares = None if kept is None else jnp.outer(spectrum.share_at(kept[0]), spectrum.share_at(kept[1]))
    expansion = Expansion.of(spectrum.density, measure.overlaps(waves, plan.period, tile))
    return model._intensity * likelihood_kernel(
        spectrum, expansion, lengths(x[:, None] - y[None]), (left, right), shares
    )


def log_likelihoods(
    model: IsotropicModel, measure: Measure, plan: Plan, patterns: Pattern, log_kept: Array | None = None
) -> Likelihoods:
    """Of a flat batch of patterns, given log p at its points if the measure is thinned."""
    enclosure, dim, dtype = measure.window.enclosure, model.dim, plan.period.dtype
    waves, spectrum = lowest_waves(plan.frequencies, dim), spectrum_on(model, measure, plan)
    is_tiled, mask = plan.steps > 1, patterns.mask
    log_kept = None if log_kept is None else jnp.where(mask, log_kept, 0)
    listing = _Listing.of(patterns, None if log_kept is None else jnp.exp(log_kept), enclosure, plan)

    def expand(tile: Tile) -> Expansion:
        return Expansion.of(spectrum.density, measure.overlaps(waves, plan.period, tile))

    def of_tile(tile: Tile, shared: Expansion | None) -> Array:
        mass: Any = lax.stop_gradient(measure.mass(tile)) if is_tiled else None
        if shared is None or not isinstance(measure, DenseMeasure):
            expansion = expand(tile) if shared is None else shared
        else:
            is_cut = any_in_batch(mass < (1 - WHOLE_TILE) * jnp.prod(tile.sides))
            expansion = loops.cond(is_cut, lambda: expand(tile), lambda: shared)

        def of_pattern(listing: _Listing) -> Array:
            points, kept, is_used, is_whole = listing.within(tile, plan.capacity)
            units = (enclosure.offsets(points) - tile.centre[None]) / plan.period
            if is_tiled:
                probes = (scattered_units(PROBES, dim).astype(dtype) - 0.5) * tile.sides[None]
                points = jnp.concatenate([points, enclosure.points(probes + tile.centre[None])])
                units = jnp.concatenate([units, probes / plan.period])
                kept = None if kept is None else jnp.pad(kept, (0, PROBES))
            basis, shares = measure.basis(waves, units), None if kept is None else spectrum.share_at(kept)
            shares = None if shares is None else jnp.outer(shares, shares)
            distances = lengths(points[:, None] - points[None])
            kernel = linalg.hermitian_part(likelihood_kernel(spectrum, expansion, distances, (basis, basis), shares))
            minor = resolved_log_minor(kernel[: len(is_used), : len(is_used)], is_used)
            leak = jnp.zeros((), dtype)
            if mass is not None:
                leak = _leak(*lax.stop_gradient((kernel, is_used, units * plan.period, mass * model._intensity, tile)))
            is_finite = jnp.abs(minor) != jnp.inf
            value = jnp.where(is_finite, minor, 0) - jnp.sum(expansion.excess)
            sign = jnp.prod(2 * tile.lengths - 3).astype(dtype)
            return jnp.stack([sign * value, jnp.where(is_whole, leak * is_finite, jnp.inf), (~is_finite).astype(dtype)])

        chunk = max(tuning.ENTRIES_AT_ONCE // (plan.frequencies * max(plan.capacity, 1)), 1)
        if len(patterns) == 1:
            # The same, and quicker to compile.
            return of_pattern(jax.tree.map(lambda leaf: leaf[0], listing))[None]
        return map_in_chunks(jax.checkpoint(of_pattern) if len(patterns) > chunk else of_pattern, listing, chunk)

    blank = jnp.zeros((len(patterns), 3), dtype)
    shapes = np.array(list(itertools.product((2, 1), repeat=dim)), np.int32)

    def of_shape(shape: Array) -> Array:
        numbers, shared = jnp.maximum(plan.counts - 3 + shape, 1), None
        if plan.shares_systems:
            inner = Tile(2 - shape, shape, plan.counts, enclosure.sides)
            shared = Expansion.of(spectrum.density, measure.overlaps_if_whole(waves, plan.period, inner))

        def tile_at(index: Array) -> Tile:
            first = index // (jnp.prod(numbers) // jnp.cumprod(numbers)) % numbers + 2 - shape
            return Tile(first.astype(jnp.int32), shape, plan.counts, enclosure.sides)

        def is_needed(index: Array) -> Array:
            if not isinstance(measure, DenseMeasure):
                return jnp.array(True)
            tile = tile_at(index)
            has_points = jnp.any(jax.vmap(lambda one: one.runs(tile)[1])(listing) > 0)
            return has_points | (jnp.abs(measure.mass(tile)) > WHOLE_TILE * jnp.prod(tile.sides))

        return _sum_below(
            jnp.prod(numbers), plan.steps, is_needed, lambda index: of_tile(tile_at(index), shared), blank
        )

    if is_tiled:
        occurs = jnp.all(plan.counts[None] + shapes > 3, axis=1)
        terms = _sum_below(
            len(shapes), len(shapes), lambda i: occurs[i], lambda i: of_shape(jnp.asarray(shapes)[i]), blank
        )
    else:
        terms = of_tile(Tile(0 * plan.counts, plan.counts, plan.counts, enclosure.sides), None)
    values, leaks, unresolved = terms.T
    values += patterns.size.astype(dtype) * jnp.log(model._intensity)
    values -= measure.integral(lambda kept: model._intensity * kept + spectrum.rate_at(kept))
    values += 0 if log_kept is None else jnp.sum(log_kept, axis=1)
    is_covered = jnp.prod(plan.counts - 1) <= plan.steps
    values = jnp.where(unresolved > 0, jnp.inf, values)
    return Likelihoods(values, lax.stop_gradient(jnp.where(is_covered, leaks, jnp.inf)))


class _Listing(NamedTuple):
    """The points of a pattern in the order of their cells, with p at each. Padding comes last."""

    points: Array
    kept: Array | None
    cells: Array
    size: Array

    @classmethod
    def of(cls, patterns: Pattern, kept: Array | None, enclosure: Enclosure, plan: Plan) -> "_Listing":
        def of_one(pattern: Pattern, kept: Array | None) -> _Listing:
            points = jnp.where(pattern.mask[:, None], pattern.points, enclosure.centre[None])
            if plan.steps == 1:
                return cls(points, kept, jnp.zeros(0, jnp.int32), pattern.size)
            places = cells_of(enclosure.offsets(points), enclosure.sides[None], plan.counts[None])
            cells = jnp.where(pattern.mask, _numbered(places, plan.counts), np.iinfo(np.int32).max)
            cells, order = lax.sort_key_val(cells, jnp.arange(len(cells), dtype=jnp.int32))
            return cls(points[order], None if kept is None else kept[order], cells, pattern.size)

        if not patterns.points.shape[1]:
            patterns = patterns._replace(points=jnp.pad(patterns.points, [(0, 0), (0, 1), (0, 0)]))
            kept = None if kept is None else jnp.pad(kept, [(0, 0), (0, 1)])
        return jax.vmap(of_one)(patterns, kept)

    def runs(self, tile: Tile) -> tuple[Array, Array]:
        """Where the points of each of the tile's cells begin, and how many they are."""
        corners = np.array(list(itertools.product((0, 1), repeat=len(tile.first))), np.int32)
        cells = _numbered(tile.first[None] + corners, tile.counts)
        starts, ends = jnp.searchsorted(self.cells, jnp.stack([cells, cells + 1]))
        return starts, jnp.where(jnp.all(corners < tile.lengths[None], axis=1), ends - starts, 0)

    def within(self, tile: Tile, capacity: int) -> tuple[Array, Array | None, Array, Array]:
        """The tile's points and p at them, which of those slots are used, and whether all points have one."""
        slots = jnp.arange(capacity, dtype=jnp.int32)
        places, size = slots, self.size
        if len(self.cells):
            starts, sizes = self.runs(tile)
            ends = jnp.cumsum(sizes)
            run = jnp.sum(slots[:, None] >= ends[None, :-1], axis=1)
            places, size = (starts + sizes - ends)[run] + slots, ends[-1]
        places = jnp.minimum(places, len(self.points) - 1)
        return self.points[places], None if self.kept is None else self.kept[places], slots < size, size <= capacity


def _numbered(places: Array, counts: Array) -> Array:
    return jnp.sum(places * (jnp.prod(counts) // jnp.cumprod(counts))[None], axis=1, dtype=jnp.int32)


def _leak(kernel: Array, is_used: Array, offsets: Array, points: Array, tile: Tile) -> Array:
    """The interactions that are left out, going by those of this tile that reach further than a cell.

    To second order, two places interact by the square of their entry in the kernel that is swept on the pattern.
    """
    count = len(is_used)
    own, cross = linalg.pad_with_identity(kernel[:count, :count], is_used), kernel[:count, count:] * is_used[:, None]
    root = linalg.solve_triangular(linalg.cholesky(own), jnp.eye(count, dtype=own.dtype), lower=True)
    # Each row is that of a point in the inverse's root, or of a probe in its projection on the points.
    swept = linalg.gram(jnp.concatenate([root, root @ cross], axis=1))
    swept = swept.at[count:, count:].add(-kernel[count:, count:])
    weights = jnp.concatenate([jnp.diagonal(own) * is_used, jnp.full(PROBES, points / PROBES)])
    reaches = [
        jnp.where(tile.counts[axis] > 2, jnp.abs(x[:, None] - x[None]) * tile.counts[axis] / tile.extent[axis] - 1, 0)
        for axis, x in enumerate(offsets.T)
    ]
    return LEAK_SHARE * weights @ (jnp.maximum(jnp.max(jnp.stack(reaches), axis=0), 0) * swept**2) @ weights


def _sum_below(
    count: Array | int, bound: int, is_needed: Callable[[Array], Array], term: Callable[[Array], Array], blank: Array
) -> Array:
    """The sum of the needed terms below `count`, which is at most `bound`. It has derivatives of every order."""

    def over(start: Array, span: int) -> Array:
        stride = -(-span // LOOP_STEPS)
        stride = stride if stride == 1 else LOOP_STEPS ** math.ceil(math.log(stride, LOOP_STEPS) - 1e-9)

        @jax.checkpoint
        def part(first: Array) -> Array:
            index = jnp.minimum(first, count - 1)
            is_active = (first < count) & (stride > 1 or is_needed(index))
            found = loops.cond(
                any_in_batch(is_active), lambda: over(first, stride) if stride > 1 else term(index), lambda: blank
            )
            return jnp.where(is_active, found, 0)

        firsts = start + stride * jnp.arange(-(-span // stride), dtype=jnp.int32)
        return loops.scan(lambda total, first: (total + part(first), None), blank, firsts)[0]

    return over(jnp.zeros((), jnp.int32), bound)

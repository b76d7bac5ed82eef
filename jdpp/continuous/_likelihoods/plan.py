"""How finely a likelihood cuts its window into tiles, and how many frequencies it resolves on each.

Three errors pull against each other. The frequencies that are left out feel no boundary. A narrow margin lets a tile
feel its images on the torus. Narrow cells leave out the interactions of distant points. The estimates below were
fitted to exceed the errors against dense quadrature. Lengths are in mean spacings, and the code serves NumPy's values
and traced ones alike.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base.pytree import Pytree, static
from jdpp._base.tracing import compiled, round_up
from jdpp.continuous._bases.radial import ball_volume
from jdpp.continuous._isotropic import IsotropicModel
from jdpp.continuous._likelihoods.expansion import HIGHEST_LEVEL
from jdpp.continuous._likelihoods.measures import lowest_waves
from jdpp.continuous._windows.window import Box, Window

# The logarithms of the distances and frequencies at which a model is tabulated.
LOG_STEP = 0.05
LOGS = np.arange(-140, 181) * LOG_STEP
# The widths of cell and the margins that are tried. The first width stands for a single tile.
WIDTHS, MARGINS = np.append(1e30, np.geomspace(256, 0.25, 61)), np.geomspace(0.02, 400, 58)
# The factors of the errors from the boundary: among high frequencies, for a point on it, and between high and low ones.
AMONG_HIGH, ON_BOUNDARY, HIGH_AND_LOW = 0.015, 1.0, {1: 0.2, 2: 0.033, 3: 0.022}
# The same from the images of a whole tile, from those of its sides, and from ringing at the cuts.
IMAGES, SIDES, RINGING = 0.8, {1: 6.0, 2: 1.2, 3: 0.6}, 0.06
# Fading a kernel out over a distance widens its spectrum by this many cycles over it, down to this density.
FADE_CYCLES, FADED_DENSITY = 2.3, 1e-4
# Among the points of a pattern, a kernel of peak φ acts over 1 + this times φ of its own reach.
SCREENED_REACH = 0.5
# Where the tiles report more than that leaves out, the reach is stretched by each of these in turn.
CAUTIONS = (1, 1.4, 2, 3, 5, 10)
# The estimates before the computation may use this share of the tolerance. The rest is for the cuts, as measured.
PLANNED_SHARE = 0.7
# Sizes of one dense system. A box has one for each parity.
SYSTEM_SIZES = (32, 64, 128, 192, 256, 384, 512, 768, 1024, 1536, 2048, 3072, 4096, 6144)
MOST_BOX_SYSTEM = 2048
# By dimension, for a traced model: the frequencies in a box and elsewhere, and the most points in a tile.
TRACED_FREQUENCIES, TRACED_CAPACITY = {1: (256, 256), 2: (1024, 768), 3: (4096, 3072)}, {1: 64, 2: 128, 3: 256}
# In operations: a step of the loop over tiles, an entry of a kernel, compiling that loop, and the most in all.
STEP_COST, ENTRY_COST, LOOP_COST, MOST_COST = 1e7, 1500, 1e10, 1e14
# From this many points, most tiles of a polygon are whole.
MOSTLY_WHOLE = 1000


class Plan(Pytree):
    """The cells along each axis, the side of the torus, and the error that they are expected to leave."""

    counts: Array
    period: Array
    error: Array
    frequencies: int = static()
    # The most points in a tile, and the most tiles of one shape.
    capacity: int = static()
    steps: int = static()
    # Whether whole tiles of one shape are solved for once.
    shares_systems: bool = static()


class Decay(NamedTuple):
    """What the errors depend on of a model, at the `LOGS`."""

    spacing: Any
    peak: Any
    has_edge: Any
    # Beyond a distance: the largest |K| / ρ, and ∫ K² over the pairs that a unit of surface parts.
    envelope: Any
    pairs: Any
    # Beyond a frequency: the largest φ, ∫ φ² and ∫ φ² / ‖ω‖.
    density: Any
    squares: Any
    skin: Any

    def with_room(self, dim: int, stronger: float, weaker: float = 1) -> "Decay":
        """That also covers the models of its family whose peak is so many times as high, or as low."""

        def stretched(table: Any, factor: float) -> Any:
            return table[np.maximum(np.arange(len(LOGS)) - round(math.log(factor) / dim / LOG_STEP), 0)]

        def covering(table: Any, power: float) -> Any:
            return _xp(self).maximum(table, stretched(table, weaker) / weaker**power)

        return self._replace(
            envelope=stretched(self.envelope, stronger),
            pairs=stretched(self.pairs, stronger) * stronger ** (1 + 1 / dim),
            density=covering(self.density, 1),
            squares=covering(self.squares, 1),
            skin=covering(self.skin, 1 + 1 / dim),
        )


def decay_of(model: IsotropicModel) -> Decay:
    """The tables of a model."""
    spacing, dim = model._intensity ** (-1 / model.dim), model.dim
    places = jnp.exp(LOGS.astype(spacing.dtype))

    # Masks compile several times faster than cumulative reductions.
    def beyond(values: Array) -> Array:
        return jnp.where(places[None] >= places[:, None], values[None], 0)

    envelope = jnp.max(beyond(jnp.abs(model.profile(places * spacing)) / model._intensity), axis=1)
    density = jnp.max(beyond(model.spectrum(places / spacing)), axis=1)
    shells = places**dim * LOG_STEP
    pairs = jnp.sum(beyond(ball_volume(dim - 1) * shells * envelope**2) * (places[None] - places[:, None]), axis=1)
    squares = beyond(dim * ball_volume(dim) * shells * density**2)
    squares, skin = jnp.sum(squares, axis=1), jnp.sum(squares / places[None], axis=1)
    return Decay(spacing, density[0], jnp.array(model.has_edge), envelope, pairs, density, squares, skin)


class Scene(NamedTuple):
    """What the errors depend on of a window and its patterns, in the window's units."""

    sides: Any
    surface: Any
    volume: Any
    # The points that the model expects, and the fewest and the most that a pattern has.
    expected: Any
    fewest: Any
    most: Any
    # The highest frequency and the widest tile that the measure can serve.
    finest: Any = np.inf
    widest: Any = np.inf

    @property
    def size(self) -> Any:
        return _xp(self).maximum(self.expected, self.most)


def _xp(tree: Any) -> Any:
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree)) else np


def expected_errors(
    decay: Decay, scene: Scene, frequencies: int, counts: Any, period: Any, caution: float = 1
) -> tuple[Any, Any]:
    """In nats, for cells (..., dim) and periods (..., 1): within the tiles, and across the cuts."""
    xp, dim, spacing = _xp((decay, scene, counts)), len(scene.sides), decay.spacing

    def at(table: Any, place: Any) -> Any:
        position = xp.clip((xp.log(xp.maximum(place, 1e-9)) - float(LOGS[0])) / LOG_STEP, 0, len(LOGS) - 1.01)
        index, share = position.astype(np.int32), position % 1
        return table[index] * (1 - share) + table[index + 1] * share

    def across(gap: Any, width: Any) -> Any:
        """∫ K² over the pairs in two boxes of this width with a gap between them, for each unit of a face."""
        near, middle, far = (at(decay.pairs, gap + step * width) for step in range(3))
        return xp.maximum(near - 2 * middle + far, 0) * xp.minimum(widest / xp.maximum(gap, 1e-9), 1) ** (dim - 1)

    sides, period = scene.sides.reshape([1] * (counts.ndim - 1) + [dim]) / spacing, period / spacing
    surface, volume, cells = scene.surface / spacing ** (dim - 1), scene.volume / spacing**dim, sides / counts
    radius, widest = lowest_waves(frequencies, dim).radius / period, 2 * xp.max(cells, axis=-1, keepdims=True)
    density, squares = at(decay.density, radius), at(decay.squares, radius)

    boundary = xp.minimum(AMONG_HIGH * surface * at(decay.skin, radius), volume * squares) + ON_BOUNDARY * squares
    resolved = xp.minimum(ball_volume(dim) * radius**dim * decay.peak, 1)
    boundary += HIGH_AND_LOW[dim] * xp.minimum(surface / radius, 8 * volume) * resolved * density
    # Images weigh most where φ is near 1 up to its edge. A kernel that is faded out beyond the tile has none in it.
    scatter = xp.sqrt(scene.size) + xp.maximum(scene.most - scene.expected, scene.expected - scene.fewest)
    images = IMAGES * (1 + 12 * decay.squares[0] ** 6) * at(decay.envelope, period) * scatter
    images = images + SIDES[dim] * volume / sides * (counts - 1) * across(period - 2 * cells, 2 * cells)
    beyond_fade = at(decay.density, radius - FADE_CYCLES / xp.maximum(period - 2 * widest, 1e-9))
    images = xp.where((decay.has_edge > 0) & (beyond_fade < FADED_DENSITY), 0, images)
    # The low frequencies end sharply, so they ring, and differently in a tile of two cells and in one of one.
    ringing = xp.abs(xp.log(2 * xp.maximum(xp.cos(np.pi * cells / period), 1e-9))) * radius ** (dim - 1) * density**2
    cuts, reach = volume / sides * (counts - 2), caution * (1 + SCREENED_REACH * decay.peak)
    within = boundary[..., 0] + xp.sum(images + RINGING * ball_volume(dim - 1) * cuts * ringing, axis=-1)
    return xp.where(density[..., 0] > HIGHEST_LEVEL, np.inf, within), xp.sum(
        cuts * across(cells / reach, sides), axis=-1
    )


def _layouts(decay: Decay, scene: Scene, frequencies: int, caution: float = 1) -> tuple[Any, Any, Any, Any]:
    """For each of the `WIDTHS`: the cells along each axis, the best period, and its `expected_errors`."""
    xp, dtype = _xp((decay, scene)), scene.sides.dtype
    counts = xp.clip(xp.floor((scene.sides / decay.spacing)[None] / WIDTHS.astype(dtype)[:, None]), 2, 2**24)
    tile = xp.max(2 * scene.sides[None] / counts, axis=1)[:, None]
    shortest = lowest_waves(frequencies, len(scene.sides)).radius / scene.finest
    periods = xp.maximum(tile + decay.spacing * MARGINS.astype(dtype)[None], shortest)
    within, cuts = expected_errors(decay, scene, frequencies, counts[:, None], periods[:, :, None], caution)
    period = xp.take_along_axis(periods, xp.argmin(within, axis=1)[:, None], axis=1)[:, 0]
    return counts, period, xp.where(tile[:, 0] <= scene.widest, xp.min(within, axis=1), np.inf), cuts[:, 0]


def _points_in_tile(decay: Decay, scene: Scene, counts: Any) -> Any:
    """What a tile is likely to hold at most."""
    xp = _xp((decay, scene))
    crowding = xp.maximum(scene.most / scene.expected, 1)
    mean = crowding * xp.prod((2 * scene.sides / decay.spacing)[None] / counts, axis=1)
    return mean + 5 * xp.sqrt(mean) + 8


def traced_plan(
    decay: Decay,
    scene: Scene,
    window: Window,
    is_thinned: bool,
    shape: tuple[int, int],
    aim: Any,
    frequencies: int | None,
    is_whole: bool,
    has_edge: bool,
) -> Plan:
    """The shapes are those that serve most models, and the widest cells that meet the `aim` are found as it runs."""
    dim, is_box, slots = window.dim, isinstance(window, Box) and not is_thinned, max(shape[1], 1)
    # A kernel with an edge reaches far, so that only wide tiles serve it.
    room = 1 + (is_whole or has_edge) * (3 if is_box else 1)
    capacity, steps = (slots, 1) if is_whole else (min(slots, room * TRACED_CAPACITY[dim]), max(256, 2 * slots))
    frequencies = frequencies or room * TRACED_FREQUENCIES[dim][not is_box]
    shares = is_box or (not is_thinned and slots >= MOSTLY_WHOLE)
    return with_cells(Plan(*[None] * 3, frequencies, capacity, steps, shares), decay, scene, slots, aim)  # type: ignore


def with_cells(plan: Plan, decay: Decay, scene: Scene, slots: int, aim: Any) -> Plan:
    """A plan of these shapes, with the widest cells that meet the `aim`, which may be traced."""
    capacity = np.inf if slots <= plan.capacity else plan.capacity
    counts, period, error = _widest(decay, scene, aim, plan.frequencies, plan.steps, capacity)
    return plan._replace(counts=counts, period=period, error=error)


@compiled("frequencies", "steps", "capacity")
def _widest(decay: Decay, scene: Scene, aim: Any, frequencies: int, steps: int, capacity: float) -> tuple[Any, ...]:
    counts, periods, within, cuts = _layouts(decay, scene, frequencies)
    fits = (jnp.prod(counts - 1, axis=1) <= steps) & (_points_in_tile(decay, scene, counts) <= capacity)
    within = jnp.where(fits, within, jnp.inf)
    best = jnp.argmax(within + cuts <= jnp.maximum(PLANNED_SHARE * aim, jnp.min(within + cuts)))
    return counts[best].astype(jnp.int32), periods[best], within[best]


def concrete_plans(
    decay: Decay,
    scene: Scene,
    window: Window,
    is_thinned: bool,
    shape: tuple[int, int],
    aim: float,
    frequencies: int | None,
    is_whole: bool,
) -> Iterator[Plan]:
    """The cheapest plans that meet the `aim`, or come nearest, with ever wider cells. `shape` is (patterns, slots)."""
    dim, dtype, is_box = window.dim, scene.sides.dtype, isinstance(window, Box) and not is_thinned
    decay, scene = jax.tree.map(lambda leaf: np.asarray(leaf, float), (decay, scene))
    blocks, shares = 2**dim if is_box else 1, is_box or (not is_thinned and bool(scene.size >= MOSTLY_WHOLE))
    sizes = [frequencies] if frequencies else [blocks * x for x in SYSTEM_SIZES if x <= MOST_BOX_SYSTEM or not is_box]
    for caution in CAUTIONS:
        options = []
        for size in sizes:
            counts, periods, within, cuts = _layouts(decay, scene, size, caution)
            tiles, held = np.prod(2 * counts - 3, axis=1), np.minimum(_points_in_tile(decay, scene, counts), shape[1])
            cut = 0 if is_box else scene.surface / scene.volume * np.max(2 * scene.sides / counts, axis=1)
            filled = np.minimum((1 + cut) * scene.volume / scene.sides.prod(), 1) * tiles
            systems = np.minimum(2**dim + cut * filled, filled) if shares else filled
            each = STEP_COST + 2 * held * size * (size / blocks + held) + held**2 * (ENTRY_COST + held)
            costs = (
                (3 * size**3 / blocks**2 + 3 * STEP_COST) * systems + shape[0] * filled * each + LOOP_COST * (tiles > 1)
            )
            shortfalls = np.where(
                (costs < MOST_COST) & (not is_whole or tiles == 1),
                np.maximum(within + cuts, PLANNED_SHARE * aim),
                np.inf,
            )
            best = np.lexsort((costs, shortfalls))[0]
            options.append((shortfalls[best], costs[best], size, counts[best], periods[best], within[best], held[best]))
        shortfall, _, size, counts, period, error, held = min(options, key=lambda option: option[:2])
        error = error if np.isfinite(shortfall) else np.inf
        steps = int(np.prod(counts - 1))
        arrays: Any = counts.astype(np.int32), np.asarray(period, dtype), np.asarray(error, dtype)
        capacity = max(shape[1], 1) if steps == 1 else 16 * math.ceil(max(held, 1) / 16)
        yield Plan(
            arrays[0],
            arrays[1],
            arrays[2],
            size,
            capacity,
            1 if steps == 1 else round_up(max(steps, 16)),
            shares and steps > 1,
        )

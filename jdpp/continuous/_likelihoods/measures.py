"""What a stationary kernel is integrated against: a box, a polygon, or a window with a probability p(x) of retention.

Each gives the inner products, over one tile, of the low frequencies of a cubic torus round that tile. The wave numbers
are odd multiples of ½, so that each has a mirror image along every axis. Coordinates are the offsets of the enclosure.
"""

import functools
import itertools
import math
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdpp._base import loops
from jdpp._base.batching import any_in_batch
from jdpp._base.pytree import Pytree, static
from jdpp.continuous._bases.radial import ball_volume
from jdpp.continuous._bases.torus import hartley
from jdpp.continuous._windows.polygon import Polygon
from jdpp.continuous._windows.window import Window, grid


class Waves(NamedTuple):
    """All wave numbers shorter than `radius`, as the whole parts of those that are positive along every axis."""

    floors: np.ndarray
    radius: float

    @property
    def signs(self) -> np.ndarray:
        return np.array(list(itertools.product((1, -1), repeat=self.floors.shape[1])))

    @property
    def mirrored(self) -> np.ndarray:
        return (self.signs[:, None] * (self.floors + 0.5)).reshape(-1, self.floors.shape[1])

    @property
    def reach(self) -> int:
        """The longest sum of two along an axis."""
        return 2 * int(self.floors.max()) + 1


@functools.cache
def lowest_waves(count: int, dim: int) -> Waves:
    """At most `count` of them, with their mirror images."""
    floors = grid([np.arange(int((count / ball_volume(dim)) ** (1 / dim)) + 2)] * dim)
    lengths = np.linalg.norm(floors + 0.5, axis=1)
    radius = float(np.sort(lengths)[max(count // 2**dim, 1)])
    return Waves(floors[lengths < radius], radius)


def cells_of(offsets: Array, sides: Array, counts: Array) -> Array:
    """The cell along each axis, when the enclosure is cut into `counts` of them."""
    return jnp.clip(jnp.floor((offsets / sides + 0.5) * counts.astype(sides.dtype)).astype(jnp.int32), 0, counts - 1)


class Tile(NamedTuple):
    """The block of `lengths` cells that begins at cell `first`, out of `counts` cells that fill a box of `extent`."""

    first: Array
    lengths: Array
    counts: Array
    extent: Array

    @property
    def sides(self) -> Array:
        return self.extent * self.lengths / self.counts

    @property
    def centre(self) -> Array:
        return (self._offset(self.first) + self._offset(self.first + self.lengths)) / 2

    @property
    def bounds(self) -> tuple[Array, Array]:
        """Its corners, far out along the sides that it shares with the enclosure."""
        ends = self.first + self.lengths
        low = jnp.where(self.first == 0, -self.extent, self._offset(self.first))
        return low, jnp.where(ends == self.counts, self.extent, self._offset(ends))

    def _offset(self, cells: Array) -> Array:
        return self.extent * (2 * cells - self.counts).astype(self.extent.dtype) / (2 * self.counts)


class Measure(Pytree):
    """The volume of a box. Functions that are even or odd along each axis do not mix, so its systems are small."""

    window: Window

    def integral(self, function: Callable[[Array], Array]) -> Array:
        """Of a function of p."""
        return self.window.volume * function(jnp.ones((), self.window.low.dtype))

    def mass(self, tile: Tile) -> Array:
        return jnp.prod(tile.sides)

    def by_block(self, values: Array) -> Array:
        """Values for `Waves.floors`, as they stand along one block of the basis."""
        return values

    def basis(self, waves: Waves, units: Array) -> Array:
        """At points of the unit torus, on which it is orthonormal, as (blocks, points, functions)."""
        halves = jnp.arange(waves.floors.max() + 1, dtype=units.dtype) + 0.5
        cycles = units.T[:, :, None] * halves[None, None]
        angles = 2 * math.pi * (cycles - jnp.round(cycles))
        tables = math.sqrt(2) * jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1)
        return _by_parity([table[:, :, floors] for table, floors in zip(tables, waves.floors.T, strict=True)])

    def overlaps(self, waves: Waves, period: Array, tile: Tile) -> Array:
        """The inner products over the tile, at the centre of the torus, as (blocks, functions, functions)."""
        return self.overlaps_if_whole(waves, period, tile)

    def overlaps_if_whole(self, waves: Waves, period: Array, tile: Tile) -> Array:
        """The same if the window fills the tile."""
        places = np.arange(waves.floors.max() + 1)
        sums = np.stack([places[:, None] - places, places[:, None] + places + 1]).astype(period.dtype)
        widths = (tile.sides / period)[:, None, None, None]
        near, far = jnp.unstack(widths * jnp.sinc(sums[None] * widths), axis=1)
        tables = jnp.stack([near + far, near - far], axis=1)
        return _by_parity([table[:, k][:, :, k] for table, k in zip(tables, waves.floors.T, strict=True)])


def _by_parity(factors: list[Array]) -> Array:
    """All products of an even or an odd factor for each axis."""
    return functools.reduce(lambda x, y: (x[:, None] * y[None]).reshape(-1, *x.shape[1:]), factors)


class DenseMeasure(Measure):
    """One without symmetry. The inner products are its Fourier transform at the sums of two waves."""

    def by_block(self, values: Array) -> Array:
        return jnp.tile(values, 2**self.window.dim)

    def basis(self, waves: Waves, units: Array) -> Array:
        return hartley(units, jnp.asarray(waves.mirrored, units.dtype))[None]

    def overlaps(self, waves: Waves, period: Array, tile: Tile) -> Array:
        return self._from_transform(waves, *self.transform(waves.reach, period, tile))

    def overlaps_if_whole(self, waves: Waves, period: Array, tile: Tile) -> Array:
        sums, widths = grid([np.arange(-waves.reach, waves.reach + 1)] * self.window.dim), (tile.sides / period)[None]
        even = jnp.prod(widths * jnp.sinc(sums.astype(period.dtype) * widths), axis=1)
        return self._from_transform(waves, even, jnp.zeros_like(even))

    def _from_transform(self, waves: Waves, even: Array, odd: Array) -> Array:
        strides = (2 * waves.reach + 1) ** np.arange(self.window.dim)[::-1]
        twice = jnp.asarray(2 * waves.mirrored @ strides, jnp.int32)
        rows = len(even) - 1 + twice[:, None]
        return (even[(rows - twice[None]) >> 1] + odd[(rows + twice[None]) >> 1])[None]

    @abstractmethod
    def transform(self, reach: int, period: Array, tile: Tile) -> tuple[Array, Array]:
        """∫ cos and ∫ sin of 2π k·u over the tile, on the unit torus, for all k up to `reach` along each axis."""


class PolygonMeasure(DenseMeasure):
    """The area of a polygon."""

    window: Polygon

    def mass(self, tile: Tile) -> Array:
        starts, steps = self._boundary(tile)
        return jnp.sum(starts[:, 0] * steps[:, 1] - starts[:, 1] * steps[:, 0]) / 2

    def transform(self, reach: int, period: Array, tile: Tile) -> tuple[Array, Array]:
        # The transform at -k is the conjugate of that at k.
        waves = grid([np.arange(-reach, reach + 1)] * 2)[: 2 * reach * (reach + 1)].astype(period.dtype)

        # The divergence theorem turns the integral into a sum over the edges.
        def added(sums: Array, start: Array, step: Array) -> Array:
            phase = 2 * jnp.pi * (waves @ (start + step / 2))
            flux = (waves[:, 0] * step[1] - waves[:, 1] * step[0]) * jnp.sinc(waves @ step)
            return sums + flux[None] * jnp.stack([jnp.sin(phase), -jnp.cos(phase)])

        def add(sums: Array, edge: tuple[Array, Array]) -> tuple[Array, None]:
            return loops.cond(any_in_batch(jnp.any(edge[1] != 0)), added, lambda sums, *_: sums, sums, *edge), None

        starts, steps = self._boundary(tile)
        sums, _ = loops.scan(add, jnp.zeros((2, len(waves)), period.dtype), (starts / period, steps / period))
        even, odd = sums / (2 * np.pi * np.sum(waves**2, axis=1))[None]
        area = (self.mass(tile) / period**2)[None]
        return jnp.concatenate([even, area, even[::-1]]), jnp.concatenate([odd, 0 * area, -odd[::-1]])

    def _boundary(self, tile: Tile) -> tuple[Array, Array]:
        """The edges of the part in the tile, from its centre. A line pressed into a box encloses just that part."""
        starts, ends = (self.window.enclosure.offsets(x) - tile.centre[None] for x in self.window.edges)
        bounds, steps = jnp.stack(tile.bounds) - tile.centre[None], (ends - starts)[:, None]
        crossings = jnp.where(steps == 0, 0, (bounds[None] - starts[:, None]) / jnp.where(steps == 0, 1, steps))
        shares = jnp.sort(jnp.clip(crossings.reshape(-1, 4), 0, 1), axis=1)
        shares = jnp.pad(shares, [(0, 0), (1, 1)], constant_values=(0, 1))
        corners = jnp.clip(starts[:, None] + shares[:, :, None] * steps, bounds[None, :1], bounds[None, 1:])
        return corners[:, :-1].reshape(-1, 2), jnp.diff(corners, axis=1).reshape(-1, 2)


class Grid(Pytree):
    """The points of a regular grid along each axis of an enclosure, and the most that a tile spans."""

    shape: tuple[int, ...] = static()
    span: tuple[int, ...] = static()


class ThinnedMeasure(DenseMeasure):
    """p times the volume. It is moved from the nodes of a rule to a regular grid, on which a transform is cheap."""

    weights: Array
    retention: Array
    masses: Array
    grid: Grid

    @classmethod
    def of(cls, window: Window, rule: tuple[Array, Array], retention: Array, grid: Grid) -> "ThinnedMeasure":
        """The grid integrates a function as the rule does its cubic interpolant."""
        enclosure, masses = window.enclosure, (rule[1] * retention)[:, None]
        places = jnp.zeros(masses.shape, jnp.int32)
        for units, count in zip((enclosure.offsets(rule[0]) / enclosure.sides[None]).T + 0.5, grid.shape, strict=True):
            first = jnp.clip(jnp.floor(units * (count - 3)), 0, count - 4)
            t = units * (count - 3) - first
            a, b, c, d = t + 1, t, t - 1, t - 2
            lagrange = jnp.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6], axis=1)
            own = first.astype(jnp.int32)[:, None] + jnp.arange(4, dtype=jnp.int32)[None]
            masses = (masses[:, :, None] * lagrange[:, None]).reshape(len(t), -1)
            places = (places[:, :, None] * count + own[:, None]).reshape(len(t), -1)
        masses = jax.ops.segment_sum(masses.ravel(), places.ravel(), math.prod(grid.shape))
        return cls(window, rule[1], retention, masses.reshape(grid.shape), grid)

    def integral(self, function: Callable[[Array], Array]) -> Array:
        return jnp.sum(self.weights * function(self.retention))

    def mass(self, tile: Tile) -> Array:
        return self.transform(0, jnp.ones((), self.masses.dtype), tile)[0][0]

    def transform(self, reach: int, period: Array, tile: Tile) -> tuple[Array, Array]:
        starts, factors = [], []
        for axis, (count, span) in enumerate(zip(self.grid.shape, self.grid.span, strict=True)):
            first, cells, side = tile.first[axis], tile.counts[axis], tile.extent[axis]
            starts.append(jnp.clip((first.astype(side.dtype) / cells * (count - 3)).astype(jnp.int32), 0, count - span))
            places = (
                (starts[-1] - 1 + jnp.arange(span, dtype=jnp.int32)).astype(side.dtype) / (count - 3) - 0.5
            ) * side
            own = cells_of(places, side, cells) - first
            cycles = ((places - tile.centre[axis]) / period)[:, None] * np.arange(
                -reach, reach + 1.0, dtype=side.dtype
            )[None]
            angles = 2 * math.pi * (cycles - jnp.round(cycles))
            is_inside = (own >= 0) & (own < tile.lengths[axis])
            factors.append(jnp.where(is_inside[:, None], lax.complex(jnp.cos(angles), jnp.sin(angles)), 0))
        table = lax.dynamic_slice(self.masses, starts, self.grid.span) / period**self.window.dim
        for factor in factors:
            table = jnp.tensordot(table, factor, (0, 0))
        return jnp.real(table).ravel(), jnp.imag(table).ravel()


def uniform_measure(window: Window) -> Measure:
    """The volume of a window."""
    return PolygonMeasure(window) if isinstance(window, Polygon) else Measure(window)

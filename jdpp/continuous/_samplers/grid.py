"""Draws of a finite-rank model, by rejection under a bound that is constant on the cells of a grid."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdpp._base.batching import map_in_chunks
from jdpp._base.errors import Status
from jdpp._base.pytree import static
from jdpp._base.tracing import compiled
from jdpp.continuous._bases.bumps import Bumps
from jdpp.continuous._samplers.projection import ProjectionMixture, SelectedFunctions
from jdpp.continuous._windows.window import Window, grid

# The grid on which a density is bounded must resolve each bump, and the window itself, by dimension.
CELLS_PER_BANDWIDTH = 2.5
FEWEST_CELLS = {1: 128, 2: 24, 3: 12}
# Share of the mean density that is added to the bound, for bumps that rise between the nodes of a function.
DENSITY_BOUND_FLOOR = 0.25


def grid_cells(window: Window, bandwidth: float) -> tuple[int, ...]:
    """The number of cells along each side of the bounding box."""
    sides = np.asarray(window.high, float) - np.asarray(window.low, float)
    fewest = FEWEST_CELLS[window.dim]
    return tuple(max(4 * math.ceil(CELLS_PER_BANDWIDTH * side / bandwidth / 4), fewest) for side in sides)


class GridSampler(ProjectionMixture):
    """Each eigenfunction is chosen independently. The bound on a cell comes from the density at its corners."""

    _functions: Bumps
    _probabilities: Array
    _squares: Array  # of each eigenfunction at each corner
    _meets_window: Array  # for each cell
    _headroom: Array
    _valid: Array
    _cells: tuple[int, ...] = static()

    def select(self, key: Array) -> SelectedFunctions:
        window, dtype = self.window, self._probabilities.dtype
        chosen = jax.random.uniform(key, self._probabilities.shape, dtype) < self._probabilities
        count = jnp.count_nonzero(chosen)
        active = jnp.arange(self._capacity) < count
        columns = self._functions.coefficients[:, jnp.flatnonzero(chosen, size=self._capacity)]
        functions = self._functions._replace(coefficients=columns * active[None])
        corners = (self._squares @ chosen.astype(dtype)).reshape([cells + 1 for cells in self._cells])
        highest = lax.reduce_window(corners, -jnp.inf, lax.max, (2,) * window.dim, (1,) * window.dim, "VALID")
        bounds = self._headroom * (highest.ravel() + DENSITY_BOUND_FLOOR * count.astype(dtype) / window.volume)
        bounds = jnp.where(self._meets_window, bounds, 0)
        step = (window.high - window.low) / jnp.asarray(self._cells, dtype)
        masses = jnp.cumsum(bounds) * jnp.prod(step)

        def propose(uniforms: Array) -> tuple[Array, Array]:
            cell = jnp.searchsorted(masses, (1 - uniforms[:, 0]) * masses[-1])
            place = jnp.stack(jnp.unravel_index(cell, self._cells), axis=1).astype(dtype) + uniforms[:, 2:]
            points = window.low[None] + place * step[None]
            usable = window.within(points, 0) & (bounds[cell] > 0)
            return points, functions(points) * jnp.where(usable, lax.rsqrt(bounds[cell]), 0)[:, None]

        status = jnp.where(count > self._capacity, Status.OVERFLOW, Status.OK)
        return SelectedFunctions(active, propose, masses[-1], jnp.where(self._valid, status, Status.INVALID_KERNEL))


@compiled("max_size", "capacity", "cells")
def grid_sampler(
    functions: Bumps,
    eigenvalues: Array,
    window: Window,
    valid: Array,
    headroom: float,
    max_size: int,
    max_tries: int,
    capacity: int,
    cells: tuple[int, ...],
) -> GridSampler:
    """Tabulate the squared eigenfunctions."""
    # The barrier keeps the compiler from working out the table for a constant model, which it does slowly.
    functions = lax.optimization_barrier(lax.stop_gradient(functions))
    sides, dtype = window.high - window.low, eigenvalues.dtype

    def points(axes: list[np.ndarray]) -> Array:
        return window.low[None] + jnp.asarray(grid(axes), dtype) * sides[None]

    corners = points([np.linspace(0, 1, count + 1) for count in cells])
    squares = map_in_chunks(lambda point: functions(point[None])[0] ** 2, corners, 2048)
    radius = 0.51 * jnp.sqrt(jnp.sum((sides / jnp.asarray(cells, dtype)) ** 2))
    meets = window.within(points([(np.arange(count) + 0.5) / count for count in cells]), radius)
    valid &= jnp.all(jnp.isfinite(squares)) & jnp.all(jnp.isfinite(eigenvalues) & (eigenvalues >= 0))
    fields = (functions, eigenvalues / (1 + eigenvalues), squares, meets, jnp.asarray(headroom, dtype), valid)
    return GridSampler(window, jnp.asarray(max_tries, jnp.int32), max_size, capacity, *fields, cells)

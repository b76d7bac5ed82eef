"""Draws of the Jacobi ensemble.

The products of all polynomials up to the largest degree of each axis bound the ensemble's density, and little is lost.
That bound is a product of densities on the line, and each of those is proposed from a step function just above it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jdpp._base import tolerances
from jdpp._base.errors import Status
from jdpp._base.pytree import static
from jdpp._base.tracing import compiled
from jdpp.continuous._bases.jacobi import log_mass, lowest_degrees, polynomials
from jdpp.continuous._pattern import Pattern
from jdpp.continuous._samplers.projection import ProjectionMixture, SelectedFunctions
from jdpp.continuous._windows.window import Window
from jdpp.ensembles import jacobi

# With this many cells to a period, a density of Jacobi polynomials rises under 1% above the corners of a cell.
CELLS_PER_DEGREE = 32
CELL_HEADROOM = 1.02


class Axis(NamedTuple):
    """One coordinate, as x = cos θ with θ / π = uᵖ / (uᵖ + (1 - u)ᵖ), in which the density is bounded and smooth."""

    degrees: int
    a: float
    b: float

    @property
    def power(self) -> float:
        return max(1, 1 / (2 * min(self.a, self.b) + 2))

    @property
    def cells(self) -> int:
        return math.ceil(CELLS_PER_DEGREE * self.power * (self.degrees + 2 + max(self.a, 0) + max(self.b, 0)))

    def functions(self, units: Array) -> tuple[Array, Array]:
        """x, and the polynomials there, times the root of the weight's density in u."""
        epsilon = tolerances.epsilon(units.dtype)
        units = jnp.clip(units, epsilon, 1 - epsilon)
        logs = jnp.log(jnp.stack([units, 1 - units]))
        log_shares = -jax.nn.softplus(self.power * (logs[::-1] - logs))
        # sin(θ / 2) and cos(θ / 2), whose logarithms must outlive their underflow.
        log_halves = log_shares + jnp.log(math.pi / 2 * jnp.sinc(jnp.exp(log_shares) / 2))
        log_density = (
            (2 * self.a + 1) * log_halves[0]
            + (2 * self.b + 1) * log_halves[1]
            + jnp.sum(log_shares - logs, axis=0)
            + (math.log(math.pi * self.power) + (self.a + self.b + 1) * math.log(2) - log_mass(self.a, self.b))
        )
        x = jnp.cos(math.pi * jnp.exp(log_shares[0]))
        return x, polynomials(x, jnp.exp(log_density / 2), self.degrees, self.a, self.b)


class JacobiSampler(ProjectionMixture):
    """On a line it defers to the tridiagonal model."""

    _heights: tuple[Array, ...]  # of each axis's step function
    _axes: tuple[Axis, ...] = static()

    def select(self, key: Array) -> SelectedFunctions:
        degrees = lowest_degrees(self._capacity, len(self._axes))
        masses = [jnp.cumsum(heights) / len(heights) for heights in self._heights]

        def propose(uniforms: Array) -> tuple[Array, Array]:
            coordinates, rows = [], []
            for index, (axis, heights, mass) in enumerate(zip(self._axes, self._heights, masses, strict=True)):
                level = (1 - uniforms[:, index]) * mass[-1]
                cell = jnp.minimum(jnp.searchsorted(mass, level), axis.cells - 1)
                # What the search leaves of the uniform number places the point in its cell.
                units = (cell + 1).astype(level.dtype) / axis.cells - (mass[cell] - level) / heights[cell]
                x, values = axis.functions(jnp.maximum(units, cell.astype(level.dtype) / axis.cells))
                coordinates.append(x)
                rows.append((values * jax.lax.rsqrt(heights[cell])[None])[degrees[:, index]])
            return jnp.stack(coordinates, axis=1), jnp.prod(jnp.stack(rows), axis=0).T

        total = jnp.prod(jnp.stack([mass[-1] for mass in masses]))
        return SelectedFunctions(jnp.ones(self._capacity, bool), propose, total, jnp.asarray(Status.OK, jnp.int32))

    def _draw(self, key: Array) -> Pattern:
        if len(self._axes) > 1:
            return super()._draw(key)
        (size, a, b), two = self._axes[0], jnp.full((), 2, self.window.low.dtype)
        points = 2 * jacobi(key, size, two, a=b + 1, b=a + 1)[:, None] - 1
        failed = jnp.any(jnp.isnan(points))
        return self._pattern(points, jnp.ones(size, bool), jnp.where(failed, Status.LOOP_LIMIT, Status.OK))


@compiled("size", "max_size", "axes")
def jacobi_sampler(window: Window, max_tries: int, size: int, max_size: int, axes: tuple[Axis, ...]) -> JacobiSampler:
    """Tabulate the bounds."""

    def heights(axis: Axis) -> Array:
        corners = jnp.sum(axis.functions(jnp.linspace(0, 1, axis.cells + 1, dtype=window.low.dtype))[1] ** 2, axis=0)
        return CELL_HEADROOM * jnp.maximum(corners[:-1], corners[1:]) + tolerances.epsilon(corners.dtype)

    tables = {axis: heights(axis) for axis in axes} if len(axes) > 1 else {}
    steps = tuple(tables[axis] for axis in axes if tables)
    return JacobiSampler(window, jnp.asarray(max_tries, jnp.int32), max_size, size, steps, axes)

"""The likelihood of a stationary model whose points are kept with a probability p(x).

The expansion is that of `_stationary_likelihood`, with the inner products of the basis weighted by p. They no longer
have a closed form, and no axis can be wrapped round, so they come from quadrature and the system is dense.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdpp._base import tolerances, tuning
from jdpp._base.batching import map_in_chunks
from jdpp._base.errors import LimitError
from jdpp._base.pytree import Pytree, static
from jdpp._numerics import linalg
from jdpp.continuous._bases.radial import ball_volume, lengths, safe_sqrt
from jdpp.continuous._bases.torus import hartley, is_below
from jdpp.continuous._isotropic import IsotropicModel
from jdpp.continuous._model import resolved_log_minor
from jdpp.continuous._pattern import Pattern
from jdpp.continuous._windows.covariates import covariate_rule
from jdpp.continuous._windows.window import Enclosure, Window, grid

# Where no axis can be wrapped, a large window gets only this many. Their products have fallen to 1% beyond them.
FEWEST_FREQUENCIES_PER_POINT = 2.5
# Beyond the resolved frequencies the spectral density is below 0.4, and its powers sum quickly.
HIGH_FREQUENCY_TERMS = 5


class Lattice(Pytree):
    """The low frequencies of a torus round a window, and a quadrature rule that resolves their products."""

    enclosure: Enclosure
    period: Array
    waves: Array
    radius: Array  # all frequencies below it are among the waves
    nodes: Array
    weights: Array
    # Scattered nodes are too many for the waves, which see them pooled: the cell of each, and the cells' centres.
    pooling: tuple[Array, Array] | None
    reach: tuple[int, ...] = static()

    def units(self, points: Array) -> Array:
        return self.enclosure.offsets(points) / self.period[None]

    def overlaps(self, retention: Array) -> Array:
        """∫ p e eᵀ for the orthonormal basis e, from the Fourier transform of p at the sums of two waves."""
        factors, nodes, masses = [], self.nodes, retention * self.weights / jnp.prod(self.period)
        if self.pooling is not None:
            nodes, masses = self.pooling[1], jax.ops.segment_sum(masses, self.pooling[0], len(self.pooling[1]))
        for units, reach in zip(self.units(nodes).T, self.reach, strict=True):
            cycles = jnp.arange(-2 * reach, 2 * reach + 1, dtype=units.dtype)[:, None] * units[None]
            angles = 2 * math.pi * (cycles - jnp.round(cycles))
            factors.append(lax.complex(jnp.cos(angles), jnp.sin(angles)))
        leading = masses.astype(factors[0].dtype)[None]
        for factor in factors[:-1]:
            leading = (leading[:, None] * factor[None]).reshape(-1, len(nodes))
        table = (leading @ factors[-1].T).ravel()
        sides = np.array([len(factor) for factor in factors])
        offsets = jnp.sum(self.waves.astype(jnp.int32) * (sides.prod() // sides.cumprod()).astype(np.int32)[None], 1)
        rows = len(table) // 2 + offsets[:, None]
        return jnp.real(table)[rows - offsets[None]] + jnp.imag(table)[rows + offsets[None]]


def make_lattice(
    window: Window, intensity: float, margin: float, count: int | None, least: int, scattered: int
) -> Lattice:
    """For a concrete window and models of up to about this intensity. The torus is wider by `margin`."""
    enclosure, dim, dtype = window.enclosure, window.dim, window.low.dtype
    period = np.maximum(np.asarray(enclosure.sides, float), margin / 2) + margin
    if count is None:
        points = intensity * period.prod()
        wanted = min(tolerances.FREQUENCIES_PER_POINT * points, tuning.CHEAP_FREQUENCIES)
        count = 128 * math.ceil(max(least, wanted, FEWEST_FREQUENCIES_PER_POINT * points) / 128)
        if count > tuning.MOST_UNASKED_FREQUENCIES:
            raise LimitError(
                f"At the largest intensity, {intensity:.3g}, about {points:.0f} points fit in and round the window, "
                f"and the likelihood needs a dense system of {count} frequencies. Pass num_frequencies={count} to "
                "solve it all the same, or use a part of the window."
            )
    bound = (count / ball_volume(dim) / period.prod()) ** (1 / dim) + np.linalg.norm(1 / period)
    waves = grid([np.arange(-reach, reach + 1) for reach in np.floor(bound * period)])
    frequencies = np.linalg.norm(waves / period, axis=1)
    order = np.argsort(frequencies, kind="stable")
    waves, radius = waves[order[:count]], frequencies[order[count]]
    # Gauss-Legendre needs π / 2 nodes to a cycle, and the midpoint rule of the pooled nodes four times as many in all.
    (nodes, weights), pooling = covariate_rule(window, scattered, 1 / (3.5 * radius)), None
    if scattered:
        places = ((nodes - np.asarray(window.low, float)) * 3.5 * radius * 4 ** (1 / dim)).astype(int).clip(0)
        cells = np.unique(np.ravel_multi_index(tuple(places.T), places.max(axis=0) + 1), return_inverse=True)[1]
        centres = np.stack([np.bincount(cells, x) / np.bincount(cells) for x in nodes.T], axis=1)
        pooling = jax.device_put((cells.astype(np.int32), centres.astype(dtype)))
    arrays: Any = jax.device_put([np.asarray(x, dtype) for x in (period, waves, radius, nodes, weights)])
    return Lattice(enclosure, *arrays, pooling, tuple(np.abs(waves).max(axis=0).astype(int).tolist()))  # type: ignore


class Expansion(NamedTuple):
    """L(x, y) = √(p(x) p(y)) (`pairs`(x, y) + `nugget`(p) · a narrow peak at x = y), and log det(I + L)."""

    pairs: Callable[[Array, Array], Array]
    nugget: Callable[[Array], Array]
    log_normalizer: Array


def expand(model: IsotropicModel, lattice: Lattice, log_at_nodes: Array) -> Expansion:
    """Solve for the likelihood kernel, given log p at the lattice's nodes."""
    frequencies, retention = lengths(lattice.waves / lattice.period[None]), jnp.exp(log_at_nodes)
    ceiling = 1 - math.sqrt(tolerances.epsilon(frequencies.dtype))
    density = jnp.where(is_below(frequencies, lattice.radius), jnp.minimum(model.spectrum(frequencies), ceiling), 0)
    weighted = density[:, None] * lattice.overlaps(retention)
    system = linalg.add_to_diagonal(-weighted, 1)
    _, log_gap, inverse = linalg.slogdet_and_inverse(system)
    inverse = lax.stop_gradient(inverse)

    def pairs(x: Array, y: Array) -> Array:
        left, right = (hartley(lattice.units(points), lattice.waves) for points in (x, y))
        first = density[:, None] * right.T
        # The derivative of a solve costs m² n, and that of the inverse m³.
        solved = lax.custom_linear_solve(
            lambda v: system @ v, first, lambda _, v: inverse @ v, lambda _, v: inverse.T @ v
        )
        return model.profile(lengths(x[:, None] - y[None])) + left @ (solved - first) / jnp.prod(lattice.period)

    # Higher frequencies feel neither the boundary nor the trend, and p φ is small there, so a series carries them.
    high, volumes = model._beyond(lattice.radius)
    powers = range(2, 2 + HIGH_FREQUENCY_TERMS)
    moments = {power: model.typical_frequency**model.dim * jnp.sum(volumes * high**power) for power in powers}

    def nugget(p: Array) -> Array:
        return sum((moments[power] * p ** (power - 1) for power in powers), 0 * p)

    rates = sum((moments[power] * retention**power / power for power in powers), model._intensity * retention)
    return Expansion(pairs, nugget, lattice.weights @ rates - log_gap - jnp.trace(weighted))


def log_densities(
    model: IsotropicModel, lattice: Lattice, log_at_nodes: Array, patterns: Pattern, log_at_points: Array
) -> Array:
    """Of a flat batch of patterns, given log p at the lattice's nodes and at the points."""
    pairs, nugget, log_normalizer = expand(model, lattice, log_at_nodes)

    def of_one(pattern: Pattern, log_kept: Array) -> Array:
        points = jnp.where(pattern.mask[:, None], pattern.points, lattice.enclosure.centre[None])
        log_kept = jnp.where(pattern.mask, log_kept, 0)
        roots, gaps = safe_sqrt(nugget(jnp.exp(log_kept))), lengths(points[:, None] - points[None])
        kernel = linalg.hermitian_part(pairs(points, points))
        kernel += jnp.outer(roots, roots) * model._peak_shape(lattice.radius, gaps)
        return resolved_log_minor(kernel, pattern.mask) + jnp.sum(log_kept) - log_normalizer

    chunk = max(tuning.ENTRIES_AT_ONCE // (len(lattice.waves) * max(patterns.points.shape[1], 1)), 1)
    single = jax.checkpoint(of_one) if len(patterns) > chunk else of_one
    return map_in_chunks(lambda element: single(*element), (patterns, log_at_points), chunk)


def is_resolved(model: IsotropicModel, lattice: Lattice, *, strict: bool) -> Array:
    """Whether the lattice is enough for the model. A count that the caller chose is held less strictly."""
    high, volumes = model._beyond(lattice.radius)
    share = model.typical_frequency**model.dim * jnp.sum(volumes * high**2) / model._intensity
    per_point = ball_volume(model.dim) * lattice.radius**model.dim / model._intensity
    is_wide = jnp.min(lattice.period - lattice.enclosure.sides) >= model._reach
    return is_wide & (share < 0.1) & (not strict or (share < 0.01) | (per_point > tolerances.FREQUENCIES_PER_POINT / 2))

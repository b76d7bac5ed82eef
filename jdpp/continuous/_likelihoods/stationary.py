"""The likelihood of a stationary model in a window.

With K the operator restricted to the window, L = K + K² + ... and log det(I + L) = tr K + tr K² / 2 + ...
The first-order terms are known in closed form. The rest is at least quadratic in the spectral density, so the
low frequencies of a torus round the window carry it, however rough the kernel is. Along an axis that is wrapped the
torus is the window itself, so the frequencies along it do not mix, and each has a small system of its own.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base import tolerances
from jdpp._base.pytree import Pytree, static, unchecked
from jdpp._base.tolerances import epsilon
from jdpp._numerics import linalg
from jdpp.continuous._bases.radial import ball_volume, lengths
from jdpp.continuous._bases.torus import Torus, hartley, is_below, make_torus
from jdpp.continuous._isotropic import IsotropicModel
from jdpp.continuous._likelihoods.plan import Demand, Plan
from jdpp.continuous._model import resolved_log_minor
from jdpp.continuous._pattern import Pattern
from jdpp.continuous._windows.window import Box, Window


class Geometry(Pytree):
    """The part of the work that does not depend on the model.

    The basis is the product of those of two tori, over the wrapped axes and over the bounded ones. A torus without
    axes is None. `overlaps` belong to the bounded one.
    """

    window: Window
    period: Array
    tori: tuple[Torus | None, Torus | None]
    overlaps: Array | None
    plan: Plan = static()

    @property
    def radius(self) -> Array:
        """All frequencies below this are in the basis."""
        return jnp.min(jnp.stack([torus.radius for torus in self.tori if torus is not None]))

    @property
    def frequencies(self) -> Array:
        """Of the basis, as (wrapped, bounded)."""
        first, second = (jnp.zeros(1, self.period.dtype) if t is None else t.frequencies for t in self.tori)
        return jnp.hypot(first[:, None], second[None])

    def basis(self, points: Array) -> Array:
        """At each point, as (points, wrapped, bounded)."""
        units = self.window.enclosure.offsets(points) / self.period[None]
        first, second = (
            jnp.ones_like(units[:, :1]) if torus is None else hartley(units[:, axes], torus.waves)
            for torus, axes in zip(self.tori, _groups(self.plan.wrapped), strict=True)
        )
        return first[:, :, None] * second[:, None, :]

    def distances(self, points: Array) -> Array:
        """Between all pairs, by the shorter way along wrapped axes."""
        offsets, period = self.window.enclosure.offsets(points), self.period[None, None]
        steps = offsets[:, None] - offsets[None, :]
        return lengths(steps - period * jnp.round(steps / period) * np.array([[self.plan.wrapped]]))


def _groups(wrapped: tuple[bool, ...]) -> tuple[np.ndarray, np.ndarray]:
    return np.flatnonzero(wrapped), np.flatnonzero(np.logical_not(wrapped))


def make_geometry(window: Window, demand: Demand, plan: Plan) -> Geometry:
    """The low frequencies of the plan's torus, and how they overlap in the window."""
    sides, groups = window.enclosure.sides, _groups(plan.wrapped)
    joined = sides + plan.gap * demand.intensity ** (-1 / window.dim)
    period = jax.lax.stop_gradient(jnp.where(np.array(plan.wrapped), joined, demand.period))
    first, second = (make_torus(period[a], n) if len(a) else None for a, n in zip(groups, plan.counts, strict=True))
    section = window if first is None else unchecked(Box, low=0 * sides[groups[1]], high=sides[groups[1]])
    return Geometry(window, period, (first, second), None if second is None else second.overlaps(section), plan)


class Expansion(NamedTuple):
    """L(x, y) = C(‖x - y‖) + e(x)ᵀ core e(y) + nugget · a narrow peak at x = y in the basis e, and log det(I + L)."""

    core: Array  # block diagonal, as (wrapped, bounded, bounded)
    nugget: Array
    log_normalizer: Array
    radius: Array  # beyond which the frequencies make the peak

    def excess(self, left: Array, right: Array) -> Array:
        diagonal = self.core.shape[1] == 1
        left = left * self.core[None, :, 0] if diagonal else jnp.einsum("nwb,wbc->nwc", left, self.core)
        return jnp.tensordot(left, right, ([1, 2], [1, 2]))


def expand(model: IsotropicModel, geometry: Geometry) -> Expansion:
    """Solve for the likelihood kernel in the window."""
    window, overlaps, frequencies = geometry.window, geometry.overlaps, geometry.frequencies
    ceiling = 1 - math.sqrt(epsilon(frequencies.dtype))
    density = jnp.where(is_below(frequencies, geometry.radius), jnp.minimum(model.spectrum(frequencies), ceiling), 0)

    def solve(density: Array, overlaps: Array) -> tuple[Array, Array]:
        # The symmetric form needs √φ, whose second derivative overflows in the tail.
        _, log_gap, inverse = linalg.slogdet_and_inverse(linalg.add_to_diagonal(-density[:, None] * overlaps, 1))
        return linalg.add_to_diagonal(inverse, -1) * density[None], -log_gap - density @ jnp.diagonal(overlaps)

    if overlaps is None:
        core, excesses = (density**2 / (1 - density))[:, :, None], -(jnp.log1p(-density) + density)
    elif len(density) == 1:
        core, excesses = (part[None] for part in solve(density[0], overlaps))
    else:
        core, excesses = jax.vmap(solve, (0, None))(density, overlaps)
    covered = jnp.where(np.array(geometry.plan.wrapped), geometry.period, window.enclosure.sides)
    excess = jnp.sum(excesses) * (window.volume / jnp.prod(covered) if any(geometry.plan.wrapped) else 1)
    # Higher frequencies feel no boundary, and their quadratic term joins close points only.
    high, volumes = model._beyond(geometry.radius)
    high, unit = jnp.minimum(high, ceiling), model.typical_frequency**model.dim
    nugget = unit * jnp.sum(volumes * high**2 / (1 - high))
    # A series, because rounding in log(1 - φ) + φ would be magnified by the outer shells.
    remainder = jnp.where(high > 0.01, -jnp.log1p(-high) - high, high**2 * (1 / 2 + high * (1 / 3 + high / 4)))
    rate = model._intensity + unit * jnp.sum(volumes * remainder)
    return Expansion(core / jnp.prod(geometry.period), nugget, excess + rate * window.volume, geometry.radius)


def is_resolved(model: IsotropicModel, geometry: Geometry, expansion: Expansion, *, strict: bool) -> Array:
    """Whether the frequencies are enough for the model. A count that the caller chose is held less strictly."""
    share = jax.lax.stop_gradient(expansion.nugget / model._intensity)
    per_point = ball_volume(model.dim) * geometry.radius**model.dim / model._intensity
    return (share < 0.1) & (not strict or (share < 0.01) | (per_point > tolerances.FREQUENCIES_PER_POINT / 2))


class Observed(NamedTuple):
    """A pattern as the likelihood sees it."""

    basis: Array
    distances: Array
    mask: Array


def observe(geometry: Geometry, pattern: Pattern) -> Observed:
    """The part of the work on one pattern that does not depend on the model."""
    points = jnp.where(pattern.mask[:, None], pattern.points, geometry.window.enclosure.centre[None])
    return Observed(geometry.basis(points), geometry.distances(points), pattern.mask)


def log_density(model: IsotropicModel, expansion: Expansion, observed: Observed) -> Array:
    """The log-likelihood of one pattern."""
    kernel = model.profile(observed.distances) + expansion.excess(observed.basis, observed.basis)
    kernel += expansion.nugget * model._peak_shape(expansion.radius, observed.distances)
    return resolved_log_minor(kernel, observed.mask) - expansion.log_normalizer

"""Draws of a stationary model on a torus, where each frequency takes part with probability φ."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base.checks import Check, all_hold
from jdpp._base.errors import Status
from jdpp._base.tolerances import epsilon
from jdpp._base.tracing import compiled
from jdpp.continuous._bases import radial
from jdpp.continuous._bases.torus import Torus, hartley, make_torus, torus_period, wide_enough
from jdpp.continuous._isotropic import IsotropicModel
from jdpp.continuous._samplers.projection import ProjectionMixture, SelectedFunctions
from jdpp.continuous._windows.window import Window

# The lowest frequencies, this many times `max_size`, are each included independently with their own probability.
LOW_FREQUENCIES_PER_SLOT = 32


class TorusSampler(ProjectionMixture):
    """Low frequencies are chosen one by one. The rest, where φ is small, come from a Poisson process."""

    _torus: Torus
    _probabilities: Array
    _tail_start: Array
    _tail_width: Array
    _tail_masses: Array  # cumulative over the shells
    _valid: Array

    def select(self, key: Array) -> SelectedFunctions:
        torus, capacity, num_low = self._torus, self._capacity, len(self._probabilities)
        uniforms = jax.random.uniform(key, (num_low + (capacity + 1) * (self.window.dim + 1),), torus.period.dtype)
        high, used, overflow = self._high_waves(uniforms[num_low:].reshape(capacity + 1, -1))
        chosen = jnp.concatenate([uniforms[:num_low] < self._probabilities, used])
        count = jnp.count_nonzero(chosen).astype(jnp.int32)
        waves = jnp.concatenate([torus.waves, high])[jnp.flatnonzero(chosen, size=capacity)]
        active, enclosure = jnp.arange(capacity) < count, self.window.enclosure

        def propose(uniforms: Array) -> tuple[Array, Array]:
            units = _from_squared_waves(uniforms, waves, count)
            rows = jnp.where(active[None], hartley(units, waves), 0)
            norms = jnp.sqrt(jnp.sum(rows**2, axis=1, keepdims=True))
            return enclosure.points(units * torus.period[None]), rows / jnp.where(norms > 0, norms, 1)

        status = jnp.where(overflow | (count > capacity), Status.OVERFLOW, Status.OK)
        status = jnp.where(self._valid, status, Status.INVALID_KERNEL)
        return SelectedFunctions(active, propose, count.astype(waves.dtype), status)

    def _high_waves(self, uniforms: Array) -> tuple[Array, Array, Array]:
        """Wave numbers beyond the low frequencies, which of them are used, and whether some did not fit."""
        torus, masses = self._torus, self._tail_masses
        arrivals = -jnp.cumsum(jnp.log1p(-uniforms[:, 0]))
        position = jnp.interp(arrivals, masses, jnp.arange(len(masses), dtype=masses.dtype))
        radii = radial.shell_radius(self._tail_start, self._tail_width, position)
        # Rounding would leave a shorter wave no phase. Any other short one is as good, down to distances that small.
        highest = jnp.maximum(0.01 / epsilon(radii.dtype) / jnp.max(torus.period), 16 * torus.radius)
        radii = jnp.where(radii > highest, highest * (1 + uniforms[:, 0]) / 2, radii)
        normals = lax.erf_inv(2 * uniforms[:, 1:] - 1 + epsilon(uniforms.dtype))
        waves = jnp.round((radii / radial.lengths(normals))[:, None] * normals * torus.period[None])
        repeated = jnp.any(jnp.tril(jnp.all(waves[:, None] == waves[None, :], axis=2), -1), axis=1)
        return waves, (arrivals < masses[-1]) & ~torus.resolves(waves) & ~repeated, arrivals[-1] < masses[-1]


def _from_squared_waves(uniforms: Array, waves: Array, count: Array) -> Array:
    """Points of the unit torus whose density is the mean square of the first `count` basis functions."""
    wave = waves[jnp.minimum((uniforms[:, 0] * count).astype(jnp.int32), count - 1)]
    choices, units = uniforms[:, 1], uniforms[:, 2:] - 0.5
    # A quarter of a wavelength turns sin² into cos², so what rejection would discard is moved instead.
    moved = 2 * choices > 1 + jnp.sin(4 * math.pi * jnp.sum(units * wave, axis=1))
    step = wave / (4 * jnp.maximum(jnp.sum(wave**2, axis=1, keepdims=True), 1))
    units = jnp.where(moved[:, None], units + step, units)
    return units - jnp.round(units)


def sampling_checks(model: IsotropicModel, window: Window, margins: int) -> list[Check]:
    """What a draw needs of the window."""
    spacing, sides, reach = _lengths(model, window)
    resolved = window.resolves(spacing, "The mean spacing of the points")
    return [resolved] if margins else [resolved, wide_enough(sides, reach, "periodic=True")]


@compiled()
def _lengths(model: IsotropicModel, window: Window) -> tuple[Array, Array, Array]:
    return model._intensity ** (-1 / model.dim), window.enclosure.sides, model._reach


@compiled("margins")
def size_on_torus(model: IsotropicModel, window: Window, margins: int) -> tuple[Array, Array]:
    """The mean and the variance of the number of points on the torus."""
    period = torus_period(window.enclosure.sides, model._reach, margins)
    density, volumes = model._beyond(jnp.zeros((), period.dtype))
    mean = model._intensity * jnp.prod(period)
    return mean, jnp.maximum(mean - jnp.prod(model.typical_frequency * period) * jnp.sum(volumes * density**2), 0)


def _intensity_ratio(model: IsotropicModel, torus: Torus, probabilities: Array) -> Array:
    """The intensity that the low frequencies and the shells give, over the model's own."""
    cells, count = jnp.prod(torus.period), jnp.sum(torus.resolves(torus.waves), dtype=probabilities.dtype)
    density, volumes = model._beyond((count / cells / radial.ball_volume(model.dim)) ** (1 / model.dim))
    ratio = (
        jnp.sum(probabilities) / cells + model.typical_frequency**model.dim * jnp.sum(density * volumes)
    ) / model._intensity
    # The sum over the shells is not finer than this.
    return jnp.where(jnp.abs(ratio - 1) > 1e-3, ratio, 1)


@compiled("max_size", "capacity", "margins")
def torus_sampler(
    model: IsotropicModel, window: Window, max_size: int, max_tries: int, capacity: int, margins: int
) -> TorusSampler:
    """Tabulate the spectral density for draws of up to `capacity` points on the torus."""
    model, window = lax.stop_gradient((model, window))
    torus = make_torus(torus_period(window.enclosure.sides, model._reach, margins), LOW_FREQUENCIES_PER_SLOT * capacity)
    probabilities = jnp.where(torus.resolves(torus.waves), model.spectrum(torus.frequencies), 0)
    # Rounding to the lattice moves a frequency by at most half the diagonal of a cell.
    start = jnp.maximum(torus.radius - radial.lengths(0.5 / torus.period), 0)
    density, volumes = model._beyond(start)
    masses = jnp.cumulative_sum(density * volumes, include_initial=True) * jnp.prod(
        model.typical_frequency * torus.period
    )
    ratio = _intensity_ratio(model, torus, probabilities)
    # A very rough kernel has mass beyond the last shell, which stands in for it.
    masses = masses.at[-1].add(jnp.maximum(1 - ratio, 0) * model._intensity * jnp.prod(torus.period))
    if margins:
        # A heavy tail wraps round the torus and raises the intensity. Independent thinning brings it back.
        probabilities, masses = probabilities / jnp.maximum(ratio, 1), masses / jnp.maximum(ratio, 1)
    valid = model.is_valid() & jnp.all(window.high > window.low) & jnp.isfinite(masses[-1])
    valid &= all_hold(sampling_checks(model, window, margins))
    fields = (torus, probabilities, start, model.typical_frequency, masses, valid)
    return TorusSampler(window, jnp.asarray(max_tries, jnp.int32), max_size, capacity, *fields)

"""The likelihood of a stationary model on the torus that joins the opposite sides of a window's enclosure."""

import jax.numpy as jnp
from jax import Array

from jdpp._base import tuning
from jdpp._base.batching import map_in_chunks
from jdpp._base.pytree import Pytree, static
from jdpp._base.tracing import nan_unless
from jdpp.continuous._bases.radial import lengths
from jdpp.continuous._bases.torus import hartley, is_below, make_torus
from jdpp.continuous._isotropic import IsotropicModel
from jdpp.continuous._likelihoods.expansion import HIGHEST_LEVEL, Spectrum
from jdpp.continuous._model import resolved_log_minor
from jdpp.continuous._pattern import Pattern
from jdpp.continuous._windows.window import Window

# The frequencies for each point, and the fewest in all.
FREQUENCIES_PER_POINT, FEWEST_FREQUENCIES = 4, 1024


class Joined(Pytree):
    """The number of frequencies that are resolved one by one."""

    count: int = static()

    @classmethod
    def for_points(cls, points: float) -> "Joined":
        """For a torus with about so many. Similar sizes share compiled code."""
        return cls(max(FEWEST_FREQUENCIES, 128 * -(-int(FREQUENCIES_PER_POINT * points) // 128)))


def log_likelihoods(model: IsotropicModel, window: Window, patterns: Pattern, count: int) -> Array:
    """Of a flat batch of patterns, from `count` frequencies; NaN if they are too few."""
    enclosure = window.enclosure
    torus, volume = make_torus(enclosure.sides, count), jnp.prod(enclosure.sides)
    frequencies, period = lengths(torus.waves / enclosure.sides[None]), enclosure.sides[None, None]
    is_low = is_below(frequencies, torus.radius).astype(volume.dtype)
    spectrum = Spectrum.of(model, frequencies, is_low, torus.radius, volume)
    density = spectrum.density
    core = (density**2 / (1 - density) - spectrum.counted) / spectrum.points

    def of_one(pattern: Pattern) -> Array:
        offsets = jnp.where(pattern.mask[:, None], enclosure.offsets(pattern.points), 0)
        basis, steps = hartley(offsets / period[0], torus.waves), offsets[:, None] - offsets[None]
        distances = lengths(steps - period * jnp.round(steps / period))
        kernel = spectrum.correlation(distances) + spectrum.tail(distances) + (basis * core[None]) @ basis.T
        return resolved_log_minor(kernel, pattern.mask) + pattern.size.astype(core.dtype) * jnp.log(model._intensity)

    rate = model._intensity + spectrum.rate - jnp.sum(jnp.log1p(-density) + density) / volume
    chunk = max(tuning.ENTRIES_AT_ONCE // (count * max(patterns.points.shape[1], 1)), 1)
    return nan_unless(2 * spectrum.level < HIGHEST_LEVEL, map_in_chunks(of_one, patterns, chunk) - rate * window.volume)

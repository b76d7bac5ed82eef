"""The Fourier basis of a box with its opposite faces glued, which diagonalises stationary kernels."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdpp._base.checks import Check
from jdpp._base.errors import LimitError
from jdpp._base.pytree import Pytree
from jdpp.continuous._bases.radial import lengths

# How many lattice points a box must have, for each one of the ball inside it, with some to spare.
BOX_TO_BALL = {1: 1.0, 2: 1.5, 3: 2.6}
# Beyond this many points the n × n matrices of one draw or one periodic likelihood pass several gigabytes.
MOST_POINTS = 20_000


def affordable(points: float) -> Check:
    """Whether a torus on which this many points are expected is small enough."""
    return Check(
        points <= MOST_POINTS,
        lambda: (
            f"The model expects {points:.3g} points in and round this window, and the cost grows with their "
            f"cube. Use a window with under {MOST_POINTS}; intensity is per unit volume."
        ),
        LimitError,
    )


def wide_enough(sides: Array | np.ndarray, reach: Array | float, option: str) -> Check:
    """Whether a box can be made periodic, as `option` asks, without a point repelling its own image."""
    return Check(
        jnp.min(sides) >= reach,
        lambda: (
            f"{option} joins opposite sides of the window, which are only {jnp.min(sides):.3g} apart, and points "
            f"interact up to a distance of about {reach:.3g}. Leave {option} out."
        ),
        ValueError,
    )


def torus_period(sides: Array, reach: Array | float, margins: int) -> Array:
    """The sides of a torus that exceeds a box by `margins` times a kernel's reach."""
    # On a smaller torus than three reaches, a point would feel its own image.
    return jnp.maximum(sides, (3 - margins) * reach) + margins * reach if margins else sides


def hartley(units: Array, waves: Array) -> Array:
    """cos + sin of 2π k·u for all points u and wave numbers k: a real orthonormal basis on the unit torus."""
    cycles = units @ waves.T
    return math.sqrt(2) * jnp.cos(2 * math.pi * (cycles - jnp.round(cycles) - 0.125))


def is_below(frequencies: Array, radius: Array) -> Array:
    """The radius of a torus is itself a frequency, and rounding must not split those that equal it."""
    return frequencies < radius * (1 - 1e-5)


class Torus(Pytree):
    """A torus, with the wave numbers of all its frequencies below `radius`, padded to a fixed count."""

    period: Array
    waves: Array
    radius: Array

    @property
    def frequencies(self) -> Array:
        return lengths(self.waves / self.period[None])

    def resolves(self, waves: Array) -> Array:
        """Whether each wave number is one of the torus's own."""
        return is_below(lengths(waves / self.period[None]), self.radius)


def make_torus(period: Array, count: int) -> Torus:
    """The torus with at most `count` frequencies. The shapes do not depend on the period."""
    period = lax.stop_gradient(period)
    size = int(count * BOX_TO_BALL[len(period)]) + 2
    reaches = jnp.floor(jnp.arange(size, dtype=period.dtype)[:, None] * (period / period.max())[None] / 2)
    reach = reaches[jnp.count_nonzero(jnp.prod(2 * reaches + 1, axis=1) <= size) - 1].astype(jnp.int32)
    waves = _lattice(reach, size).astype(period.dtype)
    used = jnp.arange(size) < jnp.prod(2 * reach + 1)
    frequencies = jnp.where(used, lengths(waves / period[None]), jnp.inf)
    order = jnp.argsort(frequencies)
    radius = jnp.minimum(frequencies[order[count]], jnp.min((reach + 1) / period))
    return Torus(period, waves[order[:count]], radius)


def _lattice(reach: Array, size: int) -> Array:
    """The integer points with |k| ≤ reach in row-major order, then points beyond."""
    sides = 2 * reach + 1
    strides = (jnp.prod(sides) // jnp.cumprod(sides)).astype(jnp.int32)
    steps = jnp.arange(size, dtype=jnp.int32)[:, None] // strides[None]
    return jnp.where(jnp.arange(len(reach))[None] == 0, steps, steps % sides[None]) - reach[None]

"""Integrals of functions that depend on the length of a frequency alone."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jdpp.continuous._windows.window import gauss_legendre

# Quadrature of radial Fourier transforms: its nodes, those to a cycle of the Bessel function, and logarithmic shells.
RADIAL_FREQUENCIES = 512
SAMPLES_PER_CYCLE = 16
SHELLS = 512
SHELL_WIDTH = 1 / 32

Radial = Callable[[Array], Array]


def ball_volume(dim: int) -> float:
    """Volume of the unit ball."""
    return math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)


def lengths(vectors: Array) -> Array:
    """Euclidean norms along the last axis, with derivative zero at zero."""
    return safe_sqrt(jnp.sum(vectors**2, axis=-1))


def safe_sqrt(values: Array) -> Array:
    """The square root, with derivative zero at zero."""
    return jnp.where(values == 0, 0, jnp.sqrt(jnp.where(values == 0, 1, values)))


def shell_radius(start: Array, scale: Array, position: Array) -> Array:
    """Radii that grow from `start`, first in steps small against `scale`, then geometrically."""
    return start + scale * jnp.expm1(position * SHELL_WIDTH) / 4


def shells(start: Array, scale: Array, dim: int) -> tuple[Array, Array]:
    """Radii and volumes, in units of scale^dim, of thin shells that fill the space beyond `start`."""
    middles = jnp.arange(SHELLS, dtype=start.dtype) + 0.5
    radii = shell_radius(start, scale, middles)
    widths = SHELL_WIDTH * jnp.exp(middles * SHELL_WIDTH) / 4
    return radii, dim * ball_volume(dim) * (radii / scale) ** (dim - 1) * widths


def fourier_transform(spectrum: Radial, cutoff: Array, dim: int, nodes: int = RADIAL_FREQUENCIES) -> Radial:
    """∫ spectrum(‖ω‖) exp(2πi ω·x) dω as a function of ‖x‖, for a smooth spectrum that ends at `cutoff`.

    Integrating out all axes but one leaves a cosine transform, which one FFT tabulates. The table reaches
    `nodes` / 2 cycles of the cutoff, and the transform counts as zero beyond.
    """
    along = jnp.arange(nodes, dtype=cutoff.dtype) / nodes
    if dim == 1:
        profile = spectrum(cutoff * along)
    else:
        across, weights = gauss_legendre(64)
        weights = weights * (2 if dim == 2 else 2 * math.pi * across)
        radii = jnp.hypot(along[:, None], jnp.asarray(across, cutoff.dtype)[None, :])
        profile = spectrum(cutoff * radii) @ jnp.asarray(weights, cutoff.dtype)
    profile = profile.at[0].multiply(0.5) * 2 / nodes
    waves = jnp.fft.rfft(jnp.stack([profile, profile * along]), nodes * SAMPLES_PER_CYCLE)
    values, slopes = waves[0].real, waves[1].imag * (2 * math.pi / SAMPLES_PER_CYCLE)
    # One row for each interval, so that a distance costs one gather and its derivative one scatter.
    rows = cutoff**dim * jnp.stack([values[:-1], jnp.diff(values), slopes[:-1], slopes[1:]], axis=1)

    def at(distances: Array) -> Array:
        position = jnp.minimum(distances * cutoff * SAMPLES_PER_CYCLE, len(rows))
        index = jnp.minimum(lax.stop_gradient(position).astype(jnp.int32), len(rows) - 1)
        t, (value, rise, first, last) = position - index, jnp.unstack(rows[index], axis=-1)
        bend = (1 - t) * (first - rise) - t * (last - rise)
        return jnp.where(position < len(rows), value + t * (rise + (1 - t) * bend), 0)

    return at

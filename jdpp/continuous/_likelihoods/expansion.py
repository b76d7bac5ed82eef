"""The likelihood kernel of a stationary model on one tile, whose points may be kept with a probability p(x).

With K the operator restricted to the tile, L = K + K² + ... and log det(I + L) = tr K + tr K² / 2 + ...
The first-order terms are known in closed form. The rest is at least quadratic in the spectral density, so the
low frequencies of a torus round the tile carry it, however rough the kernel is. The high ones, where the density is
small, count as they would in all of space.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base.tolerances import epsilon
from jdpp._numerics import linalg
from jdpp.continuous._bases import radial
from jdpp.continuous._isotropic import IsotropicModel

# The frequencies that are not resolved one by one may have a spectral density up to this.
HIGHEST_LEVEL = 0.25
# The density of the high frequencies levels off over this share of the low ones. A sharp end would ring in space.
RAMP = 0.3
# They are tabulated to this many times the highest low frequency, or to this many typical frequencies.
TABLE_RADII, TABLE_TYPICAL, TABLE_NODES = 4, 8, 128


def _beyond_first_order(density: Array) -> Array:
    """-log(1 - φ) - φ. A series serves a small φ, where rounding would be magnified by the volume of high shells."""
    series = density**2 * (1 / 2 + density * (1 / 3 + density * (1 / 4 + density / 5)))
    return jnp.where(density > 0.03, -jnp.log1p(-density) - density, series)


class Spectrum(NamedTuple):
    """A model as a torus sees it. Kernels are in units of the intensity."""

    correlation: Callable[[Array], Array]
    # φ at the low frequencies, and the number of points on the torus.
    density: Array
    points: Array
    # φ² / (1 - φ) for the high frequencies: its Fourier transform, and what that has of the low ones.
    tail: Callable[[Array], Array]
    counted: Array
    # What they add to the normaliser in a unit volume, and their typical φ.
    rate: Array
    level: Array

    @classmethod
    def of(
        cls, model: IsotropicModel, frequencies: Array, copies: Array | int, radius: Array, volume: Array
    ) -> "Spectrum":
        """The torus of this `volume` has so many `copies` of each of its `frequencies` below `radius`."""
        ceiling, intensity = 1 - math.sqrt(epsilon(frequencies.dtype)), model._intensity
        # Where the low frequencies hold all of φ, its edge must not pass for a high one.
        highest = jnp.minimum(4 * model.spectrum(radius), 0.9)

        def high(frequencies: Array) -> Array:
            ramp = jnp.clip(frequencies / radius - 1 + RAMP, 0, RAMP) ** 2 / (2 * RAMP) + 1 - RAMP / 2
            return jnp.minimum(model.spectrum(jnp.maximum(frequencies, radius * ramp)), highest)

        def excess(frequencies: Array) -> Array:
            return (density := high(frequencies)) ** 2 / (1 - density)

        scale = lax.stop_gradient(model.typical_frequency)
        cutoff = jnp.maximum(TABLE_RADII * radius, TABLE_TYPICAL * scale)
        tail, profile = radial.fourier_transform(excess, cutoff, model.dim, TABLE_NODES), model.tabulated_profile()
        # The leading term is the table's, so that its error cancels against that of the points.
        radii, volumes = radial.shells(jnp.zeros_like(scale), scale, model.dim)
        rate = scale**model.dim * jnp.sum(volumes * (_beyond_first_order(high(radii)) - excess(radii) / 2))
        rate += tail(0 * scale) / 2 - jnp.sum(copies * _beyond_first_order(high(frequencies))) / volume
        return cls(
            lambda distances: profile(distances) / intensity,
            jnp.where(copies > 0, jnp.minimum(model.spectrum(frequencies), ceiling), 0),
            intensity * volume,
            lambda distances: tail(distances) / intensity,
            jnp.where(copies > 0, excess(frequencies), 0),
            rate,
            high(radius) / 2,
        )

    def rate_at(self, kept: Array) -> Array:
        """`rate` where points are kept with this probability."""
        return self.rate * kept**2 * (3 - 2 * self.level) / (3 - 2 * self.level * kept)

    def share_at(self, kept: Array) -> Array:
        """The root of the share of `tail` that is left there."""
        return radial.safe_sqrt(kept * (1 - self.level) / (1 - self.level * kept))


class Expansion(NamedTuple):
    """For the inner products O of the basis: I - φ O, its inverse, and what φ adds to log det(I + L) beyond tr K."""

    system: Array
    inverse: Array
    excess: Array

    @classmethod
    def of(cls, density: Array, overlaps: Array) -> "Expansion":
        def solve(overlaps: Array) -> tuple[Array, Array, Array]:
            # The symmetric form needs √φ, whose second derivative overflows in the tail.
            system = linalg.add_to_diagonal(-density[:, None] * overlaps, 1)
            _, log_gap, inverse = linalg.slogdet_and_inverse(system)
            return system, lax.stop_gradient(inverse), -log_gap - density @ jnp.diagonal(overlaps)

        if len(overlaps) == 1:
            return cls(*(part[None] for part in solve(overlaps[0])))
        return cls(*jax.vmap(solve)(overlaps))

    def solved(self, rows: Array) -> Array:
        """Each block of rows (blocks, points, functions), times its inverse. The derivative costs no more than that."""

        def times(matrices: Array, is_transposed: bool = False) -> Callable[..., Array]:
            return lambda *given: jnp.einsum("bnj,bji->bni" if is_transposed else "bnj,bij->bni", given[-1], matrices)

        return lax.custom_linear_solve(times(self.system), rows, times(self.inverse), times(self.inverse, True))


def likelihood_kernel(
    spectrum: Spectrum, expansion: Expansion, distances: Array, bases: tuple[Array, Array], shares: Array | None
) -> Array:
    """L(x, y) / ρ √(p(x) p(y)) for all pairs of two lists of points. `shares` of the tail are left for each pair."""

    def paired(right: Array) -> Array:
        return jnp.sum(jnp.einsum("bxi,byi->bxy", bases[0], right), axis=0) / spectrum.points

    first, counted = (bases[1] * values[None, None] for values in (spectrum.density, spectrum.counted))
    higher = expansion.solved(first) - first
    if shares is None:
        return spectrum.correlation(distances) + spectrum.tail(distances) + paired(higher - counted)
    return spectrum.correlation(distances) + paired(higher) + shares * (spectrum.tail(distances) - paired(counted))

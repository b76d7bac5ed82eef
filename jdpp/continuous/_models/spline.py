"""A stationary model whose spectral density is a free curve."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jdpp._base.arguments import as_real
from jdpp._base.errors import InvalidKernelError
from jdpp._base.pytree import assign
from jdpp._base.tracing import is_concrete
from jdpp.continuous._bases import radial
from jdpp.continuous._models.stationary import Stationary, as_dim
from jdpp.continuous._windows.window import cast, common_dtype

# The highest frequency, in units of the scale. It leaves room for a process that is close to Poisson.
SPLINE_CUTOFF = {1: 24.0, 2: 7.0, 3: 4.0}


def knot_positions(count: int, dim: int) -> np.ndarray:
    """log(1 + ‖ω‖² / scale²) at the centre of each of `count` cubic B-splines."""
    return (np.arange(count) - 1) / (count - 3) * math.log1p(SPLINE_CUTOFF[dim] ** 2)


class SplineSpectrum(Stationary):
    """The nonparametric stationary model: logit φ is a cubic spline in log(1 + ‖ω‖² / scale²).

    The knots are evenly spaced, and φ tapers to zero at 24, 7 or 4 times `scale` in 1, 2 or 3 dimensions.
    Any coefficients give a valid process. `jdpp.learning.fit_stationary` returns one.

    Args:
        coefficients: those of the spline.
        scale: a typical frequency, in cycles per unit length.
        dim: 1, 2 or 3; static.

    >>> from jdpp.continuous import SplineSpectrum
    >>> model = SplineSpectrum([4.0, 0.0, -4.0, -8.0, -12.0], scale=5.0)
    >>> float(model.spectral_density(0.0))
    0.5
    """

    coefficients: Float[Array, " knots"]
    scale: Float[Array, ""]

    def __init__(self, coefficients: ArrayLike, scale: ArrayLike, *, dim: int = 2) -> None:
        leaves = as_real(coefficients, "coefficients"), as_real(scale, "scale")
        with jax.ensure_compile_time_eval():
            spline, width = cast(leaves, common_dtype(leaves))
        if spline.ndim != 1 or len(spline) < 4 or width.ndim:
            raise ValueError(
                f"Expected 4 or more coefficients and one scale, not shapes {spline.shape} and {width.shape}."
            )
        if is_concrete(spline, width) and not (np.isfinite(spline).all() and 0 < float(width) < math.inf):
            raise InvalidKernelError(f"Expected finite coefficients and a scale above 0, not {spline}, {width}.")
        assign(self, dim=as_dim(dim), coefficients=spline, scale=width)

    @property
    def typical_frequency(self) -> Array:
        return self.scale

    def is_valid(self) -> Array:
        return jnp.all(jnp.isfinite(self.coefficients)) & (self.scale > 0)

    def profile(self, distances: Array) -> Array:
        return self.tabulated_profile()(distances)

    def tabulated_profile(self) -> radial.Radial:
        return radial.fourier_transform(self.spectrum, SPLINE_CUTOFF[self.dim] * self.scale, self.dim)

    def spectrum(self, frequencies: Array) -> Array:
        ratio = jnp.minimum(frequencies / self.scale, SPLINE_CUTOFF[self.dim]).reshape(-1, 1)
        knots = knot_positions(len(self.coefficients), self.dim)
        gaps = jnp.abs(jnp.log1p(ratio**2) - jnp.asarray(knots, ratio.dtype)[None]) / float(-knots[0])
        basis = (jnp.maximum(2 - gaps, 0) ** 3 - 4 * jnp.maximum(1 - gaps, 0) ** 3) / 6
        taper = (1 - (ratio[:, 0] / SPLINE_CUTOFF[self.dim]) ** 8) ** 3
        return (jax.nn.sigmoid(jnp.sum(basis * self.coefficients[None], axis=1)) * taper).reshape(frequencies.shape)

"""An extended L-ensemble whose factor has columns of very different lengths."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base.tracing import precise
from jdpp._matrices import LowRank
from jdpp._matrices.matrix import take_rows
from jdpp._numerics import determinants
from jdpp._numerics.orthonormal import orthonormalize
from jdpp._processes import Extended, saddle
from jdpp._processes.forms import SpectralForm

# From this many items a column, passes over the rows are all that diagonalising costs.
TALL_ITEMS = 1000


class GradedExtended(Extended):
    """`Extended(LowRank(F), V)` for real F and V, with a likelihood that never adds long columns to short ones.

    On a cloud that is a times longer than wide, the columns of degree k span a factor aᵏ, and F Fᵀ its square.
    """

    __init__ = Extended.__init__

    def spectral_form(self, size: Array | int | None = None) -> SpectralForm:
        """Of a tall pair, in the coordinates of one basis for both V and F, which takes two passes over the rows."""
        L, (n, p) = self.L, self.V.shape
        if (
            not isinstance(L, LowRank)
            or L.core is not None
            or self.active is not None
            or n < TALL_ITEMS * self.traits.rank_bound
        ):
            return super().spectral_form(size)
        joint = orthonormalize(jnp.concatenate([self.V, L.factor], axis=1), lambda result: result)
        small = Extended(
            self.inherit_precision(LowRank(joint.coefficients[:, p:])), joint.coefficients[:, :p]
        ).spectral_form(size)
        arrays = joint.partial @ (joint.finish @ small.vectors), small.off, small.on, small.log_scale
        vectors, off, on, log_scale = _differentiable(self, arrays)
        return small._replace(vectors=vectors, off=off, on=on, log_scale=log_scale)

    def log_weight(self, indices: Array) -> Array:
        L, (n, p) = self.L, self.V.shape
        if not isinstance(L, LowRank) or L.core is not None or self.active is not None or len(indices) <= p:
            return super().log_weight(indices)
        keep, rank = indices < n, L.factor.shape[1]
        extra, width = jnp.sum(keep, dtype=jnp.int32) - p, min(rank, len(indices) - p)
        lengths = jnp.sqrt(jnp.mean(lax.stop_gradient(L.factor) ** 2, axis=0))
        order = jnp.argsort(-lengths)
        unit = lengths[order[jnp.clip(extra - 1, 0, rank - 1)]]
        unit = jnp.where(unit > 0, unit, 1)
        # The longest columns border the matrix, each with its inverse weight in the corner.
        rows, shrink = take_rows(L.factor, indices)[:, order] / unit, 1 / jnp.maximum(lengths[order[:width]] / unit, 1)
        V_rows, V_size, log_column_scale = saddle.scaled_rows(self.V, indices)
        border = jnp.concatenate([V_rows, rows[:, :width] * shrink[None, :]], axis=1)
        block, corner = rows[:, width:] @ rows[:, width:].T, jnp.diag(jnp.pad(shrink**2, (p, 0)))
        border_size = jnp.maximum(jnp.abs(border), jnp.pad(V_size, ((0, 0), (0, width))))
        minor = determinants.minor(
            jnp.block([[block, border], [border.T, -corner]]),
            jnp.pad(keep, (0, p + width), constant_values=True),
            jnp.block([[determinants.entry_magnitude(block), border_size], [border_size.T, corner]]),
        )
        log_scale = log_column_scale + 2 * (extra.astype(unit.dtype) * jnp.log(unit) - jnp.sum(jnp.log(shrink)))
        return jnp.where(
            (extra >= 0) & (extra <= rank), minor.signed(p + width).log(True, self.precision) + log_scale, -jnp.inf
        )


@jax.custom_jvp
def _differentiable(dpp: Extended, arrays: tuple[Array, ...]) -> tuple[Array, ...]:
    """The arrays of the spectrum of `dpp`. Under differentiation the general route replaces them."""
    return arrays


@_differentiable.defjvp
@precise
def _(primals: tuple[Extended, ...], tangents: tuple[Extended, ...]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    def general(dpp: Extended) -> tuple[Array, ...]:
        spectrum = Extended.spectral_form(dpp)
        return spectrum.vectors, spectrum.off, spectrum.on, spectrum.log_scale

    return jax.jvp(general, primals[:1], tangents[:1])

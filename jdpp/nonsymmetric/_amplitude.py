"""The matrix function √(K (I - K)) (K / ‖K‖)^exponent, with a derivative that survives repeated eigenvalues."""

import jax
import jax.numpy as jnp
from jax import Array

from jdpp._base import tolerances
from jdpp._base.tracing import precise
from jdpp._numerics import linalg
from jdpp._numerics.linalg import adjoint


def _spectrum(K: Array, exponent: Array, floor: Array) -> tuple[Array, Array, Array, Array]:
    """Eigenvalues, vectors, the function's values, and the eigenvalues again with 1/2 for those at 0 or 1."""
    values, vectors = linalg.eigh(linalg.hermitian_part(K))
    # The root would magnify rounding at either end.
    noise = tolerances.rounding(K.dtype, len(K)) * values[-1] + floor
    at_an_end = (values <= noise) | (values >= 1 - noise)
    inner = jnp.where(at_an_end, 0.5, values)
    mapped = jnp.sqrt(inner * (1 - inner)) * jnp.minimum(inner / _largest(values), 1) ** exponent
    return values, vectors, jnp.where(at_an_end, 0, mapped), inner


def _largest(values: Array) -> Array:
    return jnp.where(values[-1] > 0, values[-1], 1)


@jax.custom_jvp
@precise
def amplitude(K: Array, exponent: Array, floor: Array) -> Array:
    """For a Hermitian K with eigenvalues in [0, 1] that are uncertain by `floor`."""
    _, vectors, mapped, _ = _spectrum(K, exponent, floor)
    return linalg.hermitian_part((vectors * mapped[None, :]) @ adjoint(vectors))


@amplitude.defjvp
@precise
def _(primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    """The formula of Daleckii and Krein: divided differences in the eigenbasis."""
    (K, exponent, floor), (change, exponent_change, _) = primals, tangents
    values, vectors, mapped, inner = _spectrum(K, exponent, floor)
    inside = adjoint(vectors) @ linalg.hermitian_part(change) @ vectors
    slopes = mapped * ((0.5 + exponent) / inner - 0.5 / (1 - inner))
    gaps, room = values[:, None] - values[None, :], jnp.where(mapped > 0, jnp.minimum(inner, 1 - inner), 0)
    close = jnp.abs(gaps) <= tolerances.epsilon(K.dtype) ** (1 / 3) * jnp.minimum(room[:, None], room[None, :])
    differences = (mapped[:, None] - mapped[None, :]) / jnp.where(close, 1, gaps)
    moved = inside * jnp.where(close, (slopes[:, None] + slopes[None, :]) / 2, differences)
    largest = _largest(values)
    rescaled = jnp.log(inner / largest) * exponent_change - exponent * jnp.real(inside[-1, -1]) / largest
    result = linalg.hermitian_part((vectors * mapped[None, :]) @ adjoint(vectors))
    return result, vectors @ (moved + jnp.diag(mapped * rescaled)) @ adjoint(vectors)

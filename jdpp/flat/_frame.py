"""Coordinates in which a point cloud is centred and round."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import tolerances
from jdpp._base.tracing import compiled
from jdpp._numerics import linalg


class Frame(NamedTuple):
    """points / lengthscale is a rigid motion of `coordinates` · exp(`log_spreads`).

    `hull` is the dimension of the affine hull. One rounding of the points moves the coordinates by `input_noise`,
    and the change of frame moved them by `own_noise`.
    """

    coordinates: Array
    log_spreads: Array
    hull: Array
    input_noise: Array
    own_noise: Array


def zero_level(noise: Array) -> Array:
    """Below this a singular value counts as zero. Points too coarse for that judgement are taken as exact."""
    return jnp.minimum(8 * noise, tolerances.epsilon(noise.dtype) ** 0.5)


@compiled("dimension")
def principal_frame(points: Array, lengthscale: Array, dimension: int) -> Frame:
    """The first `dimension` principal axes. The map carries no derivative, since any fixed one would do."""
    fixed, epsilon = lax.stop_gradient(points), tolerances.epsilon(points.dtype)
    centred = points - (fixed[0] + jnp.mean(fixed - fixed[:1], axis=0))[None, :]
    centred -= jnp.mean(lax.stop_gradient(centred), axis=0, keepdims=True)
    magnitude, reach = jnp.max(jnp.abs(fixed), axis=0), jnp.max(jnp.abs(lax.stop_gradient(centred)), axis=0)
    varies = reach > 2 * epsilon * magnitude
    reach = jnp.where(varies, reach, 1)
    widths, coarseness = jnp.where(varies, reach / lengthscale, 0), jnp.where(varies, magnitude / reach, 0)
    widest = lax.stop_gradient(jnp.max(widths))
    # Wide coordinates first, which lets the SVD resolve the narrow ones.
    order = jnp.argsort(-lax.stop_gradient(widths))
    unit = jnp.where(varies[None, :], centred / reach[None, :], 0)[:, order]
    widths, coarseness = widths[order] / widest, coarseness[order]
    triangle = linalg.qr(lax.stop_gradient(unit))[1] / len(points) ** 0.5

    # The hull does not depend on the units of the coordinates, so it is judged without them.
    _, values, directions = linalg.svd(triangle)
    noise = epsilon * (jnp.abs(directions) @ coarseness) + tolerances.rounding(points.dtype) * values[0]
    hull = jnp.sum(values > zero_level(noise), dtype=jnp.int32)

    axes = linalg.svd(triangle * widths[None, :])[2][:dimension] * widths[None, :]
    rotated = unit @ axes.T
    spreads = jnp.sqrt(jnp.mean(lax.stop_gradient(rotated) ** 2, axis=0))
    gains = epsilon * jnp.abs(lax.stop_gradient(axes)) / spreads[:, None]
    log_spreads = jnp.log(spreads) + jnp.log(widest)
    return Frame(rotated / spreads[None, :], log_spreads, hull, jnp.max(gains @ coarseness), jnp.max(gains.sum(1)))

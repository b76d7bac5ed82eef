"""The Gaussian limit in many dimensions, where the top degree has far more monomials than a sample has items.

Up to lower degrees its kernel is (x · y)ᵏ, whose factor is the monomials √(k! / α!) xᵅ themselves. Orthonormalising
them would be nearly all the work, and is needless if the directions that a sample uses are clear of their rounding.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdpp._base import tolerances
from jdpp._base.tracing import compiled
from jdpp._matrices import LowRank
from jdpp._numerics import linalg
from jdpp.flat._monomials import generations
from jdpp.flat._space import Space, orthonormalized


@compiled("extra")
def monomial_factor(points: Array, lengthscale: Array, below: Space, extra: int) -> tuple[Array, Array, Array]:
    """The factor of the next degree, a basis of those `below`, and whether they serve `extra` items beyond these."""
    lower, degree = orthonormalized(below.basis), below.degree + 1
    coordinates = (points - jnp.mean(lax.stop_gradient(points), axis=0, keepdims=True)) / lengthscale[None, :]
    coordinates /= jnp.max(jnp.abs(lax.stop_gradient(coordinates)))
    monomials = jnp.ones_like(points[:, :1])
    for generation in list(generations(degree, points.shape[1]))[1:]:
        parent, axis = generation.parent.astype(np.int32), generation.axis.astype(np.int32)
        monomials = monomials[:, parent] * coordinates[:, axis] * generation.weights.astype(points.dtype)[None, :]
    factor = LowRank(monomials).projected(lower).factor
    # The singular values of some columns bound those of all from below.
    fixed = lax.stop_gradient(factor)
    longest = jnp.argsort(-jnp.sum(fixed**2, axis=0))[: 2 * extra]
    last_needed = linalg.svd(linalg.qr(fixed[:, longest])[1])[1][extra - 1]
    error = tolerances.epsilon(points.dtype) * linalg.norm(lax.stop_gradient(monomials))
    return factor / last_needed, lower, error < tolerances.accuracy(points.dtype) * last_needed

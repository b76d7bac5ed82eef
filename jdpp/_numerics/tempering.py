"""A matrix whose columns have scales that span hundreds in the logarithm, split into strong directions and a rest.

At a fixed size, a direction that is far stronger than the last one needed is in nearly every sample, so its strength
can be capped. Capping the columns' own scales would be wrong where the strongest are copies of each other.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jdpp._base import loops, tolerances
from jdpp._base.indexing import argmax
from jdpp._numerics import linalg


def cap(dtype: DTypeLike) -> float:
    """The logarithm of the largest ratio of squared strengths that is kept. The law moves by about its inverse."""
    return -math.log(tolerances.epsilon(dtype)) - 2


class Pivots(NamedTuple):
    """Columns in the order of pivoted Gram-Schmidt, with log strengths, and the share of each that was still new.

    Row j of `alive` marks the columns that the first j pivots do not span.
    """

    columns: Array
    strengths: Array
    shares: Array
    alive: Array


def pivots_of(matrix: Array, log_scales: Array, steps: int, noise: Array | float) -> Pivots:
    """A column counts as spanned once at most the share `noise` of its length is left."""
    matrix, log_scales = lax.stop_gradient((matrix, log_scales))
    lengths = jnp.sqrt(jnp.sum(linalg.abs_squared(matrix), axis=0))
    log_lengths, is_alive = log_scales + jnp.log(lengths), (lengths > 0) & (log_scales > -jnp.inf)

    def pivot(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        rest, shares = state
        strengths = jnp.where(shares > noise, log_lengths + jnp.log(shares), -jnp.inf)
        column = argmax(strengths)
        direction = rest[:, column] / jnp.where(shares[column] > 0, shares[column], 1)
        for _pass in range(2):
            rest -= jnp.outer(direction, jnp.conj(direction) @ rest)
        left = jnp.where(shares > noise, jnp.sqrt(jnp.sum(linalg.abs_squared(rest), axis=0)), 0)
        return (rest, left), (column, strengths[column], shares[column], left > noise)

    start = matrix / jnp.where(lengths > 0, lengths, 1)[None], is_alive.astype(lengths.dtype)
    columns, strengths, shares, alive = loops.scan(pivot, start, length=steps)[1]
    return Pivots(columns, strengths, shares, jnp.concatenate([is_alive[None], alive]))


def split(matrix: Array, pivots: Pivots, is_strong: Array) -> tuple[Array, Array, Array]:
    """Q, R and a rest with matrix = Q R + rest, where Q spans the leading pivots that are strong. Differentiable."""
    # The other pivots give way to unit vectors in rows of their own, since they may be dependent.
    chosen = jnp.concatenate([matrix[:, pivots.columns] * is_strong[None], jnp.diag(~is_strong).astype(matrix.dtype)])
    Q = linalg.qr(chosen)[0][: len(matrix)] * is_strong[None]
    R = linalg.adjoint(Q) @ matrix
    rest = matrix - Q @ R
    rest -= Q @ (linalg.adjoint(Q) @ rest)
    # What rounding leaves of a spanned column would be magnified by its scale.
    return (
        Q,
        jnp.where(pivots.alive[:-1] & is_strong[:, None], R, 0),
        jnp.where(pivots.alive[jnp.sum(is_strong)][None], rest, 0),
    )


def times_exp(values: Array, exponents: Array) -> Array:
    """Zero stays zero, whatever its exponent is."""
    return values * jnp.exp(jnp.where(values == 0, 0, jnp.minimum(exponents, 60)))

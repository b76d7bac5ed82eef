"""Blends a fitted B with the identity, and rescales the blend to the observed number of points.

The trace penalty makes B too small, and leaves it a rank near the size of the largest pattern, so that a larger
pattern has probability zero. B = I, the kernel itself, has neither fault and no knowledge of the data.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops
from jdpp._base.tracing import compiled
from jdpp._numerics import linalg
from jdpp.continuous._model import log_minor
from jdpp.learning._continuous.problem import Problem


def _scale_for(size: Array, spectrum: Array, slopes: Array, offset: Array | float) -> Array:
    """The t at which offset + Σ slopes · t / (1 + t · spectrum), which rises with t, equals `size`."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        short = offset + jnp.sum(slopes / (jnp.exp(-middle) + spectrum)) < size
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    # The upper end keeps the eigenvalues finite when the size is the rank, which no finite scale reaches.
    centre = -jnp.log(jnp.max(spectrum))
    return jnp.exp(loops.fori_loop(0, 40, halve, (centre - 30, centre + 20))[0])


def _blend(factor: Array, moments: Array, shrinkage: Array, size: Array) -> tuple[Array, Array, Array]:
    """α and β with which B = α I + β F Fᵀ has the expected `size`, and log det(I + M B).

    α is the share `shrinkage` of what the identity would need alone.
    """
    alpha = shrinkage * _scale_for(size, moments, moments, 0.0)
    damping = 1 / (1 + alpha * moments)
    # By Woodbury's identity, only a matrix of the factor's rank is diagonalised.
    spectrum, vectors = linalg.eigh(factor.T @ ((moments * damping)[:, None] * factor))
    spectrum, slopes = jnp.maximum(spectrum, 0), (moments * damping**2) @ (factor @ vectors) ** 2
    beta = _scale_for(size, spectrum, slopes, jnp.sum(1 - damping))
    return alpha, beta, jnp.sum(jnp.log1p(alpha * moments)) + jnp.sum(jnp.log1p(beta * spectrum))


@compiled()
def shrink(factor: Array, problem: Problem, shrinkage: Array) -> tuple[Array, Array]:
    """α and β for the mean size of the patterns."""
    size = problem.weights @ jnp.sum(problem.mask, axis=1, dtype=factor.dtype)
    return _blend(factor, problem.moments, shrinkage, size)[:2]


@compiled()
def held_out_scores(factor: Array, problem: Problem, held_out: Array, shrinkages: Array | None) -> Array:
    """Total log-likelihood of the patterns at the indices `held_out` for each shrinkage, or for B as it is."""
    features, mask = problem.features[held_out], problem.mask[held_out]
    size = problem.weights @ jnp.sum(problem.mask, axis=1, dtype=factor.dtype)
    flat, fitted = (rows @ linalg.adjoint(rows) for rows in (features, features @ factor))

    def score(alpha: Array | float, beta: Array | float, normalizer: Array) -> Array:
        return jnp.sum(jax.vmap(log_minor)(alpha * flat + beta * fitted, mask) - normalizer)

    if shrinkages is None:
        moments = linalg.add_to_diagonal(factor.T @ (problem.moments[:, None] * factor), 1)
        return score(0.0, 1.0, linalg.slogdet(moments)[1])[None]
    return lax.map(lambda shrinkage: score(*_blend(factor, problem.moments, shrinkage, size)), shrinkages)

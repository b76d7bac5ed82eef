"""Orthonormal polynomials on a point cloud by block Arnoldi iteration, which never forms a monomial.

Degree j comes from the products of every coordinate with every polynomial of degree j - 1. There are more products
than new polynomials, so an SVD picks the best conditioned ones, and what it discards measures the error.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops, tolerances, tuning
from jdpp._base.batching import map_in_chunks
from jdpp._base.tracing import compiled
from jdpp._numerics import linalg
from jdpp.flat._frame import Frame, zero_level
from jdpp.flat._points import find_copies


class Recurrence(NamedTuple):
    """For each degree from 1, padded with zeros: new polynomials = mix @ products - overlap @ earlier ones.

    `couplings` are the inner products of the new polynomials with the products, `ranks` how many are new, and
    `errors` their estimated errors.
    """

    mix: Array
    overlap: Array
    couplings: Array
    ranks: Array
    errors: Array


@compiled("limits", "parents", "goal")
def arnoldi(points: Array, frame: Frame, limits: tuple[int, ...], parents: int, goal: int) -> tuple[Array, Recurrence]:
    """The polynomials' values, one row each and padded with zero rows, and their recurrence.

    Degree j adds at most `limits[j - 1]` polynomials, and none once there are `goal`. No degree before the last
    may add more than `parents`.
    """
    (n, dimension), dtype, width = frame.coordinates.shape, points.dtype, max(limits)
    copies = find_copies(points)
    # Only the first copy of a point takes part. Rounding would otherwise tell copies apart, more at each degree.
    roots = jnp.sqrt(copies.multiplicity.astype(dtype))
    constant = jnp.where(copies.first == jnp.arange(n, dtype=jnp.int32), roots / n**0.5, 0)

    def step(state: tuple[Array, ...], inputs: tuple[Array, Array]) -> tuple[tuple[Array, ...], Recurrence]:
        (basis, last, count, worst), (degree, limit) = state, inputs
        products = (frame.coordinates.T[:, None, :] * last[None, :, :]).reshape(dimension * parents, n)
        overlap = products @ basis.T
        residual = products - overlap @ basis
        _, values, directions = linalg.svd(linalg.qr(lax.stop_gradient(residual).T)[1])
        longest = jnp.sqrt(jnp.max(jnp.sum(lax.stop_gradient(products) ** 2, axis=1)))
        noise = frame.own_noise + tolerances.rounding(dtype) * longest
        rank = jnp.sum(values > zero_level(degree * (noise + frame.input_noise)), dtype=jnp.int32)
        rank = jnp.where(count < goal, jnp.minimum(rank, jnp.minimum(limit, copies.distinct - count)), 0)
        new = jnp.arange(len(values), dtype=jnp.int32) < rank
        worst = jnp.maximum(worst, jnp.max(jnp.where(new, 0, values)))
        error = jnp.maximum(worst, noise) / jnp.min(jnp.where(new, values, jnp.inf))

        mix = (directions * jnp.where(new, 1 / values, 0)[:, None])[:width]
        block = mix @ residual
        again = block @ basis.T
        block -= again @ basis
        root = linalg.cholesky(linalg.pad_with_identity(block @ block.T, new[:width]))
        finish = linalg.solve_triangular(root, jnp.eye(width, dtype=dtype), lower=True)
        block = finish @ block
        couplings = (block @ products.T).reshape(width, dimension, parents)
        basis = lax.dynamic_update_slice_in_dim(basis, block, count, 0)
        recurrence = Recurrence(finish @ mix, finish @ (mix @ overlap + again), couplings, rank, error)
        return (basis, block[:parents], count + rank, worst), recurrence

    capacity = min(goal + width, 1 + sum(limits[:-1])) + width
    start = jnp.zeros((capacity, n), dtype).at[0].set(constant)
    state: tuple[Array, ...] = start, start[:parents], jnp.ones((), jnp.int32), jnp.zeros((), dtype)
    steps = jnp.arange(1, len(limits) + 1, dtype=dtype), jnp.array(limits, jnp.int32)
    (basis, *_), recurrence = loops.scan(step, state, steps)
    return basis[:, copies.first] / roots[None, :], recurrence


def evaluate(recurrence: Recurrence, ranks: tuple[int, ...], first: float, coordinates: Array) -> tuple[Array, ...]:
    """The polynomials below the top degree, those of it, and the sum of all squares, at any points.

    `first` is the constant one. Three terms of the recurrence are enough. It is unstable near points that the
    polynomials have singled out.
    """
    width, dimension, parents = recurrence.couplings.shape[1:]
    matrices = []
    for degree in range(1, len(ranks)):
        mix = recurrence.mix[degree - 1].reshape(width, dimension, parents)[: ranks[degree], :, : ranks[degree - 1]]
        overlap = recurrence.overlap[
            degree - 1, : ranks[degree], sum(ranks[: max(degree - 2, 0)]) : sum(ranks[:degree])
        ]
        matrices.append(jnp.concatenate([mix.reshape(ranks[degree], -1), -overlap], axis=1))

    def at(point: Array) -> tuple[Array, ...]:
        blocks = [jnp.full(1, first, point.dtype)]
        for matrix in matrices:
            blocks.append(jnp.concatenate([jnp.outer(point, blocks[-1]).ravel(), *blocks[-2:]]) @ matrix.T)
        lower, top = jnp.concatenate(blocks[:-1]), blocks[-1]
        return lower, top, lower @ lower + top @ top

    return map_in_chunks(at, coordinates, tuning.POINTS_AT_ONCE)

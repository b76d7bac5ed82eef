"""The singular value decomposition of a matrix whose rows differ in size by any factor, by one-sided Jacobi.

Rotations of the columns never mix two rows, so each row keeps its own relative accuracy (Demmel and Veselić, 1992).
It is many times slower than LAPACK, whose errors are relative to the largest row.
"""

import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import tolerances
from jdpp._base.tracing import nan_unless
from jdpp._numerics import linalg
from jdpp._numerics.linalg import abs_squared, adjoint


def graded_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, the descending squares of the singular values, and V, all thin. Carries no derivative."""
    n, order = len(matrix), jnp.argsort(-jnp.max(jnp.abs(matrix), axis=1))
    # With the long rows first, the triangular factor has graded columns too, and few sweeps are left to do.
    rotation, triangle = linalg.qr(adjoint(lax.stop_gradient(matrix)[order]))
    count = len(triangle)
    columns = jnp.concatenate([jnp.conj(triangle), jnp.eye(count, dtype=matrix.dtype)], axis=1)
    columns = _orthogonalized(jnp.pad(columns, ((0, count % 2), (0, 0))), n)[:count]
    squares = jnp.sum(abs_squared(columns[:, :n]), axis=1)
    descending = jnp.argsort(-squares)
    squares, columns = squares[descending], columns[descending]
    used = (squares > 0)[None, :]
    left = jnp.where(used, columns[:, :n].T * lax.rsqrt(squares)[None, :], 0)
    others = linalg.qr(left)[0]
    for _ in range(2):
        others -= left @ (adjoint(left) @ others)
    return jnp.where(used, left, others)[jnp.argsort(order)], squares, rotation @ columns[:, n:].T


def _orthogonalized(vectors: Array, n: int) -> Array:
    """Rotate an even number of rows in pairs, as in a round robin, until their first n entries are orthogonal."""
    half, limit = len(vectors) // 2, tolerances.rounding(vectors.dtype, n)

    def rotate(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        top, bottom, worst = state
        first, second = (jnp.sum(abs_squared(side[:, :n]), axis=1) for side in (top, bottom))
        product = jnp.sum(jnp.conj(top[:, :n]) * bottom[:, :n], axis=1)
        live, gap = (first > 0) & (second > 0) & (product != 0), (second - first) / 2
        denominator = jnp.where(gap < 0, -1, 1) * (jnp.abs(gap) + jnp.hypot(gap, jnp.abs(product)))
        tangent = jnp.where(live, product / jnp.where(live, denominator, 1), 0)[:, None]
        cosine = lax.rsqrt(1 + abs_squared(tangent))
        top, bottom = cosine * (top - jnp.conj(tangent) * bottom), cosine * (bottom + tangent * top)
        if half > 1:
            top, bottom = jnp.concatenate([top[:1], bottom[:1], top[1:-1]]), jnp.concatenate([bottom[1:], top[-1:]])
        overlap = jnp.abs(product) / jnp.where(live, jnp.sqrt(first) * jnp.sqrt(second), 1)
        return top, bottom, jnp.maximum(worst, jnp.max(jnp.where(live, overlap, 0)))

    def sweep(state: tuple[int, Array, Array, Array]) -> tuple[int, Array, Array, Array]:
        number, top, bottom, worst = state
        top, bottom, worst = lax.fori_loop(0, 2 * half - 1, rotate, (top, bottom, jnp.zeros_like(worst)))
        return number + 1, top, bottom, worst

    start = 0, vectors[:half], vectors[half:], jnp.ones((), jnp.finfo(vectors.dtype).dtype)
    _, top, bottom, worst = lax.while_loop(
        lambda state: (state[0] < tolerances.JACOBI_SWEEPS) & (state[3] > limit), sweep, start
    )
    return nan_unless(worst <= limit, jnp.concatenate([top, bottom]))

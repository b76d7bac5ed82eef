"""The singular value decomposition of a matrix whose rows differ in size by any factor, by one-sided Jacobi.

Rotations of the columns never mix two rows, so each row keeps its own relative accuracy (Demmel and Veselić, 1992).
It is many times slower than LAPACK, whose errors are relative to the largest row.
"""

import jax.numpy as jnp
from jax import Array, lax

from jdpp._numerics import linalg
from jdpp._numerics.linalg import abs_squared, adjoint
from jdpp._numerics.rotations import orthogonalized_rows


def graded_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, the descending squares of the singular values, and V, all thin. Carries no derivative."""
    n, order = len(matrix), jnp.argsort(-jnp.max(jnp.abs(matrix), axis=1))
    # With the long rows first, the triangular factor has graded columns too, and few sweeps are left to do.
    rotation, triangle = linalg.qr(adjoint(lax.stop_gradient(matrix)[order]))
    count = len(triangle)
    columns = jnp.concatenate([jnp.conj(triangle), jnp.eye(count, dtype=matrix.dtype)], axis=1)
    columns = orthogonalized_rows(columns, n)
    squares = jnp.sum(abs_squared(columns[:, :n]), axis=1)
    descending = jnp.argsort(-squares)
    squares, columns = squares[descending], columns[descending]
    used = (squares > 0)[None, :]
    left = jnp.where(used, columns[:, :n].T * lax.rsqrt(squares)[None, :], 0)
    others = linalg.qr(left)[0]
    for _ in range(2):
        others -= left @ (adjoint(left) @ others)
    return jnp.where(used, left, others)[jnp.argsort(order)], squares, rotation @ columns[:, n:].T

"""The singular value decomposition of a matrix whose rows, or columns, differ in size by any factor.

The usual routines make errors relative to the largest entry. After a QR factorisation that takes the large rows and
columns first, the QR iteration keeps the relative accuracy of each (Drmač, 2017). Only LAPACK has that, so elsewhere
one-sided Jacobi does the same (Demmel and Veselić, 1992), many times more slowly.
"""

import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops
from jdpp._numerics import linalg
from jdpp._numerics.linalg import abs_squared, adjoint
from jdpp._numerics.rotations import orthogonalized_rows


def graded_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """U, the descending squares of the singular values, and V, all thin. Carries no derivative."""
    return loops.by_platform(lax.stop_gradient(matrix), cpu=_by_qr_iteration, default=_by_rotations)


@linalg.iterative
def _by_qr_iteration(matrix: Array) -> tuple[Array, Array, Array]:
    order = jnp.argsort(-jnp.max(jnp.abs(matrix), axis=1))
    basis, triangle, pivots = lax.linalg.qr(matrix[order], pivoting=True, full_matrices=False)
    # With a second factorisation, the small entries of the vectors keep their digits too.
    rotation, triangle = lax.linalg.qr(adjoint(triangle), full_matrices=False)
    left, values, right = lax.linalg.svd(adjoint(triangle), algorithm=lax.linalg.SvdAlgorithm.QR)
    left, right = basis @ left, rotation @ adjoint(right)
    return jnp.zeros_like(left).at[order].set(left), values**2, jnp.zeros_like(right).at[pivots].set(right)


def _by_rotations(matrix: Array) -> tuple[Array, Array, Array]:
    """Rotations of the columns keep the accuracy of rows, so graded columns become the rows of a triangular factor."""
    if len(matrix) < matrix.shape[1]:
        return _rotated(matrix)
    rows, columns = (jnp.max(jnp.abs(matrix), axis=axis) for axis in (1, 0))
    of_rows, of_columns = (jnp.min(jnp.where(x > 0, x, jnp.inf)) for x in (rows, columns))
    (basis, triangle), is_turned = linalg.qr(matrix), of_columns < of_rows
    turned = jnp.pad(adjoint(triangle), ((0, len(rows) - len(columns)), (0, 0)))
    left, squares, right = _rotated(jnp.where(is_turned, turned, matrix))
    return jnp.where(is_turned, basis @ right, left), squares, jnp.where(is_turned, left[: len(columns)], right)


def _rotated(matrix: Array) -> tuple[Array, Array, Array]:
    n, order = len(matrix), jnp.argsort(-jnp.max(jnp.abs(matrix), axis=1))
    # With the long rows first, the triangular factor has graded columns too, and few sweeps are left to do.
    rotation, triangle = linalg.qr(adjoint(matrix[order]))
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

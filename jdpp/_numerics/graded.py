"""The singular value decomposition of a matrix whose rows, or columns, differ in size by any factor.

The usual routines make errors relative to the largest entry. After a QR factorisation that takes the large rows and
columns first, the QR iteration keeps the relative accuracy of each (Drmač, 2017). Only LAPACK has that, so elsewhere
one-sided Jacobi on the triangular factor does the same (Drmač and Veselić, 2008).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops
from jdpp._base.indexing import argmax, put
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
    (n, width), order = matrix.shape, jnp.argsort(-jnp.max(jnp.abs(matrix), axis=1))
    reflected, pivots = _pivoted_householder(matrix[order].T)
    count = min(n, width)
    # Row j of the triangular factor is zero in the columns that were pivots before step j.
    triangle = jnp.where(pivots.steps[None, :] < jnp.arange(count)[:, None], 0, reflected[:, :count].T)
    rows = orthogonalized_rows(jnp.concatenate([triangle, jnp.eye(count, dtype=matrix.dtype)], axis=1), width)
    squares = jnp.sum(abs_squared(rows[:, :width]), axis=1)
    descending = jnp.argsort(-squares)
    squares, rows = squares[descending], jnp.conj(rows[descending])

    def reflect(left: Array, step: Array) -> tuple[Array, None]:
        normal = _normal(reflected[pivots.columns[step]], step, pivots.heads[step])
        return left - jnp.outer(left @ jnp.conj(normal), pivots.weights[step] * normal), None

    left = jnp.pad(rows[:, width:], ((0, 0), (0, n - count)))
    left = loops.scan(reflect, left, jnp.arange(count, dtype=jnp.int32), reverse=True)[0]
    right = jnp.where(squares[None, :] > 0, rows[:, :width].T * lax.rsqrt(squares)[None, :], 0)
    return jnp.zeros_like(left.T).at[order].set(left.T, unique_indices=True), squares, right


class _Pivots(NamedTuple):
    """For each column, the step that took it. For each step, its column and its reflection I - weight v vᴴ."""

    steps: Array
    columns: Array
    # What divides the rest of the column to give v, whose first entry is 1.
    heads: Array
    weights: Array


def _normal(column: Array, step: Array, head: Array) -> Array:
    places = lax.iota(jnp.int32, len(column))
    return jnp.where(places > step, column / head, places == step)


def _pivoted_householder(columns: Array) -> tuple[Array, _Pivots]:
    """QR of `columns`ᵀ that takes the longest column first. Each keeps its place, and its normal below the diagonal."""
    count, places = min(columns.shape), lax.iota(jnp.int32, columns.shape[1])

    def reflect(state: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        columns, steps = state
        tails = jnp.where(places[None, :] >= step, columns, 0)
        lengths = jnp.where(steps < count, -1, jnp.sum(abs_squared(tails), axis=1))
        pivot = argmax(lengths)
        column, length = columns[pivot], jnp.sqrt(lengths[pivot])
        phase = jnp.where(column[step] == 0, 1, jnp.sign(column[step]))
        head = jnp.where(length > 0, column[step] + phase * length, 1)
        weight, normal = jnp.where(length > 0, jnp.abs(head) / length, 0), _normal(column, step, head)
        steps = steps.at[pivot].set(step)
        columns -= jnp.outer(jnp.where(steps < count, 0, columns @ jnp.conj(normal)), weight * normal)
        return (put(columns, pivot, jnp.where(places == step, -phase * length, column)), steps), (pivot, head, weight)

    start = columns, jnp.full(len(columns), count, jnp.int32)
    (columns, steps), taken = loops.scan(reflect, start, jnp.arange(count, dtype=jnp.int32))
    return columns, _Pivots(steps, *taken)

"""The factorisations for which JAX's own routine falls short on some platform. `linalg` wraps them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import compilation, loops
from jdpp._base.indexing import argmax
from jdpp._base.meshes import varied
from jdpp._numerics.rotations import orthogonalized_rows


def eigh(matrix: Array) -> tuple[Array, Array]:
    """JAX's `eigh` for TPU stops at a tolerance of 1e-6 in every type, so there float64 is finished by rotations."""
    values, vectors = jnp.linalg.eigh(matrix)
    if values.dtype == jnp.float32 or len(matrix) < 2 or compilation.current().on_cpu:
        return values, vectors
    return lax.platform_dependent(matrix, values, vectors, tpu=refined_eigh, default=lambda _, *found: found)


def refined_eigh(matrix: Array, values: Array, vectors: Array) -> tuple[Array, Array]:
    """The eigendecomposition to working precision, from a rough one."""
    matrix, basis, reach = (matrix + jnp.conj(matrix.T)) / 2, jnp.linalg.qr(vectors)[0], jnp.max(jnp.abs(values))
    # Shifted to be definite, the matrix has its eigenvectors as singular vectors.
    images = matrix @ basis / jnp.where(reach > 0, reach, 1) + 2 * basis
    vectors = orthogonalized_rows(jnp.concatenate([images, basis]).T, len(matrix))[:, len(matrix) :].T
    values = jnp.real(jnp.sum(jnp.conj(vectors) * (matrix @ vectors), axis=0))
    return jnp.sort(values), vectors[:, jnp.argsort(values)]


def lu(matrix: Array) -> tuple[Array, Array, Array]:
    """The TPU's compiler refuses LU in float64, so there it is written out."""

    def builtin(matrix: Array) -> Any:
        return tuple(lax.linalg.lu(matrix))

    if jnp.finfo(matrix.dtype).bits == 32 or compilation.current().on_cpu:
        return builtin(matrix)
    return lax.platform_dependent(matrix, tpu=lambda matrix: varied(eliminated(matrix)), default=builtin)


@jax.jit
def eliminated(matrix: Array) -> tuple[Array, Array, Array]:
    """`lax.linalg.lu` in plain array operations."""
    places = jnp.arange(len(matrix), dtype=jnp.int32)

    def step(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        leader = argmax(jnp.where(places >= k, jnp.abs(state[0][:, k]), -1))
        A, order = (x[jnp.where(places == k, leader, jnp.where(places == leader, k, places))] for x in state)
        shares = jnp.where(places > k, A[:, k] / jnp.where(A[k, k] == 0, 1, A[k, k]), 0)
        A -= jnp.outer(shares, jnp.where(places > k, A[k], 0))
        return (A.at[:, k].set(jnp.where(places > k, shares, A[:, k])), order), leader

    (factors, order), swaps = loops.scan(step, (matrix, places), places)
    return factors, swaps, order


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """CUDA's SVD of a tall matrix may make the whole square factor first, so there a QR comes before it."""

    def after_qr(matrix: Array) -> tuple[Array, Array, Array]:
        Q, R = jnp.linalg.qr(matrix)
        left, values, right = _direct_svd(R)
        return Q @ left, values, right

    if len(matrix) < 2 * matrix.shape[1]:
        return _direct_svd(matrix)
    return loops.by_platform(matrix, cpu=_direct_svd, default=after_qr)


def _direct_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """JAX's SVD for TPU rests on its `eigh`, and so has float32's accuracy in float64 too."""

    def builtin(matrix: Array) -> Any:
        return tuple(jnp.linalg.svd(matrix, full_matrices=False))

    if jnp.finfo(matrix.dtype).bits == 32 or not matrix.size or compilation.current().on_cpu:
        return builtin(matrix)
    return lax.platform_dependent(matrix, tpu=lambda matrix: varied(rotated_svd(matrix)), default=builtin)


@jax.jit
def rotated_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD, by one-sided Jacobi on the rows of a triangular factor."""
    if len(matrix) < matrix.shape[1]:
        left, values, right = rotated_svd(matrix.T)
        return right.T, values, left.T
    width, scale = matrix.shape[1], jnp.max(jnp.abs(matrix))
    Q, R = jnp.linalg.qr(matrix / jnp.where(scale > 0, scale, 1))
    rows = orthogonalized_rows(jnp.concatenate([R, jnp.eye(width, dtype=R.dtype)], axis=1), width)
    rows = rows[jnp.argsort(-jnp.linalg.norm(rows[:, :width], axis=1))]
    # The rows are orthogonal already. A factorisation also completes those that are zero.
    right, diagonal = jnp.linalg.qr(rows[:, :width].T)
    phases = jnp.where(jnp.diagonal(diagonal) == 0, 1, jnp.sign(jnp.diagonal(diagonal)))
    values = scale * jnp.linalg.norm(rows[:, :width], axis=1)
    return Q @ jnp.conj(rows[:, width:].T), values, phases[:, None] * right.T

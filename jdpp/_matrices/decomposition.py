"""The denoised spectrum of a Hermitian matrix, with derivatives."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jdpp._base import loops, tolerances
from jdpp._base.batching import any_in_batch
from jdpp._base.tracing import nan_unless, precise
from jdpp._matrices.low_rank import LowRank
from jdpp._matrices.matrix import Factorable
from jdpp._numerics import linalg
from jdpp._numerics.eigen import Size


class Decomposition(NamedTuple):
    """Descending `values` with noise snapped to 0 (or 1), their `vectors`, and what rounding cost them."""

    values: Array
    vectors: Array
    raw: Array
    lost: Array
    resolution: Array
    # The noise of the eigenvalues that became zero, and for a factor F the products Fᴴ `vectors`.
    null_noise: Array
    images: Array | None


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
@precise
def decompose(matrix: Factorable, floor: Array, size: Size, capped: bool) -> Decomposition:
    """Diagonalise an explicit matrix. If `capped`, eigenvalues within their noise of 1 become 1.

    Symmetric functions of the values have the right gradient everywhere. The vectors have none where an
    eigenvalue other than 0 (or 1) repeats.
    """
    eigen = matrix.eigen(floor, size)
    values = eigen.values
    if capped:
        overshoot = jnp.max(eigen.raw - 1, initial=0)
        near_one = eigen.noise + 2 * overshoot + 2 * tolerances.rounding(matrix.dtype, matrix.n)
        values = jnp.where(values >= 1 - near_one, 1, values)

    resolution = eigen.resolution(matrix.precision)
    lost = loops.cond(
        any_in_batch(jnp.any(values == 0)),
        lambda: eigen.lost(jnp.real(matrix.diagonal()), floor),
        lambda: jnp.zeros_like(resolution),
    )
    images = None if eigen.right is None else eigen.right * jnp.sqrt(values)[None, :]
    return Decomposition(
        values, eigen.vectors, eigen.raw, lost, resolution, jnp.where(values == 0, eigen.noise, 0), images
    )


@decompose.defjvp
@precise
def _(
    capped: bool, primals: tuple[Factorable, Array, Size], tangents: tuple[Factorable, Array, Size]
) -> tuple[Decomposition, Decomposition]:
    result = decompose(*primals, capped)
    values, vectors = result.values, result.vectors
    (matrix, _, size), change = primals, tangents[0]
    if isinstance(matrix, LowRank) and isinstance(change, LowRank) and result.images is not None:
        # As products, the images of the small vectors would be the rounding noise of the large ones.
        half = change.factor @ result.images
        moved = half + matrix.factor @ (linalg.adjoint(change.factor) @ vectors)
        slopes = 2 * jnp.real(jnp.sum(jnp.conj(vectors) * half, axis=0))
    else:
        moved = jax.jvp(lambda matrix: matrix.times(vectors), (matrix,), (change,))[1]
        slopes = jnp.real(jnp.sum(jnp.conj(vectors) * moved, axis=0))
        if size is not None:
            # The null space weighs as much as the last eigenvalue in use, and its slopes are noise of this size.
            last = jnp.where(size > 0, values[jnp.clip(size - 1, 0, len(values) - 1)], jnp.inf)
            slopes = nan_unless(tolerances.RESOLVED_UNITS * jnp.max(result.null_noise) <= last, slopes)
    inside = linalg.adjoint(vectors) @ moved
    at_an_end = (values <= result.resolution) | (capped & (values == 1))
    gaps = values[None, :] - values[:, None]
    # Rotating within the null space, or within the eigenvalue 1, does not change the process.
    idle = jnp.eye(len(values), dtype=bool) | ((gaps == 0) & at_an_end[None, :])
    # Where rounding alone parts two eigenvalues, the quotient would be finite and meaningless.
    tied = jnp.abs(gaps) <= tolerances.rounding(values.dtype) * jnp.abs(values)[None, :]
    inverse_gaps = jnp.where(idle, 0, jnp.where(tied, jnp.nan, 1 / jnp.where(idle | tied, 1, gaps)))
    turn = vectors @ (linalg.hermitian_part(inside) * inverse_gaps)
    if vectors.shape[1] < len(vectors):
        inverse_values = jnp.where(values > 0, 1 / jnp.where(values > 0, values, 1), 0)
        turn += (moved - vectors @ inside) * inverse_values[None, :]
    tangent = jax.tree.map(jnp.zeros_like, result)._replace(values=slopes, vectors=turn)
    if isinstance(matrix, LowRank) and isinstance(change, LowRank) and result.images is not None:
        tangent = tangent._replace(
            images=linalg.adjoint(change.factor) @ vectors + linalg.adjoint(matrix.factor) @ turn
        )
    return result, tangent

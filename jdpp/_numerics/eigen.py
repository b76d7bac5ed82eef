"""Eigendecompositions of positive semi-definite matrices in which rounding noise is set to exactly zero.

Left in, a noise eigenvalue of a large kernel would be sampled like a real one. But where the eigenvalues decay
into the noise with no gap, their sum is real and is kept. None of this carries a derivative.

A `floor` is the error that a matrix inherited, one number or one for each item: the error E lies between
-diag(floor) and diag(floor). A `size` says that the law depends on that many eigenvalues, and None that it depends on
those that are not small beside 1.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops, meshes, tolerances, tuning
from jdpp._base.batching import any_in_batch, at_width
from jdpp._base.buckets import lengths_within
from jdpp._base.precision import Precision
from jdpp._base.tracing import nan_unless
from jdpp._numerics import linalg, stacked
from jdpp._numerics.graded import graded_svd
from jdpp._numerics.linalg import abs_squared, adjoint
from jdpp._numerics.orthonormal import tall_svd

# Eigenvalues beyond this power of the largest float, or its inverse, leave too little room for what is made of them.
USABLE_RANGE = 0.8
# Beyond this many entries, Jacobi's rotations of a factor would take minutes, and reserve several copies of it.
ROTATED_ENTRIES = 2**22
# Up to this n r², one SVD of a factor is about as fast as the route by its Gram matrix, and compiles sooner.
DIRECT_SVD_WORK = 2**19

Size = Array | int | None


class Eigen(NamedTuple):
    """Descending eigenvalues, their vectors, and the noise level of each value.

    `raw` holds the values as computed. `values` has zero for those within their noise, unless they are `kept`.
    """

    raw: Array
    vectors: Array
    noise: Array
    kept: Array
    # The right singular vectors, if the matrix was given by a factor.
    right: Array | None = None

    @classmethod
    def with_tail(cls, raw: Array, vectors: Array, noise: Array) -> "Eigen":
        """Rounding has either sign, so the values within their noise still add up to the real tail's weight."""
        noise += _underflow(raw)
        tail = jnp.where(raw <= noise, raw, 0)
        unclaimed = jnp.cumsum(tail[::-1])[::-1]
        has_no_gap = jnp.any((noise < raw) & (raw <= tolerances.RESOLVED_UNITS * noise))
        return cls(raw, vectors, noise, has_no_gap & (tail > 0) & (unclaimed > tail / 2))

    @property
    def values(self) -> Array:
        return jnp.where((self.raw <= self.noise) & ~self.kept, 0, jnp.maximum(self.raw, 0))

    def resolution(self, precision: Precision) -> Array:
        """Eigenvalues up to this are uncertain. Zero if a gap parts the real ones from a null space."""
        return self._bound((self.values > 0) | self.kept | precision.is_exact)

    def _bound(self, among: Array | bool) -> Array:
        bounds = tolerances.RESOLVED_UNITS * self.noise
        return jnp.max(jnp.where(among & (self.raw <= bounds), bounds, 0), initial=0)

    def is_in_doubt(self, size: Size) -> Array:
        """Whether rounding may hide an eigenvalue that the law depends on."""
        if size is None:
            return self._bound(True) > 1
        return (size > 0) & (self._bound(True) > self.raw[jnp.clip(size - 1, 0, len(self.raw) - 1)])

    def lost(self, diagonal: Array, floor: Array) -> Array:
        """The largest part of a diagonal entry that the denoised spectrum visibly fails to reproduce.

        Zero, unless real eigenvalues drowned in the rounding errors of far larger ones.
        """
        missing = jnp.minimum(jnp.abs(diagonal - abs_squared(self.vectors) @ self.values), jnp.abs(diagonal))
        return jnp.max(jnp.where(missing > tolerances.LOST_MASS * jnp.abs(diagonal) + 4 * floor, missing, 0))


def dense_eigen(matrix: Array, floor: Array | float, precision: Precision, size: Size = None) -> Eigen:
    """Diagonalise a Hermitian matrix. One that is graded beyond its precision is first scaled by its diagonal."""
    matrix = lax.stop_gradient(matrix)
    plain = plain_eigen(matrix, floor, precision)

    def by_scaling() -> Eigen:
        # Underflow has taken entries from the rows of weaker items, so those count as zero.
        weakest = tolerances.limits(matrix.dtype).tiny / tolerances.epsilon(matrix.dtype)
        magnitudes = _item_magnitudes(matrix, floor)
        roots = jnp.sqrt(jnp.where(magnitudes > weakest, magnitudes, 0))
        inverse = jnp.where(roots > 0, 1 / roots, 0)
        similarity = plain_eigen(matrix * jnp.outer(inverse, inverse), jnp.max(floor * inverse**2), precision)
        vectors, raw, _ = graded_svd(roots[:, None] * similarity.vectors * jnp.sqrt(similarity.values)[None, :])
        noise = _along(similarity.noise[len(raw) // 2] * magnitudes, vectors)
        # Rows that are small by cancellation, not by their quality, hold noise that scaling would magnify.
        allowed = precision.slack(matrix.dtype, len(raw)) * similarity.raw[0] + 4 * jnp.max(floor * inverse**2)
        is_negligible = jnp.max(jnp.abs(matrix), axis=1) <= 2 * weakest**0.5 * jnp.max(roots)
        is_definite = (similarity.raw[-1] >= -allowed) & jnp.all((roots > 0) | is_negligible)
        return _where(is_definite, Eigen(raw, vectors, noise, jnp.ones(len(raw), bool)), plain)

    return _fallback_if(plain.is_in_doubt(size) & is_graded_matrix(matrix, floor), plain, by_scaling, precision)


def _item_magnitudes(matrix: Array, floor: Array | float) -> Array:
    """The diagonal entries, or the larger ones whose rounding would explain the floor."""
    return jnp.maximum(jnp.abs(jnp.diagonal(matrix)), floor / tolerances.rounding(matrix.dtype, len(matrix)))


def is_graded_matrix(matrix: Array, floor: Array | float) -> Array:
    return is_graded(_item_magnitudes(matrix, floor))


def plain_eigen(matrix: Array, floor: Array | float, precision: Precision) -> Eigen:
    scale = jnp.max(jnp.abs(matrix), initial=0)
    scale = jnp.where(scale > 0, scale, 1)
    # Large entries first: LAPACK then resolves the small eigenvalues of a graded matrix much better.
    order = jnp.argsort(-jnp.real(jnp.diagonal(matrix)))
    matrix = matrix[order[:, None], order[None, :]] / scale
    values, vectors = padded_eigh(linalg.hermitian_part(matrix), precision)
    # Noise is judged per eigenvector, so that diag(1e20, 1) keeps its small eigenvalue. Asymmetry counts as noise.
    residual = linalg.norm(matrix @ vectors - vectors * values[None, :], axis=0)
    diagonal = jnp.abs(jnp.diagonal(matrix))
    typical = jnp.sqrt(jnp.sum(diagonal) * (diagonal @ abs_squared(vectors)))
    from_entries = jnp.minimum(typical, (jnp.sqrt(diagonal) @ jnp.abs(vectors)) ** 2)
    most_negative = jnp.min(values, initial=0)
    noise = 2 * residual + tolerances.rounding(matrix.dtype) * from_entries - 2 * most_negative
    vectors = vectors[jnp.argsort(order), ::-1]
    return Eigen.with_tail(scale * values[::-1], vectors, scale * noise[::-1] + _along(floor, vectors))


def padded_eigh(matrix: Array, precision: Precision) -> tuple[Array, Array]:
    """`linalg.eigh`, which skips most of the zero rows that pad an eager call. Their eigenvalues come first."""
    n = len(matrix)
    if not precision.is_padded:
        return linalg.eigh(matrix)

    def of_leading(length: int) -> tuple[Array, Array]:
        values, vectors = linalg.eigh(matrix[:length, :length])
        units = jnp.eye(n, k=-length, dtype=matrix.dtype)
        return jnp.pad(values, (n - length, 0)), jnp.pad(vectors, ((0, n - length), (n - length, 0))) + units

    used = jnp.max(jnp.where(jnp.any(matrix != 0, axis=0), jnp.arange(1, n + 1, dtype=jnp.int32), 0))
    return at_width(used, lengths_within(n), of_leading)


def factor_eigen(factor: Array, floor: Array | float, precision: Precision, size: Size = None) -> Eigen:
    """Diagonalise factor @ factorᴴ in O(n r²).

    That resolves eigenvalues down to ε² times the largest, and all of them if only the rows' or the columns' lengths
    make them small.
    """
    factor = lax.stop_gradient(factor)
    n, rank = factor.shape

    if n < 2 * rank or (n * rank**2 <= DIRECT_SVD_WORK and n <= tuning.SMALL_GATHER):
        vectors, singular_values, right = stacked.svd(factor)
    else:
        vectors, singular_values, right = tall_svd(factor)
    unit, none = tolerances.rounding(factor.dtype, len(singular_values)), jnp.zeros(len(singular_values), bool)
    noise = (unit * jnp.max(singular_values, initial=0)) ** 2 + _along(floor, vectors)
    noise = jnp.broadcast_to(noise + _underflow(singular_values), none.shape)
    plain = Eigen(singular_values**2, vectors, noise, none, adjoint(right))

    def magnitudes() -> Array:
        return jnp.maximum(jnp.sum(abs_squared(factor), axis=1), floor / (n * unit**2))

    def is_scaled() -> Array:
        return is_graded(magnitudes()) | is_graded(jnp.sum(abs_squared(factor), axis=0))

    def with_grading() -> Eigen:
        left, raw, right = graded_svd(factor)
        # The errors are small beside each row and beside each column, so the smaller bound holds.
        by_rows = _along((1 + n / rank) * unit**2 * magnitudes(), left)
        by_columns = _along((1 + rank / n) * unit**2 * jnp.sum(abs_squared(factor), axis=0), right)
        return Eigen(raw, left, jnp.minimum(by_rows, by_columns) + _along(floor, left), none, right)

    # Rotations would gather the rows of a factor that is spread over devices; the checks refuse what is in doubt.
    if factor.size > ROTATED_ENTRIES or (meshes.devices_behind(factor) > 1 and n > tuning.SMALL_GATHER):
        return plain
    in_doubt = plain.is_in_doubt(size)
    needed = loops.cond(any_in_batch(in_doubt), lambda: in_doubt & is_scaled(), lambda: in_doubt)
    return _fallback_if(needed, plain, with_grading, precision)


def _underflow(values: Array) -> Array:
    """What flushing to zero may take from the eigenvalues of a matrix that is not zero."""
    return jnp.any(values != 0).astype(values.dtype) * tolerances.limits(values.dtype).tiny * (4 + len(values))


def _along(floor: Array | float, vectors: Array) -> Array:
    """What a floor adds to the noise of each eigenvalue."""
    return floor @ abs_squared(vectors) if jnp.ndim(floor) else jnp.asarray(floor)


def is_graded(magnitudes: Array) -> Array:
    return jnp.max(magnitudes) > tolerances.GRADED_RATIO * jnp.min(jnp.where(magnitudes > 0, magnitudes, jnp.inf))


def _where(flag: Array, first: Eigen, second: Eigen) -> Eigen:
    return jax.tree.map(functools.partial(jnp.where, flag), first, second)


def _fallback_if(needed: Array, plain: Eigen, careful: Callable[[], Eigen], precision: Precision) -> Eigen:
    """`careful()` where it is needed. A provisional attempt leaves that to the next, which may have float64."""
    if precision.is_provisional:
        largest, reach = jnp.max(plain.raw, initial=0), tolerances.limits(plain.raw.dtype).max ** USABLE_RANGE
        needed |= (largest > reach) | ((largest > 0) & (largest < 1 / reach))
        return plain._replace(raw=nan_unless(~needed, plain.raw))
    return loops.cond(any_in_batch(needed), lambda: _where(needed, careful(), plain), lambda: plain)

"""log det(I + M) and a root W of (I + M)⁻¹ = W Wᴴ, for M positive semi-definite.

Cholesky does the work. Where M is so large that its rounding errors rival the identity, a denoised
eigendecomposition takes over. Derivatives are written in W or the inverse alone, so they are right at repeated
eigenvalues on either path.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops, tolerances
from jdpp._base.batching import any_in_batch
from jdpp._base.precision import Precision
from jdpp._base.tracing import nan_unless, precise
from jdpp._numerics import eigen, linalg
from jdpp._numerics.linalg import abs_squared, adjoint


def whitening_noise(diagonal: Array, of_inverse: Array, floor: Array) -> Array:
    """Rounding error in the eigenvalues of M (I + M)⁻¹, from the diagonals of M and of (I + M)⁻¹."""
    noise = tolerances.epsilon(diagonal.dtype) * linalg.norm(diagonal * of_inverse) + jnp.max(floor)
    return lax.stop_gradient(jnp.minimum(noise, tolerances.accuracy(diagonal.dtype) * len(diagonal) ** 0.5))


def _whiten(matrix: Array, floor: Array, finish: Callable[[Array, Array], Any], stable: Callable[[], Any]) -> Any:
    """`finish(log-determinant, W)` by Cholesky if rounding leaves all its pivots accurate, else `stable()`."""
    factor = linalg.cholesky(linalg.add_to_diagonal(matrix, 1.0))
    noise = tolerances.epsilon(matrix.dtype) * jnp.abs(jnp.diagonal(matrix)) + floor
    accurate = jnp.all(noise < tolerances.accuracy(matrix.dtype) * abs_squared(jnp.diagonal(factor)))

    def from_cholesky() -> Any:
        inverse = linalg.solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True)
        return finish(2 * jnp.sum(jnp.log(jnp.real(jnp.diagonal(factor)))), adjoint(inverse))

    def from_either() -> Any:
        return jax.tree.map(functools.partial(jnp.where, accurate), from_cholesky(), stable())

    return loops.cond(any_in_batch(~accurate), from_either, from_cholesky)


def _resolved_values(spectrum: eigen.Eigen, diagonal: Array, floor: Array, precision: Precision) -> Array:
    resolved = (spectrum.lost(diagonal, floor) < tolerances.LOST_MASS) & (spectrum.resolution(precision) <= 1)
    return nan_unless(resolved, spectrum.values)


@jax.custom_jvp
@precise
def shifted_inverse(matrix: Array, floor: Array, precision: Precision) -> tuple[Array, Array]:
    """log det(I + M) and (I + M)⁻¹ for M = matrix, whose eigenvalues are uncertain by `floor`."""

    def from_spectrum() -> tuple[Array, Array]:
        spectrum = eigen.dense_eigen(matrix, floor, precision)
        values = _resolved_values(spectrum, jnp.real(jnp.diagonal(matrix)), floor, precision)
        return jnp.sum(jnp.log1p(values)), spectrum.vectors * lax.rsqrt(1 + values)[None, :]

    log_determinant, root = _whiten(matrix, floor, lambda *result: result, from_spectrum)
    return log_determinant, root @ adjoint(root)


@shifted_inverse.defjvp
@precise
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    log_determinant, inverse = shifted_inverse(*primals)
    slope = jnp.real(jnp.sum(jnp.conj(inverse) * tangents[0]))
    return (log_determinant, inverse), (slope, -inverse @ linalg.hermitian_part(tangents[0]) @ inverse)


@jax.custom_jvp
@precise
def whiten_factor(factor: Array, floor: Array, precision: Precision) -> tuple[Array, Array, Array]:
    """(log det(I + M), W, factor @ W) for M = factorᴴ factor."""

    def from_spectrum() -> tuple[Array, Array, Array]:
        spectrum, right = eigen.factor_eigen(factor, floor, precision)
        values = _resolved_values(spectrum, jnp.sum(abs_squared(factor), axis=1), floor, precision)
        null = factor.shape[1] - len(values)
        root = right * lax.rsqrt(1 + values)[None, :]
        root = jnp.concatenate([root, linalg.complete_basis(right)[:, len(values) :]], axis=1) if null else root
        # As a product, a small direction would come back as the noise of the large ones.
        whitened = spectrum.vectors * jnp.sqrt(values / (1 + values))[None, :]
        return jnp.sum(jnp.log1p(values)), root, jnp.pad(whitened, ((0, 0), (0, null)))

    def finish(log_determinant: Array, root: Array) -> tuple[Array, Array, Array]:
        return log_determinant, root, factor @ root

    return _whiten(linalg.gram(factor), jnp.max(floor), finish, from_spectrum)


@whiten_factor.defjvp
@precise
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    _, root, whitened = result = whiten_factor(*primals)
    change = linalg.hermitian_part(adjoint(whitened) @ tangents[0] @ root)
    return result, (2 * jnp.real(jnp.trace(change)), -root @ change, tangents[0] @ root - whitened @ change)

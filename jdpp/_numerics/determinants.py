"""Log-determinants that tell a small determinant from one that is zero up to rounding."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jdpp._base import loops, tolerances
from jdpp._base.batching import any_in_batch
from jdpp._base.precision import Precision
from jdpp._base.tracing import precise, with_derivative_of
from jdpp._numerics import linalg
from jdpp._numerics.linalg import adjoint


class Determinant(NamedTuple):
    """phase · exp(log_modulus), with the relative error that rounding of the entries causes."""

    phase: Array
    log_modulus: Array
    error: Array
    # Whether it is within rounding of zero, though nothing shows that the matrix is singular.
    is_unresolved: Array | bool = False

    @classmethod
    def positive(cls, log_modulus: Array) -> "Determinant":
        return cls(jnp.ones_like(log_modulus), log_modulus, jnp.zeros_like(log_modulus))

    @property
    def is_zero(self) -> Array:
        return ~(tolerances.SINGULAR_UNITS * self.error < 1)

    def signed(self, negations: Array | int) -> "Determinant":
        """This determinant times (-1)^negations."""
        return self._replace(phase=jnp.where(negations % 2 == 1, -self.phase, self.phase))

    def log(self, hermitian: bool, precision: Precision) -> Array:
        """Logarithm of a determinant that should be a weight.

        A Hermitian kernel was validated whole, so a negative value is rounding. For a nonsymmetric kernel
        it proves that there is no such process, and the result is NaN.
        """
        positive = jnp.real(self.phase) > 0
        if not hermitian:
            leeway = 8 * jnp.sqrt(self.error + tolerances.epsilon(self.error.dtype))
            positive &= jnp.abs(jnp.imag(self.phase)) < leeway
        otherwise = -jnp.inf if hermitian else jnp.nan
        log = jnp.where(self.is_zero, -jnp.inf, jnp.where(positive, self.log_modulus, otherwise))
        log = log if self.is_unresolved is False else jnp.where(self.is_unresolved, jnp.nan, log)
        if not precision.is_provisional or self.error.dtype != jnp.float32:
            return log
        # Float64 can tell more, and about a zero too unless the entries themselves are rounded.
        return jnp.where((self.error < tolerances.ROUGH_LOG) | (self.is_zero & (not precision.is_exact)), log, jnp.nan)


def tells_zeros(dtype: DTypeLike, precision: Precision | None) -> bool:
    """Whether a minor within rounding of zero must prove to be singular. In float64 it simply counts as zero."""
    return precision is not None and not precision.is_provisional and jnp.finfo(dtype).bits == 32


def _judged(result: Determinant, scaled: Callable[[], Array], precision: Precision | None) -> Determinant:
    """A singular matrix has a gap above the rounding noise in its singular values. Those of a smooth kernel fade."""
    if not tells_zeros(result.error.dtype, precision):
        return result

    def has_no_gap() -> Array:
        values = linalg.svd(matrix := lax.stop_gradient(scaled()))[1]
        noise = tolerances.rounding(values.dtype, len(matrix)) * jnp.sqrt(jnp.maximum(values[0], 1))
        return result.is_zero & jnp.any((noise < values) & (values < tolerances.RESOLVED_UNITS * noise))

    return result._replace(is_unresolved=loops.cond(any_in_batch(result.is_zero), has_no_gap, lambda: result.is_zero))


def entry_magnitude(matrix: Array) -> Array:
    """Size of the terms that an entry of a kernel matrix was summed from."""
    root = jnp.sqrt(jnp.abs(lax.stop_gradient(jnp.diagonal(matrix))))
    return jnp.maximum(jnp.abs(matrix), jnp.outer(root, root))


def determinant(matrix: Array, magnitude: Array) -> Determinant:
    """The determinant of a matrix whose entries carry one rounding error of size `magnitude` each."""
    magnitude = lax.stop_gradient(magnitude)
    # Equal row sizes keep partial pivoting stable and the inverse within range.
    rows = jnp.max(magnitude, axis=1, initial=0)
    rows = jnp.exp2(jnp.round(jnp.log2(jnp.where(rows > 0, rows, 1))))
    phase, log_modulus, inverse = linalg.slogdet_and_inverse(matrix / rows[:, None])
    sensitivity = linalg.abs_squared(magnitude / rows[:, None] * lax.stop_gradient(inverse).T)
    error = tolerances.epsilon(matrix.dtype) * jnp.sqrt(jnp.sum(sensitivity))
    return Determinant(phase, log_modulus + jnp.sum(jnp.log(rows)), error)


def minor(matrix: Array, keep: Array, magnitude: Array, precision: Precision | None = None) -> Determinant:
    """The principal minor on the mask `keep`. With a `precision`, it tells an unresolved one from zero."""
    matrix, magnitude = linalg.pad_with_identity(matrix, keep), linalg.pad_with_identity(magnitude, keep)

    def scaled() -> Array:
        # The diagonal bounds the entries of a kernel, but that of a saddle-point matrix has zeros.
        sizes = jnp.where(jnp.diagonal(magnitude) > 0, jnp.diagonal(magnitude), jnp.max(magnitude, axis=1))
        weights = jnp.where(sizes > 0, lax.rsqrt(sizes), 0)
        return matrix * weights[:, None] * weights[None, :]

    return _judged(determinant(matrix, magnitude), scaled, precision if len(keep) else None)


def gram_minor(rows: Array, keep: Array, precision: Precision, ridge: Array | None = None) -> Determinant:
    """det(R Rᴴ + diag(ridge)) for the rows R on the mask `keep`, by QR, which does not square the condition number."""
    roots = jnp.where(keep, 0 if ridge is None else jnp.sqrt(lax.stop_gradient(ridge)), 1).astype(rows.dtype)
    columns = adjoint(jnp.concatenate([jnp.where(keep[:, None], rows, 0), jnp.diag(roots)], axis=1))
    # With the large features first, QR keeps the digits of those in smaller units.
    columns = columns[jnp.argsort(-jnp.max(jnp.abs(lax.stop_gradient(columns)), axis=1, initial=0))]
    fixed = lax.stop_gradient(columns)
    basis, triangle = linalg.qr(fixed)
    inverse = linalg.solve_triangular(triangle, jnp.eye(len(keep), dtype=rows.dtype), lower=False)
    lengths, epsilon = jnp.sqrt(jnp.sum(linalg.abs_squared(fixed), axis=0)), tolerances.epsilon(rows.dtype)
    in_norm = epsilon * jnp.sqrt(jnp.sum(linalg.abs_squared(lengths[:, None] * inverse)))
    backward = jnp.abs(fixed - basis @ triangle) + epsilon * jnp.abs(fixed)
    error = jnp.minimum(in_norm, 2 * jnp.sum(backward * jnp.abs(basis @ adjoint(inverse))))
    usable = tolerances.SINGULAR_UNITS * error < 1
    # The Gram matrix of the whitened columns is the identity in value, and carries the derivatives. As a product they
    # would square the condition number in the gradient.
    inverse = jnp.where(usable, inverse, 0)
    gram = linalg.gram(with_derivative_of(lambda _, basis: basis, lambda x, _: x)(columns @ inverse, basis))
    if ridge is not None:
        gram += adjoint(inverse) @ ((ridge - lax.stop_gradient(ridge)).astype(rows.dtype)[:, None] * inverse)
    correction = _log_det_at_identity(linalg.pad_with_identity(gram, keep & usable))
    log_modulus = 2 * jnp.sum(jnp.log(jnp.abs(jnp.diagonal(triangle)))) + correction
    result = Determinant(jnp.ones((), rows.dtype), log_modulus, error)
    return _judged(
        result, lambda: triangle / jnp.where(lengths > 0, lengths, 1)[None, :], precision if len(keep) else None
    )


@jax.custom_jvp
def _log_det_at_identity(matrix: Array) -> Array:
    """Zero, with the derivatives of log det. Only the higher ones need a factorisation."""
    return jnp.zeros_like(jnp.real(jnp.trace(matrix)))


@_log_det_at_identity.defjvp
@precise
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = with_derivative_of(lambda x: linalg.add_to_diagonal(0 * x, 1.0), linalg.inverse)(*primals)
    return _log_det_at_identity(*primals), jnp.real(jnp.sum(inverse.T * tangents[0]))


def definite_log_determinants(matrices: Array) -> tuple[Array, Array]:
    """log det of each of the positive definite matrices (m, m, batch), and whether rounding left it accurate.

    With the batch on the last axis, one elimination in array operations does them all.
    """
    logs, inverses = _sweep(matrices)
    diagonal, of_inverse = (jnp.real(jnp.diagonal(lax.stop_gradient(x))) for x in (matrices, inverses))
    error = tolerances.epsilon(matrices.dtype) * jnp.sum(jnp.abs(diagonal * of_inverse), axis=1)
    return logs, (error < tolerances.accuracy(matrices.dtype)) & jnp.isfinite(logs)


@jax.custom_jvp
def _sweep(matrices: Array) -> tuple[Array, Array]:
    """Log-determinants and inverses by Gauss-Jordan steps without pivoting."""
    positions = jnp.arange(len(matrices))

    def eliminate(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (logs, A), here = state, (positions == step)[:, None]
        row, column = (lax.dynamic_index_in_dim(A, step, axis, False, allow_negative_indices=False) for axis in (0, 1))
        pivot = jnp.real(lax.dynamic_index_in_dim(row, step, 0, False, allow_negative_indices=False))
        update = jnp.where(here, -1, column)[:, None] * (jnp.where(here, 1, row) / pivot[None, :])[None, :]
        return logs + jnp.log(pivot), jnp.where(here[:, None] | here[None, :], 0, A) - update

    return loops.fori_loop(0, len(matrices), eliminate, (jnp.zeros_like(jnp.real(matrices[0, 0])), matrices))


@_sweep.defjvp
@precise
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    logs, inverses = _sweep(*primals)
    usable = jnp.where(jnp.isfinite(inverses), inverses, 0)
    slopes = jnp.real(jnp.sum(jnp.swapaxes(usable, 0, 1) * tangents[0], axis=(0, 1)))
    return (logs, inverses), (slopes, -jnp.einsum("ijb,jkb,klb->ilb", usable, tangents[0], usable))

"""log det(I + M) and (I + M)⁻¹ for a positive semi-definite M, of any size and condition.

Cholesky does the work, and an error bound says whether it has succeeded: its pivots do not reveal every
ill-conditioned matrix. Derivatives are written in the results alone, so they are right at repeated eigenvalues.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops, tolerances
from jdpp._base.batching import any_in_batch
from jdpp._base.precision import Precision
from jdpp._base.tracing import nan_unless, precise
from jdpp._numerics import eigen, linalg
from jdpp._numerics.linalg import abs_squared, adjoint

# Entries within the first number of times their rounding error count as doubtful, and within the second as noise.
DOUBTFUL_UNITS, NOISE_UNITS = 2, 16


def whitening_noise(diagonal: Array, of_inverse: Array, floor: Array) -> Array:
    """Rounding error in the eigenvalues of M (I + M)⁻¹, from the diagonals of M and of (I + M)⁻¹."""
    noise = tolerances.epsilon(diagonal.dtype) * linalg.norm(diagonal * of_inverse) + jnp.max(floor)
    return lax.stop_gradient(jnp.minimum(noise, tolerances.accuracy(diagonal.dtype) * len(diagonal) ** 0.5))


def _inverse_root(matrix: Array, floor: Array | float = 0.0) -> tuple[Array, Array, Array]:
    """log det of a definite matrix, a triangular W with W Wᴴ its inverse, and whether rounding left them accurate."""
    factor, diagonal = linalg.cholesky(matrix), jnp.real(jnp.diagonal(matrix))
    root = adjoint(linalg.solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True))
    errors = (tolerances.epsilon(matrix.dtype) * diagonal + floor) * jnp.sum(abs_squared(root), axis=1)
    log_determinant = 2 * jnp.sum(jnp.log(jnp.real(jnp.diagonal(factor))))
    return log_determinant, root, jnp.all(errors < tolerances.accuracy(matrix.dtype))


class _Whitened(NamedTuple):
    """The columns of `rows` = factor @ `root`, stacked on `root`, are on their way to being orthonormal."""

    log_determinant: Array
    root: Array
    rows: Array
    # The share by which the next pass raises the diagonal, after one that broke down.
    shift: Array
    is_orthonormal: Array
    is_accepted: Array
    passes: Array


def _whitened(factor: Array, judge: Callable[[_Whitened], _Whitened]) -> _Whitened:
    """By shifted Cholesky QR (Fukaya, Kannan, Nakatsukasa, Yamamoto and Yanagisawa, 2020) of the factor over I.

    An easy factor takes one pass. Every pass keeps the relative accuracy of each row and each column. After each,
    `judge` may accept the result, or ask for more by denying that it is orthonormal.
    """
    rank, epsilon = factor.shape[1], tolerances.epsilon(factor.dtype)
    identity = jnp.eye(rank, dtype=factor.dtype)

    def one_pass(state: _Whitened) -> _Whitened:
        gram = linalg.gram(state.rows) + linalg.gram(state.root)
        log_determinant, step, is_accurate = _inverse_root(gram * (1 + state.shift * identity))
        worked = jnp.isfinite(log_determinant)
        step = jnp.where(worked, step, identity)
        state = _Whitened(
            state.log_determinant + jnp.where(worked, log_determinant, 0),
            state.root @ step,
            state.rows @ step,
            jnp.where(worked, 0, jnp.maximum(30 * state.shift, 4 * rank * epsilon)),
            is_accurate & (state.shift == 0),
            state.is_accepted,
            state.passes + 1,
        )
        return judge(state)

    def unfinished(state: _Whitened) -> Array:
        # Only entries that are not finite break down with the diagonal doubled.
        is_open = ~state.is_accepted & ~state.is_orthonormal & (state.shift < 30)
        return (state.passes < jnp.finfo(factor.dtype).bits) & any_in_batch(is_open)

    zero, no = jnp.zeros((), jnp.finfo(factor.dtype).dtype), jnp.array(False)
    return loops.while_loop(unfinished, one_pass, _Whitened(zero, identity, factor, zero, no, no, jnp.int32(0)))


def _reviewed(state: _Whitened, factor: Array, floor: Array) -> _Whitened:
    """Judge the rows by the error of each entry, and remove what is only the rounding of a huge factor of low rank."""
    (n, rank), is_due = factor.shape, state.is_orthonormal & ~state.is_accepted
    lengths = jnp.sqrt(jnp.sum(abs_squared(factor), axis=0))
    own = abs_squared(tolerances.epsilon(factor.dtype) * factor) + jnp.reshape(floor, (-1, 1)) / (n * rank)
    sizes, variances = abs_squared(state.rows), own @ abs_squared(state.root)
    # How much of the marginal kernel comes from entries that might be rounding error alone.
    doubtful = jnp.sum(jnp.where(sizes <= DOUBTFUL_UNITS**2 * variances, sizes, 0))
    is_accepted = is_due & (doubtful + 2 * jnp.sqrt(jnp.sum(sizes * variances)) < tolerances.LOST_MASS)
    is_noisy = is_due & ~is_accepted & (doubtful > tolerances.ROUGH_LOG)
    # These directions part what stands out from the rounding of the columns from what does not.
    turn, strengths, _ = linalg.svd(adjoint(state.rows) @ factor / jnp.where(lengths > 0, lengths, 1)[None, :])
    is_faint = strengths < tolerances.rounding(factor.dtype, rank) + jnp.sqrt(jnp.max(floor)) / jnp.max(lengths)
    turn = jnp.where(is_noisy, turn, jnp.eye(rank, dtype=turn.dtype))
    rows, root = state.rows @ turn, state.root @ turn
    is_noise = (is_noisy & is_faint)[None, :] & (abs_squared(rows) <= NOISE_UNITS**2 * (own @ abs_squared(root)))
    is_accepted |= state.is_accepted
    return state._replace(
        root=root, rows=jnp.where(is_noise, 0, rows), is_orthonormal=is_accepted, is_accepted=is_accepted
    )


@jax.custom_jvp
@precise
def whiten_factor(factor: Array, floor: Array, precision: Precision) -> tuple[Array, Array, Array]:
    """log det(I + M), a W with W Wᴴ = (I + M)⁻¹, and factor @ W, for M = factorᴴ factor."""
    squares = tolerances.epsilon(factor.dtype) ** 2 * jnp.sum(abs_squared(factor), axis=0)

    def judge(state: _Whitened) -> _Whitened:
        # The rounding of the factor, as the root magnifies it.
        is_clear = squares @ jnp.sum(abs_squared(state.root), axis=1) < tolerances.ROUGH_LOG**2
        is_clear &= state.is_orthonormal & (jnp.max(floor) < tolerances.accuracy(factor.dtype))
        state = state._replace(is_accepted=state.is_accepted | is_clear)
        if precision.is_provisional:
            return state
        # At most one turn. A branch would copy the rows.
        review = functools.partial(_reviewed, factor=factor, floor=floor)
        return loops.while_loop(lambda state: any_in_batch(state.is_orthonormal & ~state.is_accepted), review, state)

    last = _whitened(factor, judge)
    return nan_unless(last.is_accepted, (last.log_determinant, last.root, last.rows))


@whiten_factor.defjvp
@precise
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    _, root, whitened = result = whiten_factor(*primals)
    change = linalg.hermitian_part(adjoint(whitened) @ tangents[0] @ root)
    return result, (2 * jnp.real(jnp.trace(change)), -root @ change, tangents[0] @ root - whitened @ change)


@jax.custom_jvp
@precise
def shifted_inverse(matrix: Array, floor: Array, precision: Precision) -> tuple[Array, Array]:
    """log det(I + M) and (I + M)⁻¹ for M = matrix, whose eigenvalues are uncertain by `floor`."""
    log_determinant, root, is_accurate = _inverse_root(linalg.add_to_diagonal(matrix, 1.0), floor)
    if precision.is_provisional:
        return nan_unless(is_accurate, (log_determinant, root @ adjoint(root)))

    def denoised() -> tuple[Array, Array]:
        found, inverse_root = _denoised(matrix, floor, precision)
        return jnp.where(is_accurate, log_determinant, found), jnp.where(is_accurate, root, inverse_root)

    log_determinant, root = loops.cond(any_in_batch(~is_accurate), denoised, lambda: (log_determinant, root))
    return log_determinant, root @ adjoint(root)


def _denoised(matrix: Array, floor: Array, precision: Precision) -> tuple[Array, Array]:
    """Where the rounding of M rivals the identity: from a factor of M without that noise."""
    magnitudes = eigen.item_magnitudes(matrix, floor)
    is_graded = eigen.is_graded(magnitudes)
    roots, spectrum, _ = eigen.scaled_eigen(
        matrix, jnp.where(is_graded, magnitudes, magnitudes.max()), floor, precision
    )
    directions = roots[:, None] * spectrum.vectors
    factor = adjoint(directions * jnp.sqrt(spectrum.values)[None, :])
    whitened = _whitened(factor, lambda state: state)
    # Each eigenvalue that rounding leaves uncertain must be small beside the identity. Strong items can hide one.
    bounds = tolerances.RESOLVED_UNITS * spectrum.noise
    is_uncertain = ((spectrum.resolution(precision) > 0) | is_graded) & (spectrum.raw <= bounds)
    weights = bounds * jnp.sum(abs_squared(adjoint(whitened.root) @ directions), axis=0)
    missing = (1 - tolerances.LOST_MASS) * jnp.abs(jnp.diagonal(matrix)) - jnp.sum(abs_squared(factor), axis=0)
    is_resolved = jnp.all(~is_uncertain | (weights <= 1)) & jnp.all(missing < tolerances.LOST_MASS + 4 * floor)
    return nan_unless(whitened.is_orthonormal & is_resolved, (whitened.log_determinant, whitened.root))


@shifted_inverse.defjvp
@precise
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    log_determinant, inverse = shifted_inverse(*primals)
    slope = jnp.real(jnp.sum(jnp.conj(inverse) * tangents[0]))
    return (log_determinant, inverse), (slope, -inverse @ linalg.hermitian_part(tangents[0]) @ inverse)

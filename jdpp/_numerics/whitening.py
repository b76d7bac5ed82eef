"""log det(I + M) and (I + M)⁻¹ for a positive semi-definite M, of any size and condition.

Cholesky does the work, and an error bound says whether it has succeeded: its pivots do not reveal every
ill-conditioned matrix. Derivatives are written in the results alone, so they are right at repeated eigenvalues.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdpp._base import loops, tolerances
from jdpp._base.batching import any_in_batch
from jdpp._base.precision import Precision
from jdpp._base.tracing import nan_unless, precise
from jdpp._numerics import eigen, linalg
from jdpp._numerics.linalg import abs_squared, adjoint

# Entries within the first number of times their rounding error count as doubtful, and within the second as noise.
DOUBTFUL_UNITS, NOISE_UNITS = 2, 16
# The mean square of this many random solutions is rarely four times too large.
PROBES = 8

T = TypeVar("T")


def whitening_noise(diagonal: Array, of_inverse: Array, floor: Array) -> Array:
    """Rounding error in the eigenvalues of M (I + M)⁻¹, from the diagonals of M and of (I + M)⁻¹."""
    noise = tolerances.epsilon(diagonal.dtype) * linalg.norm(diagonal * of_inverse) + jnp.max(floor)
    return lax.stop_gradient(jnp.minimum(noise, tolerances.accuracy(diagonal.dtype) * len(diagonal) ** 0.5))


def inverse_diagonal_bound(triangle: Array) -> Array:
    """A likely lower bound on the diagonal of (Tᴴ T)⁻¹, for a lower triangular T, at the cost of a few solves.

    The pivots give one too, but it can be too low by any factor.
    """
    places = jnp.arange(len(triangle) * PROBES, dtype=jnp.uint32)
    hashed = (places * np.uint32(2654435761)) ^ (places * places * np.uint32(2246822519))
    signs = jnp.where((hashed * np.uint32(3266489917)) >> 31, 1, -1).astype(triangle.dtype).reshape(-1, PROBES)
    estimate = jnp.mean(abs_squared(linalg.solve_triangular(triangle, signs, lower=True)), axis=1)
    return jnp.maximum(estimate / 4, 1 / abs_squared(jnp.diagonal(triangle)))


def _inverse_root(matrix: Array) -> tuple[Array, Array, Array]:
    """log det of a definite matrix, a triangular W with W Wᴴ its inverse, and the diagonal of that inverse."""
    factor = linalg.cholesky(matrix)
    root = adjoint(linalg.solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True))
    return 2 * jnp.sum(jnp.log(jnp.real(jnp.diagonal(factor)))), root, jnp.sum(abs_squared(root), axis=1)


class Whitened(NamedTuple):
    """log det(I + M) for M = Fᴴ F, a `root` W with W Wᴴ = (I + M)⁻¹, and F W as `rows` @ `step`.

    A caller can fold a small matrix into that one tall multiplication.
    """

    log_determinant: Array
    root: Array
    rows: Array
    step: Array


class _Passes(NamedTuple):
    found: Whitened
    # The share by which the next pass raises the diagonal, after one that broke down.
    shift: Array
    is_orthonormal: Array
    is_accepted: Array
    passes: Array | int


@jax.custom_jvp
@precise
def whiten_factor(factor: Array, floor: Array, precision: Precision) -> Whitened:
    """By shifted Cholesky QR (Fukaya, Kannan, Nakatsukasa, Yamamoto and Yanagisawa, 2020) of the factor over I.

    An easy factor takes one pass. Every pass keeps the relative accuracy of each row and each column.
    """
    rank, epsilon, accuracy = factor.shape[1], tolerances.epsilon(factor.dtype), tolerances.accuracy(factor.dtype)
    identity, squares = jnp.eye(rank, dtype=factor.dtype), jnp.sum(abs_squared(factor), axis=0)

    def advanced(state: _Passes) -> _Passes:
        state = state._replace(found=state.found._replace(rows=state.found.rows @ state.found.step))
        if precision.is_provisional:
            return state
        return _in_place_if(state.is_orthonormal & ~state.is_accepted, lambda x: _reviewed(x, factor, floor), state)

    def one_pass(state: _Passes) -> _Passes:
        state = _in_place_if(jnp.asarray(state.passes > 0), advanced, state)
        total, root, rows, _ = state.found
        gram = (linalg.gram(rows) + linalg.gram(root)) * (1 + state.shift * identity)
        log_determinant, step, of_inverse = _inverse_root(gram)
        worked = jnp.isfinite(log_determinant)
        step = jnp.where(worked, step, identity)
        found = Whitened(total + jnp.where(worked, log_determinant, 0), root @ step, rows, step)
        is_orthonormal = jnp.all(epsilon * jnp.real(jnp.diagonal(gram)) * of_inverse < accuracy) & (state.shift == 0)
        # The rounding of the factor, as the root magnifies it.
        is_clear = jnp.sum(squares[:, None] * abs_squared(epsilon * found.root)) < tolerances.ROUGH_LOG**2
        is_accepted = state.is_accepted | (is_orthonormal & is_clear & (jnp.max(floor) < accuracy))
        shift = jnp.where(worked, 0, jnp.maximum(30 * state.shift, 4 * rank * epsilon))
        return _Passes(found, shift, is_orthonormal, is_accepted, state.passes + 1)

    def unfinished(state: _Passes) -> Array:
        # Only entries that are not finite break down with the diagonal raised so far.
        is_open = ~state.is_accepted & ~(state.is_orthonormal & precision.is_provisional) & (state.shift < 30)
        return (state.passes < jnp.finfo(factor.dtype).bits) & any_in_batch(is_open)

    zero, no = jnp.zeros((), squares.dtype), jnp.array(False)
    last = loops.while_loop(unfinished, one_pass, _Passes(Whitened(zero, identity, factor, identity), zero, no, no, 0))
    # Poisoning the tall rows too would cost a pass over them.
    return nan_unless(last.is_accepted, last.found)._replace(rows=last.found.rows)


@whiten_factor.defjvp
@precise
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Whitened, Whitened]:
    _, root, rows, step = result = whiten_factor(*primals)
    change = linalg.hermitian_part(adjoint(step) @ (adjoint(rows) @ tangents[0]) @ root)
    # `rows` is the factor times root @ step⁻¹, which is held fixed.
    fixed = linalg.solve_triangular(*lax.stop_gradient((step.T, root.T)), lower=True).T
    return result, Whitened(2 * jnp.real(jnp.trace(change)), -root @ change, tangents[0] @ fixed, -step @ change)


def _in_place_if(flag: Array, change: Callable[[T], T], state: T) -> T:
    """A loop of one turn or none. A branch would copy the rows."""
    first = any_in_batch(flag), state
    return loops.while_loop(lambda pair: pair[0], lambda pair: (jnp.array(False), change(pair[1])), first)[1]


def _reviewed(state: _Passes, factor: Array, floor: Array) -> _Passes:
    """Judge the rows by the error of each entry, and remove what is only the rounding of a huge factor of low rank."""
    (n, rank), (_, root, rows, _), is_due = factor.shape, state.found, state.is_orthonormal & ~state.is_accepted
    lengths = jnp.sqrt(jnp.sum(abs_squared(factor), axis=0))
    own = abs_squared(tolerances.epsilon(factor.dtype) * factor) + jnp.reshape(floor, (-1, 1)) / (n * rank)
    sizes, variances = abs_squared(rows), own @ abs_squared(root)
    # How much of the marginal kernel comes from entries that might be rounding error alone.
    doubtful = jnp.sum(jnp.where(sizes <= DOUBTFUL_UNITS**2 * variances, sizes, 0))
    is_accepted = is_due & (doubtful + 2 * jnp.sqrt(jnp.sum(sizes * variances)) < tolerances.LOST_MASS)
    is_noisy = is_due & ~is_accepted & (doubtful > tolerances.ROUGH_LOG)
    # These directions part what stands out from the rounding of the columns from what does not.
    turn, strengths, _ = linalg.svd(adjoint(rows) @ factor / jnp.where(lengths > 0, lengths, 1)[None, :])
    is_faint = strengths < tolerances.rounding(factor.dtype, rank) + jnp.sqrt(jnp.max(floor)) / jnp.max(lengths)
    turn = jnp.where(is_noisy, turn, jnp.eye(rank, dtype=turn.dtype))
    rows, root = rows @ turn, root @ turn
    is_noise = (is_noisy & is_faint)[None, :] & (abs_squared(rows) <= NOISE_UNITS**2 * (own @ abs_squared(root)))
    found = state.found._replace(root=root, rows=jnp.where(is_noise, 0, rows))
    return state._replace(found=found, is_accepted=state.is_accepted | is_accepted)


@jax.custom_jvp
@precise
def shifted_inverse(matrix: Array, floor: Array, precision: Precision) -> tuple[Array, Array, Array]:
    """log det(I + M) and (I + M)⁻¹ for M = matrix, whose eigenvalues are uncertain by `floor`, and their noise."""
    log_determinant, root, of_inverse = _inverse_root(linalg.add_to_diagonal(matrix, 1.0))
    diagonal, epsilon = jnp.real(jnp.diagonal(matrix)), tolerances.epsilon(matrix.dtype)
    is_accurate = jnp.all((epsilon * jnp.abs(diagonal) + floor) * of_inverse < tolerances.accuracy(matrix.dtype))

    def denoised() -> tuple[Array, ...]:
        """Where the rounding of M rivals the identity. What only its qualities hide, Cholesky has resolved better."""
        spectrum = eigen.plain_eigen(matrix, floor, precision)
        is_resolved = (spectrum.lost(diagonal, floor) < tolerances.LOST_MASS) & (spectrum.resolution(precision) <= 1)
        is_resolved &= ~is_accurate & ~(spectrum.is_in_doubt(None) & eigen.is_graded_matrix(matrix, floor))
        error = jnp.where(is_resolved, 0, jnp.sqrt(jnp.sum((epsilon * diagonal * of_inverse) ** 2)))
        is_rough = (error < tolerances.LOST_MASS) & jnp.all(tolerances.RESOLVED_UNITS * floor * of_inverse < 1)
        found = jnp.sum(jnp.log1p(spectrum.values)), spectrum.vectors * lax.rsqrt(1 + spectrum.values)[None, :]
        found = jax.tree.map(functools.partial(jnp.where, is_resolved), found, (log_determinant, root))
        return *nan_unless(is_resolved | is_accurate | is_rough, found), jnp.where(is_accurate, 0, error / 2)

    plain = log_determinant, root, jnp.zeros_like(log_determinant)
    if precision.is_provisional:
        log_determinant, root, error = nan_unless(is_accurate, plain)
    else:
        log_determinant, root, error = loops.cond(any_in_batch(~is_accurate), denoised, lambda: plain)
    inverse = root @ adjoint(root)
    return log_determinant, inverse, jnp.maximum(whitening_noise(diagonal, jnp.diagonal(inverse), floor), error)


@shifted_inverse.defjvp
@precise
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    _, inverse, noise = result = shifted_inverse(*primals)
    slope = jnp.real(jnp.sum(jnp.conj(inverse) * tangents[0]))
    return result, (slope, -inverse @ linalg.hermitian_part(tangents[0]) @ inverse, jnp.zeros_like(noise))

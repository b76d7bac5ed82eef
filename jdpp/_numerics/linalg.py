"""Factorisations of one matrix that are safe under `vmap` and `grad`.

In jaxlib 0.10.2 a batched LAPACK call on CPU blocks a pool thread while it waits for the pool, so two
independent ones in a program can hang it for good. Here `vmap` turns into a loop of single calls on CPU,
and derivatives are written with these same functions. The rest of the package never calls
`jnp.linalg`'s factorisations directly.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jdpp._base import loops
from jdpp._base.batching import axes_of
from jdpp._base.meshes import varied
from jdpp._base.tracing import precise
from jdpp._numerics import routines


def adjoint(matrix: Array) -> Array:
    """Conjugate transpose."""
    return jnp.conj(jnp.swapaxes(matrix, -1, -2))


def row_major(matrix: Array) -> Array:
    """Pin the layout in memory, through a vector, which has only one. XLA may otherwise transpose back and forth."""
    return lax.optimization_barrier(matrix.ravel()).reshape(matrix.shape)


def abs_squared(values: Array) -> Array:
    """|values|², smooth at zero."""
    return jnp.real(values * jnp.conj(values))


def gram(matrix: Array) -> Array:
    """matrixᴴ matrix."""
    return adjoint(matrix) @ matrix


def hermitian_part(matrix: Array) -> Array:
    """(matrix + matrixᴴ) / 2."""
    return (matrix + adjoint(matrix)) / 2


def add_to_diagonal(matrix: Array, values: Array | float) -> Array:
    """matrix + diag(values), for a scalar or a vector."""
    column = jnp.asarray(values, matrix.dtype).reshape(-1, 1)
    return matrix + jnp.where(jnp.eye(len(matrix), dtype=bool), column, 0)


def pad_with_identity(matrix: Array, keep: Array) -> Array:
    """The principal submatrix on the mask `keep`, with the identity elsewhere: same determinant."""
    return jnp.where(keep[:, None] & keep[None, :], matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


def norm(values: Array, axis: int | None = None) -> Array:
    """Frobenius norm, or the lengths along an axis, that neither overflows nor underflows."""
    largest = jnp.max(jnp.abs(values), axis, keepdims=True, initial=0)
    return largest.squeeze(axis) * jnp.sqrt(jnp.sum(abs_squared(values / jnp.where(largest > 0, largest, 1)), axis))


def one_at_a_time(routine: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a LAPACK routine on arrays so that `vmap` never batches it on CPU. Not differentiable."""
    routine = precise(routine)
    wrapped = custom_vmap(routine)

    @wrapped.def_vmap
    def _(axis_size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        results = _map_batch(routine, wrapped, batched, arrays)
        return results, jax.tree.map(lambda _: any(batched), results)

    return wrapped


def _map_batch(
    routine: Callable[..., Any], wrapped: Callable[..., Any], batched: list[bool], arrays: tuple[Array, ...]
) -> Any:
    # A Hessian through a loop maps over tangents alone.
    if not any(batched):
        return routine(*arrays)

    def loop(*arrays: Array) -> Any:
        def call(elements: list[Array | None]) -> Any:
            return wrapped(*(x if element is None else element for x, element in zip(arrays, elements, strict=True)))

        return lax.map(call, [x if flag else None for x, flag in zip(arrays, batched, strict=True)])

    together = jax.vmap(routine, axes_of(batched))
    return loops.by_platform(*arrays, cpu=loop, default=together)


def iterative(routine: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """Keep NaN and infinity away from a routine that iterates until it converges."""

    def guarded(matrix: Array) -> tuple[Array, ...]:
        finite = jnp.all(jnp.isfinite(matrix))
        return tuple(jnp.where(finite, part, jnp.nan) for part in routine(jnp.where(finite, matrix, 0)))

    return one_at_a_time(guarded)


# LAPACK is column-major, so the adjoint of a Hermitian matrix reaches it without a transposing copy.
_cholesky = one_at_a_time(lambda matrix: lax.linalg.cholesky(adjoint(matrix), symmetrize_input=False))
_eigh = iterative(routines.eigh)
_qr = one_at_a_time(lambda matrix: tuple(jnp.linalg.qr(matrix)))
_complete_qr = one_at_a_time(lambda matrix: jnp.linalg.qr(matrix, mode="complete")[0])
_svd = iterative(routines.svd)
_lu = one_at_a_time(routines.lu)


@functools.cache
def _substitution(lower: bool, transpose: bool, unit: bool) -> Callable[[Array, Array], Array]:
    @precise
    def routine(matrix: Array, right: Array) -> Array:
        return lax.linalg.triangular_solve(
            matrix, right, left_side=True, lower=lower, transpose_a=transpose, unit_diagonal=unit
        )

    wrapped = custom_vmap(routine)

    @wrapped.def_vmap
    def _(axis_size: int, batched: list[bool], matrix: Array, right: Array) -> tuple[Array, bool]:
        if batched[0] or not batched[1]:
            return _map_batch(routine, wrapped, batched, (matrix, right)), batched[0]
        # Members of a batch that share the matrix become more columns of one solve.
        columns = jnp.moveaxis(right, 0, 1)
        solved = wrapped(matrix, columns.reshape(len(matrix), axis_size * right.shape[2]))
        return jnp.moveaxis(solved.reshape(columns.shape), 1, 0), True

    return wrapped


@precise
def solve_triangular(matrix: Array, right: Array, *, lower: bool, unit_diagonal: bool = False) -> Array:
    """matrix⁻¹ right for a vector or matrix `right`, reading only one triangle of `matrix`."""
    dtype = jnp.result_type(matrix, right)
    matrix, columns = matrix.astype(dtype), (right[:, None] if right.ndim == 1 else right).astype(dtype)
    matrix, columns = varied((matrix, columns))
    fixed = lax.stop_gradient(matrix)

    def multiply(x: Array) -> Array:
        triangle = jnp.tril(matrix, -int(unit_diagonal)) if lower else jnp.triu(matrix, int(unit_diagonal))
        return triangle @ x + x if unit_diagonal else triangle @ x

    return lax.custom_linear_solve(
        multiply,
        columns,
        lambda _, x: _substitution(lower, False, unit_diagonal)(fixed, x),
        lambda _, x: _substitution(lower, True, unit_diagonal)(fixed, x),
    ).reshape(right.shape)


@jax.custom_jvp
def cholesky(matrix: Array) -> Array:
    """Lower Cholesky factor of a Hermitian matrix; NaN if it is not positive definite."""
    return _cholesky(matrix)


@cholesky.defjvp
@precise
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = cholesky(primals[0])
    half = solve_triangular(factor, hermitian_part(tangents[0]), lower=True)
    whitened = solve_triangular(factor, adjoint(half), lower=True)
    return factor, factor @ (jnp.tril(whitened) - jnp.diag(jnp.diagonal(whitened)) / 2)


@jax.custom_jvp
def qr(matrix: Array) -> tuple[Array, Array]:
    """Thin QR factorisation. Differentiable where the columns are independent."""
    return _qr(matrix)


@qr.defjvp
@precise
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    Q, R = qr(primals[0])
    moved = solve_triangular(R.T, tangents[0].T, lower=True).T
    inside = adjoint(Q) @ moved
    below = jnp.tril(inside, -1)
    rotation = below - adjoint(below) + jnp.diag(jnp.diagonal(inside - adjoint(inside))) / 2
    return (Q, R), (Q @ (rotation - inside) + moved, (inside - rotation) @ R)


def complete_basis(matrix: Array) -> Array:
    """A unitary matrix whose first j columns span those of `matrix`, for each j. Carries no derivative."""
    return _complete_qr(lax.stop_gradient(matrix))


@jax.custom_jvp
def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and eigenvectors. The vectors have no derivative at repeated eigenvalues."""
    return _eigh(matrix)


@eigh.defjvp
@precise
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    values, vectors = eigh(primals[0])
    change = adjoint(vectors) @ hermitian_part(tangents[0]) @ vectors
    same = jnp.eye(len(values), dtype=bool)
    inverse_gaps = jnp.where(same, 0, 1 / jnp.where(same, 1, values[None, :] - values[:, None]))
    return (values, vectors), (jnp.real(jnp.diagonal(change)), vectors @ (inverse_gaps * change))


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Thin singular value decomposition (U, s, Vᴴ). Carries no derivative."""
    return _svd(lax.stop_gradient(matrix))


@precise
def solve(matrix: Array, right: Array) -> Array:
    """matrix⁻¹ right by LU with partial pivoting, for a vector or matrix `right`."""
    dtype = jnp.result_type(matrix, right)
    matrix, columns = matrix.astype(dtype), (right[:, None] if right.ndim == 1 else right).astype(dtype)
    if not len(matrix):
        return right.astype(dtype)
    matrix, columns = varied((matrix, columns))
    factors, _, order = _lu(lax.stop_gradient(matrix))

    def forward(_: Any, x: Array) -> Array:
        return _substitution(False, False, False)(factors, _substitution(True, False, True)(factors, x[order]))

    def transposed(_: Any, x: Array) -> Array:
        solved = _substitution(True, True, True)(factors, _substitution(False, True, False)(factors, x))
        return solved[jnp.argsort(order)]

    return lax.custom_linear_solve(lambda x: matrix @ x, columns, forward, transposed).reshape(right.shape)


@one_at_a_time
def _invert(matrix: Array) -> tuple[Array, Array, Array]:
    factors, swaps, order = routines.lu(matrix)
    pivots = jnp.diagonal(factors)
    odd = jnp.count_nonzero(swaps != jnp.arange(len(swaps), dtype=swaps.dtype)) % 2 == 1
    inverse = (order[:, None] == jnp.arange(len(order), dtype=order.dtype)[None, :]).astype(matrix.dtype)
    inverse = lax.linalg.triangular_solve(factors, inverse, left_side=True, lower=True, unit_diagonal=True)
    inverse = lax.linalg.triangular_solve(factors, inverse, left_side=True, lower=False)
    # Not `sign`, whose derivative is zero: inside a loop JAX takes second derivatives of this code, not of the rule.
    sign = jnp.prod(pivots / jnp.where(pivots == 0, 1, jnp.abs(pivots)))
    return jnp.where(odd, -sign, sign), jnp.sum(jnp.log(jnp.abs(pivots))), inverse


@jax.custom_jvp
def slogdet_and_inverse(matrix: Array) -> tuple[Array, Array, Array]:
    """Sign (or phase) and log-modulus of the determinant, and the inverse, from one LU factorisation.

    Under `jit` the inverse costs nothing when it is not used.
    """
    if not len(matrix):
        return jnp.ones((), matrix.dtype), jnp.zeros((), jnp.finfo(matrix.dtype).dtype), matrix
    return _invert(matrix)


@slogdet_and_inverse.defjvp
@precise
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array]]:
    sign, log_modulus, inverted = slogdet_and_inverse(primals[0])
    # An exactly singular matrix must not spread NaN through the gradient of a batch that masks it out.
    usable = jnp.where(jnp.isfinite(inverted), inverted, 0)
    change = jnp.sum(usable.T * tangents[0])
    turn = (change - jnp.real(change)) * sign if jnp.iscomplexobj(sign) else jnp.zeros_like(sign)
    return (sign, log_modulus, inverted), (turn, jnp.real(change), -usable @ tangents[0] @ usable)


def slogdet(matrix: Array) -> tuple[Array, Array]:
    """Sign (or phase) and log-modulus of the determinant."""
    return slogdet_and_inverse(matrix)[:2]


def inverse(matrix: Array) -> Array:
    """The inverse."""
    return slogdet_and_inverse(matrix)[2]

"""Orthonormal bases of tall matrices from Gram matrices, which is far faster than Householder QR."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops, tolerances
from jdpp._base.batching import any_in_batch, while_any
from jdpp._base.tracing import nan_unless, precise
from jdpp._numerics import linalg
from jdpp._numerics.linalg import abs_squared, adjoint

# Each pass of orthonormalisation divides the condition number by about ε^(-1/2), so this is enough for any matrix.
ORTHONORMAL_PASSES = 4
# A matrix that needed a second pass gets full accuracy.
REFINED_CONDITION = 16
# From this many columns, sparing that route its SVD is worth a branch. It can if their lengths are within this ratio.
COSTLY_SVD_WIDTH, EVEN_LENGTHS = 96, 2

T = TypeVar("T")


class Orthonormalized(NamedTuple):
    """matrix = Q @ coefficients, where Q = partial @ finish = matrix @ transform has orthonormal columns.

    Q is left as a product, so that a caller can fold a small matrix into its one tall multiplication.
    """

    partial: Array
    finish: Array
    transform: Array
    coefficients: Array
    log_gram_determinant: Array
    # The columns of Q that are more than an artefact of dependent columns.
    independent: Array
    converged: Array
    # If asked for: whether Q holds the left singular vectors, by ascending value.
    is_singular: Array | None = None


def orthonormalize(matrix: Array, use: Callable[[Orthonormalized], T], *, singular: bool = False) -> T:
    """Multiply by the inverse root of the Gram matrix until that is well conditioned; usually once.

    Zero columns stay zero and are left out of the determinant. Carries no derivative. The result goes to `use`
    inside the branch that made it, because returning `partial` from there would copy the tall matrix.
    With `singular`, columns of like length are not scaled first, so that one pass may be a whole SVD.
    """
    matrix = lax.stop_gradient(matrix)

    def refine(state: tuple[Array, Orthonormalized]) -> tuple[Array, Orthonormalized]:
        passes, last = state
        most = jnp.where(passes > 0, REFINED_CONDITION, _first_condition(matrix.dtype))
        return passes + 1, _after(last, _one_pass(last.partial @ last.finish, most))

    def repeated(passes: int, first: Orthonormalized) -> T:
        def unfinished(state: tuple[Array, Orthonormalized]) -> Array:
            return (state[0] < ORTHONORMAL_PASSES) & ~state[1].converged

        return use(while_any(unfinished, refine, (jnp.int32(passes), first._replace(is_singular=None)))[1])

    def with_first_apart() -> T:
        first = _first_pass(matrix, singular)
        return loops.cond(any_in_batch(~first.converged), lambda: repeated(1, first), lambda: use(first))

    def in_one_loop() -> T:
        """Half the code, for one more product of the tall matrix."""
        identity, zero = jnp.eye(matrix.shape[1], dtype=matrix.dtype), jnp.zeros((), jnp.finfo(matrix.dtype).dtype)
        none = Orthonormalized(matrix, identity, identity, identity, zero, jnp.ones(len(identity), bool), zero > 0)
        return repeated(0, none)

    return loops.by_platform(cpu=with_first_apart, default=in_one_loop)


def tall_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """`linalg.svd` by way of `orthonormalize`, in which only small square matrices are factorised."""

    def rotated(basis: Orthonormalized) -> tuple[Array, Array, Array]:
        def by_svd() -> tuple[Array, Array, Array]:
            rotation, singular_values, right = linalg.svd(basis.coefficients * basis.independent[:, None])
            return basis.finish @ rotation, singular_values, right

        def as_found() -> tuple[Array, Array, Array]:
            singular_values = jnp.sqrt(jnp.sum(abs_squared(basis.coefficients[::-1]), axis=1))
            return basis.finish[:, ::-1], singular_values, basis.coefficients[::-1] / singular_values[:, None]

        small = (
            by_svd() if basis.is_singular is None else loops.cond(any_in_batch(~basis.is_singular), by_svd, as_found)
        )
        return basis.partial @ small[0], *small[1:]

    return orthonormalize(matrix, rotated, singular=matrix.shape[1] >= COSTLY_SVD_WIDTH)


def _after(last: Orthonormalized, this: Orthonormalized) -> Orthonormalized:
    """Two passes as one."""
    return this._replace(
        transform=last.transform @ this.transform,
        coefficients=this.coefficients @ last.coefficients,
        log_gram_determinant=last.log_gram_determinant + this.log_gram_determinant,
    )


def _first_condition(dtype: jnp.dtype) -> float:
    return tolerances.accuracy(dtype) / tolerances.epsilon(dtype) / 8


def _first_pass(matrix: Array, singular: bool = False) -> Orthonormalized:
    return _one_pass(matrix, _first_condition(matrix.dtype), singular)


def _one_pass(matrix: Array, max_condition: Array | float, singular: bool = False) -> Orthonormalized:
    gram = linalg.gram(matrix)
    lengths = jnp.sqrt(jnp.real(jnp.diagonal(gram)))
    live, is_even = lengths != 0, None
    if singular:
        is_even = jnp.max(lengths) < EVEN_LENGTHS * jnp.min(lengths)
        lengths = jnp.where(is_even, jnp.max(lengths), lengths)
    lengths = jnp.where(live, lengths, 1)
    # The eigenvalue -1 keeps the zero columns apart from the others, so that they can stay in their places.
    correlations = linalg.pad_with_identity(gram / lengths[:, None] / lengths[None, :], live)
    values, vectors = linalg.eigh(jnp.where(live[:, None], correlations, -correlations))
    places = jnp.where(live, jnp.sum(~live) + jnp.cumsum(live), jnp.cumsum(~live)) - 1
    values, vectors = jnp.where(live, values[places], 1), jnp.where(jnp.outer(live, live), vectors[:, places], 0)
    floor = tolerances.rounding(matrix.dtype, len(values)) * jnp.max(values)
    roots = jnp.sqrt(jnp.maximum(values, floor))
    # Each new column gets its own scale, so its rounding errors shrink back with it.
    finish = vectors / roots[None, :] / lengths[:, None]
    return Orthonormalized(
        matrix,
        finish,
        finish,
        roots[:, None] * adjoint(vectors) * lengths[None, :],
        2 * jnp.sum(jnp.log(roots) + jnp.log(lengths)),
        live & ~(values <= floor),
        ~(jnp.max(values) > max_condition * jnp.min(values)),
        is_even,
    )


def straightened(vectors: Array) -> Array:
    """Each column made orthonormal to those before it. The correction carries no derivative."""
    Q, R = linalg.qr(lax.stop_gradient(vectors))
    phases = jnp.where(jnp.diagonal(R) == 0, 1, jnp.sign(jnp.diagonal(R)))
    return Q * phases[None, :] + (vectors - lax.stop_gradient(vectors))


class Span(NamedTuple):
    """basis = V @ transform is orthonormal, and log det VᴴV."""

    basis: Array
    transform: Array
    log_gram_determinant: Array


@jax.custom_jvp
def span(V: Array) -> Span:
    """An orthonormal basis for independent columns. Zero columns stay zero and are otherwise ignored.

    Dependent columns show as a huge transform, or as a zero column in it.
    """
    if not V.shape[1]:
        return Span(V, V[:0], jnp.zeros((), jnp.finfo(V.dtype).dtype))

    # Squares of the columns as they are could leave the range.
    scales = jnp.exp2(-jnp.round(jnp.log2(jnp.max(jnp.abs(V), axis=0))))
    scales = jnp.where(jnp.isfinite(scales) & (scales > 0), scales, 1)
    basis, transform, log_determinant = precise(orthonormalize)(V * scales.astype(V.dtype)[None, :], _as_span)
    return Span(basis, scales.astype(V.dtype)[:, None] * transform, log_determinant - 2 * jnp.sum(jnp.log(scales)))


def span_in_one_pass(V: Array) -> Span:
    """`span` of well conditioned columns by a shorter program, and NaN for others. Carries no derivative."""
    first = _first_pass(lax.stop_gradient(V))
    return nan_unless(first.converged, _as_span(first))


def _as_span(result: Orthonormalized) -> Span:
    transform = result.transform * result.independent[None, :]
    return Span(result.partial @ result.finish, transform, result.log_gram_determinant)


@span.defjvp
@precise
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Span, Span]:
    result = span(primals[0])
    moved = tangents[0] @ result.transform
    inside = adjoint(result.basis) @ moved
    change = Span(moved - result.basis @ inside, -result.transform @ inside, 2 * jnp.real(jnp.trace(inside)))
    return result, change

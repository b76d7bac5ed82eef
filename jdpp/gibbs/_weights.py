"""The weight of a subset from a fresh, backward-stable factorisation, at O(size³)."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jdpp._base import loops, tolerances
from jdpp._base.indexing import argmax
from jdpp._matrices import LowRank, Matrix
from jdpp._matrices.matrix import take_rows
from jdpp._numerics import linalg
from jdpp._numerics.determinants import Determinant
from jdpp.gibbs._target import Target, has_factor

# Entries that leave a determinant more uncertain than this give no inverse that could bound its own errors.
USABLE_DETERMINANT_ERROR = 1 / 32


class Minor(NamedTuple):
    """What the weight of a subset is computed from. `lengths` and `rows`, those of a factor of L, are scaled."""

    saddle: Array
    items_in_use: Array
    active: Array
    lengths: Array
    rows: Array | None

    @classmethod
    def of(cls, L: Matrix, target: Target, items: Array, saddle: Array, hermitian: bool) -> "Minor":
        rows = None
        if isinstance(L, LowRank) and has_factor(L, hermitian):
            rows = L.factor_rows(items) * take_rows(target.scales, items)[:, None]
        lengths = jnp.pad(jnp.where(items < L.n, take_rows(target.lengths, items), 0), (0, len(target.active)))
        return cls(saddle, items < L.n, target.active, lengths, rows)


def weigh(needed: Array, minor: Minor) -> tuple[Determinant, Array]:
    """The determinant of the saddle-point matrix and its inverse, or zeros in batch elements that need neither."""
    leaves, structure = jax.tree.flatten(minor)

    def blank(minor: Minor) -> tuple[Determinant, Array]:
        zero = jnp.zeros((), minor.lengths.dtype)
        return Determinant(zero.astype(minor.saddle.dtype), zero, zero), jnp.zeros_like(minor.saddle)

    def if_needed(needed: Array, *leaves: Array) -> tuple[Determinant, Array]:
        return loops.cond(needed, _weigh, blank, jax.tree.unflatten(structure, leaves))

    return linalg.one_at_a_time(if_needed)(needed, *leaves)


def _weigh(minor: Minor) -> tuple[Determinant, Array]:
    saddle, slots = minor.saddle, len(minor.items_in_use)
    magnitude = jnp.maximum(jnp.abs(saddle), jnp.outer(minor.lengths, minor.lengths))
    pivots = jnp.ones(0, saddle.dtype)
    if len(minor.active):
        right = _echelon(saddle[:slots, slots:], minor.active)
        left = _echelon(linalg.adjoint(saddle[slots:, :slots]), minor.active)
        saddle = saddle.at[:slots, slots:].set(right.columns).at[slots:, :slots].set(linalg.adjoint(left.columns))
        magnitude = magnitude.at[:slots, slots:].set(right.magnitude).at[slots:, :slots].set(left.magnitude.T)
        pivots = jnp.concatenate([right.pivots, jnp.conj(left.pivots)])
    # Equal row sizes keep partial pivoting stable.
    sizes = jnp.max(magnitude, axis=1, initial=0, keepdims=True)
    sizes = jnp.where(sizes > 0, sizes, 1)
    phase, log_modulus, inverse = linalg.slogdet_and_inverse(saddle / sizes)
    error = tolerances.epsilon(sizes.dtype) * linalg.norm(jnp.where(magnitude > 0, magnitude / sizes * inverse.T, 0))
    by_entries = determinant = Determinant(phase, log_modulus + jnp.sum(jnp.log(sizes)), error)
    if (rows := minor.rows) is not None:
        from_factor = functools.partial(_from_factor, minor, rows, saddle[:, slots:], magnitude[:, slots:])
        determinant = loops.cond(error < tolerances.accuracy(sizes.dtype), lambda: by_entries, from_factor)
    inverse = jnp.where(error < USABLE_DETERMINANT_ERROR, inverse / sizes.T, jnp.nan)
    if len(minor.active):
        inverse = inverse.at[slots:].set(right.transform @ inverse[slots:])
        inverse = inverse.at[:, slots:].set(inverse[:, slots:] @ linalg.adjoint(left.transform))
    return determinant._replace(
        phase=determinant.phase * jnp.prod(jnp.sign(pivots)),
        log_modulus=determinant.log_modulus + jnp.sum(jnp.log(jnp.abs(pivots))),
    ), inverse


class _Echelon(NamedTuple):
    """columns = V @ transform, whose determinant is 1 / ∏ pivots. `magnitude` is the size of the terms in `columns`."""

    columns: Array
    magnitude: Array
    transform: Array
    pivots: Array


def _echelon(V: Array, active: Array) -> _Echelon:
    """Column elimination with complete pivoting. Scaling grades the rows of V, and LU would drown the small ones."""
    p = len(active)

    def eliminate(_: Array, carry: tuple[_Echelon, Array]) -> tuple[_Echelon, Array]:
        (columns, magnitude, transform, pivots), remains = carry
        i, j = jnp.divmod(argmax(jnp.where(remains[None, :], jnp.abs(columns), -1)), p)
        pivot, remains = columns[i, j], remains.at[j].set(False)
        shares = jnp.where(remains, columns[i] / pivot, 0)

        def updated(matrix: Array, shares: Array, pivot: Array) -> Array:
            return (matrix - jnp.outer(matrix[:, j], shares)).at[:, j].divide(pivot)

        cleared = (jnp.arange(len(V)) == i)[:, None] & remains[None, :]
        columns = jnp.where(cleared, 0, updated(columns, shares, pivot))
        magnitude = jnp.where(cleared, 0, updated(magnitude, -jnp.abs(shares), jnp.abs(pivot)))
        return _Echelon(columns, magnitude, updated(transform, shares, pivot), pivots.at[j].set(pivot)), remains

    start = _Echelon(V, jnp.abs(V), jnp.eye(p, dtype=V.dtype), jnp.ones(p, V.dtype))
    return loops.fori_loop(0, jnp.sum(active), eliminate, (start, active))[0] if len(V) else start


def _from_factor(minor: Minor, rows: Array, V: Array, V_magnitude: Array) -> Determinant:
    """det(Vᴴ V) det(Nᴴ F Fᴴ N) for an orthonormal complement N of V, by QR, which squares no condition number."""
    p, dtype = len(minor.active), rows.dtype
    # Each column of V has a row of its own: an inactive one takes it up, and an active one leaves an empty slot.
    empty = jnp.concatenate([~minor.items_in_use, minor.active])
    factor = jnp.concatenate([jnp.pad(rows, ((0, p), (0, 0))), jnp.diag(empty).astype(dtype)], axis=1)
    weighted, log_volume = jnp.diag(minor.lengths).astype(dtype), jnp.zeros((), minor.lengths.dtype)
    growth = jnp.ones_like(log_volume)
    if p:
        log_volume, growth = _log_volume(linalg.qr(V)[1], V_magnitude)
        complement = linalg.complete_basis(V)[:, p:]
        factor, weighted = linalg.adjoint(complement) @ factor, weighted @ complement
    log_rest, rest_growth = _log_volume(linalg.qr(linalg.adjoint(factor))[1], weighted)
    error = 2 * tolerances.epsilon(dtype) * jnp.maximum(growth, 1) * jnp.maximum(rest_growth, 1)
    return Determinant((1 - 2 * (jnp.sum(minor.active) % 2)).astype(dtype), log_volume + log_rest, error)


def _log_volume(triangle: Array, weights: Array) -> tuple[Array, Array]:
    """log det(Rᴴ R), and the norm of weights R⁻¹."""
    solved = linalg.solve_triangular(triangle.T, weights.T, lower=True)
    return 2 * jnp.sum(jnp.log(jnp.abs(jnp.diagonal(triangle)))), linalg.norm(solved)

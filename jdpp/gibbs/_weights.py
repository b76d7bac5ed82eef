"""The weight of a subset from a fresh, backward-stable factorisation, at O(size³)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import linalg, tolerances
from jdpp._base.determinants import Determinant
from jdpp._matrices import LowRank, Matrix
from jdpp._matrices.matrix import take_rows
from jdpp.gibbs._target import Target, has_factor

# Entries that leave a determinant more uncertain than this give no inverse that could bound its own errors.
_USABLE_ERROR = 1 / 32


class Minor(NamedTuple):
    """What the weight of a subset is computed from. `lengths` and `rows`, those of a factor of L, are scaled."""

    saddle: Array
    in_use: Array
    lengths: Array
    rows: Array | None

    @classmethod
    def of(cls, L: Matrix, target: Target, items: Array, saddle: Array, hermitian: bool) -> "Minor":
        rows = None
        if isinstance(L, LowRank) and has_factor(L, hermitian):
            rows = L._rows(items) * take_rows(target.scales, items)[:, None]
        lengths = jnp.pad(jnp.where(items < L.n, take_rows(target.lengths, items), 0), (0, len(target.active)))
        return cls(saddle, target.in_use(items), lengths, rows)


def weigh(needed: Array, minor: Minor) -> tuple[Determinant, Array]:
    """The determinant of the saddle-point matrix and its inverse, or zeros in `vmap` lanes that need neither."""
    leaves, structure = jax.tree.flatten(minor)

    def if_needed(needed: Array, *leaves: Array) -> tuple[Determinant, Array]:
        zero = jnp.zeros((), minor.lengths.dtype)
        blank = Determinant(zero.astype(minor.saddle.dtype), zero, zero)
        return lax.cond(
            needed, _weigh, lambda minor: (blank, jnp.zeros_like(minor.saddle)), jax.tree.unflatten(structure, leaves)
        )

    return linalg.one_at_a_time(if_needed)(needed, *leaves)


def _weigh(minor: Minor) -> tuple[Determinant, Array]:
    magnitude = jnp.maximum(jnp.abs(minor.saddle), jnp.outer(minor.lengths, minor.lengths))
    # Equal row sizes keep partial pivoting stable.
    sizes = jnp.max(magnitude, axis=1, initial=0, keepdims=True)
    sizes = jnp.where(sizes > 0, sizes, 1)
    phase, log_modulus, inverse = linalg.slogdet_and_inverse(minor.saddle / sizes)
    error = tolerances.epsilon(sizes.dtype) * linalg.norm(jnp.where(magnitude > 0, magnitude / sizes * inverse.T, 0))
    determinant = Determinant(phase, log_modulus + jnp.sum(jnp.log(sizes)), error)
    if minor.rows is not None:
        by_entries, rows = determinant, minor.rows
        is_accurate = error < tolerances.accuracy(sizes.dtype)
        determinant = lax.cond(is_accurate, lambda: by_entries, lambda: _from_factor(minor, rows))
    return determinant, jnp.where(error < _USABLE_ERROR, inverse / sizes.T, jnp.nan)


def _from_factor(minor: Minor, rows: Array) -> Determinant:
    """det(Vᴴ V) det(Nᴴ F Fᴴ N) for an orthonormal complement N of V, by QR, which squares no condition number."""
    slots, dtype = len(rows), rows.dtype
    p, active = len(minor.saddle) - slots, minor.in_use[slots:]
    # Each column of V gets a row of its own: an inactive one takes it up, and an active one leaves an empty slot.
    empty = jnp.concatenate([~minor.in_use[:slots], active])
    factor = jnp.concatenate([jnp.pad(rows, ((0, p), (0, 0))), jnp.diag(empty).astype(dtype)], axis=1)
    weighted, log_volume = jnp.diag(minor.lengths).astype(dtype), jnp.zeros((), minor.lengths.dtype)
    growth = jnp.ones_like(log_volume)
    if p:
        V = minor.saddle[:, slots:]
        sizes = jax.vmap(linalg.norm)(V)
        # Householder reflections keep the digits of small rows if the large ones come first.
        order = jnp.argsort(-sizes)
        basis, triangle = linalg.qr(V[order])
        log_volume, growth = _log_volume(triangle, basis * sizes[order, None])
        complement = linalg.complete_basis(V[order])[:, p:]
        factor, weighted = linalg.adjoint(complement) @ factor[order], weighted[:, order] @ complement
    log_rest, rest_growth = _log_volume(linalg.qr(linalg.adjoint(factor))[1], weighted)
    error = 2 * tolerances.epsilon(dtype) * jnp.maximum(growth, 1) * jnp.maximum(rest_growth, 1)
    return Determinant((1 - 2 * (jnp.sum(active) % 2)).astype(dtype), log_volume + log_rest, error)


def _log_volume(triangle: Array, weights: Array) -> tuple[Array, Array]:
    """log det(Rᴴ R), and the norm of weights R⁻¹."""
    solved = linalg.solve_triangular(triangle.T, weights.T, lower=True)
    return 2 * jnp.sum(jnp.log(jnp.abs(jnp.diagonal(triangle)))), linalg.norm(solved)

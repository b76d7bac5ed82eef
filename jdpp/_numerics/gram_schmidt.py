"""Orthogonalising one row at a time, as the finite and the continuous projection samplers do."""

import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import tolerances


def needs_second_pass(row: Array) -> bool:
    """One pass loses orthogonality like ε times the squared condition number, about (4 size)²."""
    return tolerances.epsilon(row.dtype) * (4 * len(row)) ** 2 > tolerances.accuracy(row.dtype)


def next_direction(basis: Array, row: Array, elementwise: bool = False) -> Array:
    """The unit vector along what the orthonormal rows of `basis` leave of `row`; zero if they leave nothing."""
    for _ in range(1 + needs_second_pass(row)):
        if elementwise:
            row = row - jnp.sum(jnp.sum(jnp.conj(basis) * row[None, :], axis=1)[:, None] * basis, axis=0)
        else:
            row = row - jnp.conj(basis @ jnp.conj(row)) @ basis
    squared = jnp.sum(jnp.real(row * jnp.conj(row)))
    return row * jnp.where(squared > 0, lax.rsqrt(squared), 0)

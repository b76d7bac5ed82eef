"""The V of a nonnegative pair (L; V): its checks, and the saddle-point determinant that it enters."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jdpp._base import checks, tolerances
from jdpp._base.arguments import as_numbers
from jdpp._base.checks import Check, all_hold
from jdpp._base.errors import precision_advice
from jdpp._base.tracing import compiled, eagerly_if_concrete
from jdpp._matrices.matrix import take_rows
from jdpp._numerics import determinants, linalg
from jdpp._numerics.orthonormal import Span, span
from jdpp._processes.forms import LikelihoodForm


def as_columns(V: ArrayLike) -> Any:
    """`as_numbers` of V, as (n, p); a vector is one column."""
    columns = as_numbers(V, "V")
    if columns.ndim == 1:
        with eagerly_if_concrete(columns):
            columns = columns[:, None]
    if columns.ndim < 2 or not columns.shape[-2]:
        raise ValueError(f"V must have shape (n, p), one row an item, not {columns.shape}.")
    return columns


def column_lengths(V: Array) -> Array:
    """Norms of the columns, with 1 for a zero column. Carries no derivative."""
    lengths = jnp.sqrt(jnp.sum(linalg.abs_squared(lax.stop_gradient(V)), axis=0))
    return jnp.where(lengths > 0, lengths, 1)


def has_full_rank(V: Array, active: Array, span: Span, lengths: Array) -> Array:
    """Whether the active columns are independent beyond the rounding of columns of these `lengths`."""
    inverse_size = linalg.norm(lengths[:, None] * lax.stop_gradient(span.transform))
    independent = 2 * tolerances.rounding(V.dtype, V.shape[1]) * inverse_size < 1
    return independent & jnp.all(jnp.any(span.transform != 0, axis=0) == active)


def column_checks(V: Array, active: Array, span: Span) -> Iterator[Check]:
    """V is finite and has full column rank."""

    def message() -> str:
        singular_values = linalg.svd(V / column_lengths(V)[None, :])[1]
        rank = int(jnp.sum(singular_values > 2 * tolerances.rounding(V.dtype, V.shape[1]) * V.shape[1] ** 0.5))
        return (
            f"V is rank-deficient: its {jnp.sum(active)} columns have numerical rank {rank} in {V.dtype}. "
            "Drop the dependent columns, or use a better conditioned basis of the same span."
            + precision_advice(V.dtype)
        )

    yield checks.finite(V, "V")
    yield Check(has_full_rank(V, active, span, column_lengths(V)), message)


def is_independent_as_given(dpp: Any, active: Array) -> bool:
    """Float64 would take the rounding of dependent float32 columns for a direction. Short rows are no such case."""
    return not len(active) or dpp.float64_values("V") is not None or bool(_has_independent_directions(dpp.V, active))


@compiled()
def _has_independent_directions(V: Array, active: Array) -> Array:
    rows = jnp.where(active[None, :], V / column_lengths(V)[None, :], 0)
    rows /= column_lengths(rows.T)[:, None]
    return all_hold(column_checks(rows, active, span(rows)))


def scaled_rows(V: Array, indices: Array) -> tuple[Array, Array, Array]:
    """Rows of V with its columns brought to one size, their magnitudes, and the log of what was divided out."""
    lengths = column_lengths(V) / len(V) ** 0.5
    rows = jnp.where((indices < len(V))[:, None], take_rows(V, indices) / lengths[None, :], 0)
    magnitude = jnp.broadcast_to(jnp.max(jnp.abs(rows), axis=1, initial=0)[:, None], rows.shape)
    return rows, magnitude, 2 * jnp.sum(jnp.log(lengths))


def log_saddle_determinant(pair: LikelihoodForm, indices: Array, noise: Array) -> Array:
    """log of (-1)ᵖ det [[L_A, V_A], [V_Aᴴ, 0]], in O((size + p)³)."""
    keep = indices < pair.L.n
    size, p = jnp.sum(keep), jnp.sum(pair.active)
    block = jnp.where(jnp.outer(keep, keep), pair.L.block(indices, indices), 0)
    roots = jnp.where(keep, jnp.sqrt(take_rows(noise, indices) if noise.ndim else noise), 0)
    block_size = determinants.entry_magnitude(block) + jnp.outer(roots, roots) / tolerances.rounding(block.dtype)
    scale = lax.stop_gradient(jnp.max(block_size, initial=0))
    scale = jnp.where(scale > 0, scale, 1)
    rows, row_size, log_column_scale = scaled_rows(pair.V, indices)
    corner = jnp.zeros((len(pair.active),) * 2, scale.dtype)
    saddle = jnp.block([[block / scale, rows], [linalg.adjoint(rows), corner]])
    magnitude = jnp.block([[block_size / scale, row_size], [row_size.T, corner]])
    minor = determinants.minor(saddle, jnp.concatenate([keep, pair.active]), magnitude, pair.L.precision).signed(p)
    # An inactive column has length 1 by convention, and `scaled_rows` counted it.
    log_column_scale += jnp.sum(~pair.active).astype(scale.dtype) * jnp.log(len(pair.V))
    log_weight = minor.log(True, pair.L.precision) + (size - p).astype(scale.dtype) * jnp.log(scale) + log_column_scale
    return jnp.where((size >= p) & (size <= p + pair.L.rank_bound), log_weight, -jnp.inf)

"""Incremental Cholesky (or LU) factorisation with diagonal pivoting, which reads one row a step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops, meshes, tolerances, tuning
from jdpp._base.tracing import any_lane
from jdpp._matrices.matrix import Matrix


class Pivoted(NamedTuple):
    """matrix ≈ columnsᵀ @ rows, exact on the rows and columns of `items`.

    Past `taken` steps, items are n and the rest is zero. For a Hermitian matrix `columns` is None and stands
    for the conjugate of `rows`.
    """

    taken: Array
    items: Array
    pivots: Array
    # traces[j] is the trace of what j + 1 steps leave over.
    traces: Array
    rows: Array
    columns: Array | None
    # The diagonal that is left over, zero at the items taken.
    residual: Array


def pivoted(
    matrix: Matrix,
    steps: int,
    *,
    hermitian: bool = True,
    magnitude: Array | None = None,
    limit: Array | None = None,
    enough_trace: Array | float = -jnp.inf,
    key: Array | None = None,
) -> Pivoted:
    """Up to `steps` steps, ending early when all that is left is rounding. Carries no derivative.

    Args:
        matrix: any matrix, lazy ones included.
        steps: the static capacity.
        hermitian: whether the columns are the conjugates of the rows.
        magnitude: the size of the terms in each diagonal entry, if cancellation made that entry smaller.
        limit: a traced bound on the number of steps.
        enough_trace: stop once the trace that is left over is this small.
        key: weigh the residuals by random factors when choosing the largest.
    """
    matrix = lax.stop_gradient(matrix)
    n, diagonal = matrix.n, jnp.real(matrix.diagonal())
    noise = pivot_noise(jnp.abs(diagonal) if magnitude is None else magnitude, steps)
    preference = 1 if key is None else jnp.exp(jax.random.gumbel(key, (n,), diagonal.dtype))
    most = jnp.minimum(steps if limit is None else limit, matrix.rank_bound)

    def next_pivot(state: Pivoted) -> tuple[Array, Array]:
        """Whether there is one, and its item."""
        score, item = first_largest(jnp.where(state.residual > noise, state.residual * preference, 0))
        return (state.taken < most) & (score > 0) & (jnp.sum(state.residual) > enough_trace), item

    def take_one(loop: tuple[Array, Array, Array, Pivoted]) -> tuple[Array, Array, Array, Pivoted]:
        step, alive, item, state = loop
        pivot = jnp.where(alive, state.residual[item], 0)
        scale = jnp.where(alive, lax.rsqrt(pivot), 0)
        weights = jnp.conj(column_of(state.rows, item)) if state.columns is None else column_of(state.columns, item)
        row = scale * _minus_combination(matrix.row(item), weights, state.rows, step)
        column, columns = jnp.conj(row), None
        if state.columns is not None:
            column = scale * _minus_combination(matrix.column(item), column_of(state.rows, item), state.columns, step)
            columns = lax.dynamic_update_index_in_dim(state.columns, column, step, 0)
        residual = jnp.where(alive & (jnp.arange(n) == item), 0, state.residual - jnp.real(row * column))
        state = Pivoted(
            state.taken + alive,
            state.items.at[step].set(jnp.where(alive, item, n)),
            state.pivots.at[step].set(pivot),
            state.traces.at[step].set(jnp.sum(residual)),
            lax.dynamic_update_index_in_dim(state.rows, row, step, 0),
            columns,
            residual,
        )
        return step + 1, *next_pivot(state), state

    zero, per_step = jnp.zeros((), jnp.int32), jnp.zeros(steps, diagonal.dtype)
    rows = jnp.zeros(
        (steps + -steps % tuning.PIVOT_ROWS_AT_ONCE if steps > tuning.PIVOT_ROWS_AT_ONCE else steps, n), matrix.dtype
    )
    start = Pivoted(
        zero, jnp.full(steps, n, jnp.int32), per_step, per_step, rows, None if hermitian else rows, diagonal
    )
    if not steps:
        return start
    return loops.while_loop(lambda loop: any_lane(loop[1]), take_one, (zero, *next_pivot(start), start))[3]


def column_of(rows: Array, item: Array) -> Array:
    """rows[:, item]. A slice would gather items that are spread over devices, and a sum over all but one does not."""
    if meshes.devices_behind(rows) == 1 and meshes.devices_behind(item) == 1:
        return rows[:, item]
    return jnp.sum(jnp.where((jnp.arange(rows.shape[1]) == item)[None, :], rows, 0), axis=1)


def pivot_noise(magnitude: Array, steps: int) -> Array:
    """The residual below which an item counts as a combination of those already taken."""
    return 8 * tolerances.rounding(magnitude.dtype, steps) * magnitude


def first_largest(scores: Array) -> tuple[Array, Array]:
    """The largest score and its first position. On a CPU `argmax` is several times slower than `max`."""
    if len(scores) <= 4 * tuning.ARGMAX_BLOCK:
        largest, last = jnp.max(scores), len(scores) - 1
        return largest, jnp.min(jnp.where(scores == largest, jnp.arange(len(scores), dtype=jnp.int32), last))
    whole = (len(scores) - 1) // tuning.ARGMAX_BLOCK * tuning.ARGMAX_BLOCK
    maxima = jnp.append(jnp.max(scores[:whole].reshape(-1, tuning.ARGMAX_BLOCK), axis=1), jnp.max(scores[whole:]))
    largest, block = first_largest(maxima)
    start = jnp.minimum(block * tuning.ARGMAX_BLOCK, len(scores) - tuning.ARGMAX_BLOCK)
    return largest, start + first_largest(lax.dynamic_slice_in_dim(scores, start, tuning.ARGMAX_BLOCK))[1]


def _minus_combination(row: Array, weights: Array, rows: Array, count: Array) -> Array:
    """row - weights @ rows, where only the first `count` rows are not zero."""
    at_once = min(tuning.PIVOT_ROWS_AT_ONCE, len(rows))

    def subtract(group: Array, row: Array) -> Array:
        for offset in range(at_once):
            index = group * at_once + offset
            weight, earlier = (
                lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False) for x in (weights, rows)
            )
            row -= weight * earlier
        return row

    return loops.fori_loop(jnp.zeros_like(count), -(-count // at_once), subtract, row)

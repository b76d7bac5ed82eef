"""Greedy search on a nonsymmetric kernel, by incremental LU. Where no single item has a gain, a pair may have one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops, tolerances, tuning
from jdpp._base.batching import any_in_batch
from jdpp._base.indexing import first_largest
from jdpp._greedy.progress import Report
from jdpp._matrices import LowRank, Matrix
from jdpp._matrices.pivoted import Path, pivot_noise
from jdpp._numerics.linalg import abs_squared

# A pair of a skew kernel is sought among this many of the longest rows, whose lengths this many products estimate.
PAIR_ROWS, PAIR_PROBES = 256, 8


class _Elimination(NamedTuple):
    """What is left of the matrix is matrix - columnsᵀ rows. Its entry (i, j) has terms of size √(left_i right_j)."""

    alive: Array
    singles: Array
    is_open: Array
    rows: Array
    columns: Array
    left: Array
    right: Array
    path: Path

    def lines(self, matrix: Matrix, items: Array) -> tuple[Array, Array]:
        """The rows and the columns of these items."""
        rows, columns = (jnp.take(factor, items, axis=1, mode="clip").T for factor in (self.rows, self.columns))
        return jax.vmap(matrix.row)(items) - columns @ self.rows, jax.vmap(matrix.column)(items) - rows @ self.columns


def paired_search(
    matrix: Matrix, magnitude: Array, is_open: Array, size: int, limit: Array, report: Report | None = None
) -> Path:
    """Up to `limit` ≤ `size` of the open items. Each item of a pair has the root of the pair's gain as its pivot."""
    n, diagonal = matrix.n, jnp.real(matrix.diagonal())
    if not size:
        return Path.empty(diagonal, size)
    if isinstance(matrix, LowRank):
        # The diagonal of a skew part is what rounding leaves of its terms.
        magnitude += jax.tree.map(jnp.abs, matrix).diagonal()

    def take_some(state: _Elimination, most_singles: Array) -> _Elimination:
        room, residual = limit - state.path.taken, state.path.residual
        noise = pivot_noise(jnp.sqrt(state.left) * jnp.sqrt(state.right), size)
        gain, item = first_largest(jnp.where(state.is_open & (residual > noise), residual, 0))
        row, column = (line[0] for line in state.lines(matrix, item[None]))
        across = jnp.max(jnp.where(state.is_open, jnp.sqrt(jnp.abs(row)) * jnp.sqrt(jnp.abs(column)), 0))
        # A pivot far below its row would swamp the later ones with rounding.
        least = jnp.where(room > 1, tolerances.half_precision(gain.dtype), tolerances.rounding(gain.dtype)) * across
        single = state.alive & (gain > least) & (state.singles < most_singles)
        scale = jnp.where(single, lax.rsqrt(jnp.where(single, gain, 1)), 0).astype(row.dtype)
        lines = (jnp.stack([line * scale, jnp.zeros_like(line)]) for line in (row, column))
        alone = jnp.stack([jnp.where(single, item, n), n]), gain, *lines
        needs_pair = state.alive & ~single & (room > 1)

        def or_pair() -> tuple[Array, ...]:
            pair = _best_pair(matrix, state, size)
            return tuple(jnp.where(needs_pair, new, old) for new, old in zip(pair, alone, strict=True))

        items, pivot, rows, columns = loops.cond(any_in_batch(needs_pair), or_pair, lambda: alone)
        path, places = state.path, jnp.where(items < n, state.path.taken + jnp.arange(2, dtype=jnp.int32), size)
        residual -= jnp.real(jnp.sum(rows * columns, axis=0))
        for place, item in zip(places, items, strict=True):
            path = path.with_pick(place, item < n, item, pivot, residual)
        if report is not None:
            report.now_and_then(path.taken)
        return _Elimination(
            (items[0] < n) & (path.taken < limit),
            state.singles + single.astype(jnp.int32),
            state.is_open.at[items].set(False, mode="drop"),
            state.rows.at[places].set(rows, mode="drop"),
            state.columns.at[places].set(columns, mode="drop"),
            state.left + jnp.sum(abs_squared(columns), axis=0),
            state.right + jnp.sum(abs_squared(rows), axis=0),
            path,
        )

    def attempt(outcome: tuple[Array, Array, Array, Path]) -> tuple[Array, Array, Array, Path]:
        """A search that ends one short may have spent a slot that a pair needs, so it tries one single fewer."""
        is_first, needed, most_singles, best = outcome
        zero, rows = jnp.zeros((), jnp.int32), jnp.zeros((size, n), matrix.dtype)
        start = _Elimination(needed, zero, is_open, rows, rows, magnitude, magnitude, Path.empty(diagonal, size))
        end = loops.at_most(
            size, lambda state: any_in_batch(state.alive), lambda state: take_some(state, most_singles), start
        )
        best = jax.tree.map(lambda new, old: jnp.where(end.path.taken > best.taken, new, old), end.path, best)
        return jnp.array(False), is_first & (end.path.taken == limit - 1) & (end.singles > 0), end.singles - 1, best

    first = jnp.array(True), limit > 0, jnp.int32(size), Path.empty(diagonal, size)
    return loops.while_loop(lambda outcome: any_in_batch(outcome[1]), attempt, first)[3]


def _best_pair(matrix: Matrix, state: _Elimination, size: int) -> tuple[Array, Array, Array, Array]:
    """The best pair with an item among the longest rows, or (n, n); the root of its gain; its rows and columns."""
    n, residual = matrix.n, state.path.residual
    firsts = jnp.arange(n, dtype=jnp.int32)
    if n > PAIR_ROWS:
        # Products with a few generic vectors estimate the lengths.
        probes = jax.random.normal(jax.random.key(0), (n, PAIR_PROBES), residual.dtype).astype(matrix.dtype)
        probes = jnp.where(state.is_open[:, None], probes, 0)
        lengths = jnp.sum(jnp.abs(matrix.times(probes) - state.columns.T @ (state.rows @ probes)), axis=1)
        count = min(max(tuning.ENTRIES_AT_ONCE // n, PAIR_PROBES), PAIR_ROWS)
        firsts = lax.top_k(jnp.where(state.is_open, lengths, -1), count)[1]
    rows, columns = state.lines(matrix, firsts)
    left, right = jnp.sqrt(state.left), jnp.sqrt(state.right)
    is_clear = jnp.abs(rows) > pivot_noise(jnp.outer(left[firsts], right), size)
    is_clear &= jnp.abs(columns) > pivot_noise(jnp.outer(right[firsts], left), size)
    is_clear &= jnp.outer(state.is_open[firsts], state.is_open) & (
        firsts[:, None] != jnp.arange(n, dtype=jnp.int32)[None, :]
    )
    # In units of the largest entry, the products neither overflow nor underflow.
    unit = jnp.max(jnp.where(is_clear, jnp.abs(rows), 0))
    inverse = 1 / jnp.where(unit > 0, unit, 1)
    crossed = -jnp.real(rows * inverse.astype(rows.dtype) * (columns * inverse.astype(rows.dtype)))
    gains = crossed + jnp.outer(residual[firsts] * inverse, residual * inverse)
    gains = jnp.where(is_clear & (gains > pivot_noise(jnp.abs(crossed), size)), gains, 0)
    gain, place = first_largest(jnp.max(gains, axis=1))
    items, found = jnp.stack([firsts[place], first_largest(gains[place])[1]]), gain > 0
    rows, columns = state.lines(matrix, items)
    root = jnp.where(found, jnp.sqrt(gain) * unit, 1)
    (a, b), (c, d) = jnp.take(rows, items, axis=1, mode="clip") / root.astype(rows.dtype)
    scale = jnp.where(found, lax.rsqrt(root), 0).astype(rows.dtype)
    return jnp.where(found, items, n), root, jnp.array([[d, -b], [-c, a]]) @ rows * scale, columns * scale

"""The picks of the plain search, by matrix products.

Under a Hermitian kernel gains only fall. So a search among the best items is the whole search for as long as its gains
beat the best gain outside. Only then are the other items brought up to date, a block of picks at a time.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdpp._base import loops, tuning
from jdpp._base.batching import any_in_batch, max_over_batch
from jdpp._base.checks import Check
from jdpp._base.indexing import first_largest
from jdpp._greedy.progress import Report
from jdpp._matrices import Dense, Matrix
from jdpp._matrices.lazy import Lazy
from jdpp._matrices.matrix import take_rows
from jdpp._matrices.pivoted import Leader, Objective, Path, eliminate
from jdpp._numerics.linalg import abs_squared, adjoint

# Up to this many picks from a dense kernel, equal qualities are searched without a list.
FLAT_DENSE_PICKS = 128
# One item in this many of a dense kernel is listed.
STORED_LIST_SHARE = 8
# A product of matrices makes this many rows of a kernel in the time that one row takes alone: of few items, and
# of more than the cache holds.
ROWS_PER_PRODUCT = (4, 12)
# (largest size, picks that update all items in one product). A wide block is faster, unless it stays half empty.
PICKS_PER_UPDATE = ((32, 8), (256, 16), (1024, 32), (2**31, 64))
# A list has at least this many items and at most as many a pick. A round on it takes at most this many picks.
LISTED_PER_PICK, PICKS_PER_ROUND = 32, 256
# A wide factor is read this many columns at a time, which skips those that are still zero.
FACTOR_PANEL = 512


def search(
    matrix: Matrix,
    diagonal: Array,
    objective: Objective,
    size: int,
    limit: Array | int,
    report: Report | None = None,
    is_flat: Array | bool = False,
) -> Path:
    """The picks of `eliminate`, by the fastest route. An accelerator takes that one, as it never waits for the host.

    `is_flat` says that the first gains are all alike. The first rounds of a blocked search then take few picks each.
    """
    if not size:
        return Path.empty(diagonal, size)

    def plain(matrix: Matrix = matrix) -> Path:
        on_step = None if report is None else report.now_and_then
        return eliminate(matrix, diagonal, objective, size, limit, on_step=on_step).path

    def blocked() -> Path:
        return blocked_search(matrix, diagonal, objective, size, limit, report)

    def on_cpu() -> Path:
        if not isinstance(matrix, Dense) and takes_whole_kernel(matrix.n, size, is_flat is True):
            return plain(Dense(matrix.block(*[jnp.arange(matrix.n)] * 2)))
        if matrix.n <= tuning.PLAIN_SEARCH_ITEMS or objective.guide is not None:
            return plain()
        if is_flat is False or size > (FLAT_DENSE_PICKS if isinstance(matrix, Dense) else tuning.FLAT_PICKS):
            return blocked()
        return plain() if is_flat is True else loops.cond(any_in_batch(jnp.asarray(is_flat)), plain, blocked)

    return loops.by_platform(cpu=on_cpu, default=plain)


def takes_whole_kernel(n: int, size: int, is_flat: bool) -> bool:
    """Whether one product for all entries beats reading a row a pick. Uneven gains let a long search read few."""
    if n <= tuning.PLAIN_SEARCH_ITEMS:
        return size * ROWS_PER_PRODUCT[0] > n
    return is_flat and size * ROWS_PER_PRODUCT[1] > n and n * n <= tuning.ENTRIES_AT_ONCE


class _Listed(Lazy):
    """The principal submatrix on `items` less explained explainedᴴ, read in place."""

    base: Matrix
    items: Array
    explained: Array

    @property
    def n(self) -> int:
        return len(self.items)

    @property
    def dtype(self) -> np.dtype:
        return self.base.dtype

    def finite_checks(self, name: str) -> Iterator[Check]:
        return self.base.finite_checks(name)

    def diagonal(self) -> Array:
        return self.base.diagonal()[self.items] - jnp.sum(abs_squared(self.explained), axis=1)

    def block(self, rows: Array, columns: Array) -> Array:
        return take_rows(jax.vmap(self.row, out_axes=1)(rows), columns).T

    def row(self, item: Array) -> Array:
        entries = self.base.block(take_rows(self.items, item)[None], self.items)[0]
        return entries - jnp.conj(self.explained @ jnp.conj(take_rows(self.explained, item)))


class _Factor(NamedTuple):
    """The Cholesky factor of the first `filled` picks, one row an item, and what it leaves of the diagonal."""

    filled: Array
    columns: Array
    residual: Array

    def minus_product(self, entries: Array, rows: Array | None, others: Array) -> Array:
        """The `entries` at these rows, or at all, and at the columns `others`, less what the factor explains."""

        def subtract(entries: Array, columns: Array) -> Array:
            return entries - (columns if rows is None else take_rows(columns, rows)) @ adjoint(
                take_rows(columns, others)
            )

        panel = FACTOR_PANEL
        if self.columns.shape[1] < 2 * panel:
            return subtract(entries, self.columns)

        def subtract_panel(index: Array, entries: Array) -> Array:
            return subtract(entries, lax.dynamic_slice_in_dim(self.columns, index * panel, panel, 1))

        return loops.fori_loop(jnp.int32(0), -(-max_over_batch(self.filled) // panel), subtract_panel, entries)

    def extended(self, matrix: Matrix, path: Path, width: int) -> "_Factor":
        """With the next `width` picks of `path`, or as many as there are."""
        places = self.filled + jnp.arange(width, dtype=jnp.int32)
        used, items = places < path.taken, take_rows(path.items, places)
        entries = matrix.columns(items)
        entries = jnp.where(used[None, :], self.minus_product(entries, None, items), 0)
        scales = jnp.where(used, lax.rsqrt(jnp.where(used, take_rows(path.pivots, places), 1)), 0)
        new = entries @ _inverse_root(jnp.where(used[:, None], take_rows(entries, items), 0), scales)
        columns = lax.dynamic_update_slice_in_dim(self.columns, new, self.filled, 1, allow_negative_indices=False)
        filled = jnp.minimum(self.filled + width, path.taken)
        return _Factor(filled, columns, self.residual - jnp.sum(abs_squared(new), axis=1))


def _inverse_root(block: Array, scales: Array) -> Array:
    """T⁻ᴴ for the Cholesky factor T of `block` whose diagonal is 1 / `scales`."""
    width = len(block)
    places = jnp.arange(width, dtype=jnp.int32)[None, :]

    def clear(step: Array, stacked: Array) -> Array:
        column = lax.dynamic_slice_in_dim(stacked, step, 1, 1) * scales[step].astype(block.dtype)
        later = stacked - column * adjoint(column[:width])
        return jnp.where(places > step, later, jnp.where(places == step, column, stacked))

    return loops.fori_loop(0, width, clear, jnp.concatenate([block, jnp.eye(width, dtype=block.dtype)]))[width:]


def _block_width(size: int) -> int:
    return next(width for most, width in PICKS_PER_UPDATE if size <= most)


def list_length(n: int, size: int) -> int:
    """So many items that the kernel on them costs about half as much as one update of all."""
    return min(max(math.isqrt(n * _block_width(size) // 2), LISTED_PER_PICK), LISTED_PER_PICK * size, n - 1)


def blocked_search(
    matrix: Matrix, diagonal: Array, objective: Objective, size: int, limit: Array | int, report: Report | None = None
) -> Path:
    """`search` in rounds, each of which takes one pick or more."""
    n, width, length = matrix.n, _block_width(size), list_length(matrix.n, size)
    # Stored entries cost nothing to compute, so a list of them is read row by row, and can be longer.
    if is_stored := isinstance(matrix, Dense):
        length = max(length, min(n // STORED_LIST_SHARE, tuning.ENTRIES_IN_CACHE // size))
    steps = min(size, length, PICKS_PER_ROUND)
    capacity = size + width
    capacity += -capacity % FACTOR_PANEL if capacity >= 2 * FACTOR_PANEL else 0

    def one_round(state: tuple[Array, _Factor, Path]) -> tuple[Array, _Factor, Path]:
        alive, factor, path = state
        factor = loops.while_loop(
            lambda factor: any_in_batch(alive & (factor.filled < path.taken)),
            lambda factor: factor.extended(matrix, path, width),
            factor,
        )
        remaining = objective._replace(merit=objective.merit.at[path.items].set(-jnp.inf, mode="drop"))
        gains = remaining.gains(factor.residual)
        best, first = first_largest(gains)
        # XLA would sort all float64 gains. Any list with the leader gives the same picks, so float32 may choose it.
        ranks = jnp.where(gains > -jnp.inf, gains - best, -jnp.inf).astype(jnp.float32).at[first].set(1)
        listed = jnp.sort(lax.top_k(ranks, length)[1], stable=False)
        bar, rival = first_largest(gains.at[listed].set(-jnp.inf))

        def beats_others(step: Array, best: Leader, _: Array) -> Array:
            return (step == 0) | (best.gain > bar) | (best.gain == bar) & (take_rows(listed, best.item) < rival)

        found = eliminate(
            _Listed(matrix, listed, take_rows(factor.columns, listed))
            if is_stored
            else Dense(factor.minus_product(matrix.block(listed, listed), listed, listed)),
            take_rows(factor.residual, listed),
            remaining.among(listed),
            steps,
            jnp.where(alive, jnp.minimum(limit - path.taken, steps), 0),
            goes_on=beats_others,
        ).path
        offsets = jnp.arange(size, dtype=jnp.int32) - path.taken
        is_new = (offsets >= 0) & (offsets < found.taken)
        path = Path(
            path.taken + found.taken,
            jnp.where(is_new, take_rows(listed, take_rows(found.items, offsets)), path.items),
            jnp.where(is_new, take_rows(found.pivots, offsets), path.pivots),
            jnp.where(alive, factor.residual.at[listed].set(found.residual), path.residual),
        )
        if report is not None:
            report(path.taken)
        return (found.taken > 0) & (path.taken < limit), factor, path

    factor = _Factor(jnp.zeros((), jnp.int32), jnp.zeros((n, capacity), matrix.dtype), diagonal)
    return loops.while_loop(
        lambda state: any_in_batch(state[0]), one_round, (jnp.asarray(limit > 0), factor, Path.empty(diagonal, size))
    )[2]

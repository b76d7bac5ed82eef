"""The plain greedy search on a Hermitian kernel: incremental Cholesky, which reads one row a pick."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdpp._base import loops, tuning
from jdpp._base.indexing import put
from jdpp._base.tracing import any_lane
from jdpp._greedy.progress import Report
from jdpp._matrices import Matrix
from jdpp._matrices.matrix import take_rows
from jdpp._matrices.pivoted import first_largest
from jdpp._numerics.linalg import abs_squared


class Objective(NamedTuple):
    """What a pick gains, given the residual that the earlier picks leave of its diagonal entry.

    With a `diversity` that is merit + diversity · log residual, so qualities cannot overflow, and a residual counts
    as at least `floor`. Without, it is the residual itself, and one at or below `floor` rules the item out.
    """

    # -inf for an item that cannot be picked.
    merit: Array
    floor: Array
    diversity: Array | None = None

    def gains(self, residual: Array) -> Array:
        if self.diversity is None:
            return jnp.where(residual > self.floor, self.merit + residual, -jnp.inf)
        return self.merit + self.diversity * jnp.log(self.pivots(residual))

    def pivots(self, residual: Array) -> Array:
        return jnp.where(residual > self.floor, residual, jnp.maximum(self.floor, jnp.finfo(residual.dtype).tiny))

    def among(self, items: Array) -> "Objective":
        return self._replace(merit=take_rows(self.merit, items), floor=take_rows(self.floor, items))


class Path(NamedTuple):
    """Picks in their order, padded with n, and their pivots. An item's residual may lag behind the last picks."""

    taken: Array
    items: Array
    pivots: Array
    residual: Array

    @classmethod
    def empty(cls, diagonal: Array, size: int) -> "Path":
        items = jnp.full(size, len(diagonal), jnp.int32)
        return cls(jnp.zeros((), jnp.int32), items, jnp.zeros(size, diagonal.dtype), diagonal)

    def with_pick(self, step: Array, alive: Array, item: Array, pivot: Array, residual: Array) -> "Path":
        """A lane that is no longer `alive` records nothing."""
        here = (jnp.arange(len(self.items), dtype=jnp.int32) == step) & alive
        items, pivots = jnp.where(here, item, self.items), jnp.where(here, pivot, self.pivots)
        return Path(self.taken + alive.astype(jnp.int32), items, pivots, residual)


class Leader(NamedTuple):
    """The first item of the largest gain."""

    gain: Array
    item: Array
    pivot: Array

    @classmethod
    def of(cls, objective: Objective, residual: Array) -> "Leader":
        gains, pivots = objective.gains(residual), objective.pivots(residual)
        if len(gains) > tuning.ONE_PASS_ITEMS:
            gain, item = first_largest(gains)
            return cls(gain, item, take_rows(pivots, item))

        def better(first: Leader, second: Leader) -> Leader:
            wins = lax.gt(first.gain, second.gain) | lax.eq(first.gain, second.gain) & lax.lt(first.item, second.item)
            return cls(*(lax.select(wins, *pair) for pair in zip(first, second, strict=True)))

        nobody = cls(*(np.array(x, like) for x, like in ((-np.inf, gains.dtype), (0, np.int32), (1, pivots.dtype))))  # type: ignore[arg-type]
        return lax.reduce(cls(gains, lax.iota(np.int32, len(gains)), pivots), nobody, better, [0])


class _State(NamedTuple):
    step: Array
    leader: Leader
    merit: Array
    residual: Array
    rows: Array
    items: Array
    pivots: Array


def plain_search(
    matrix: Matrix,
    diagonal: Array,
    objective: Objective,
    size: int,
    limit: Array | int,
    *,
    beats_others: Callable[[Leader], Array] | None = None,
    report: Report | None = None,
) -> Path:
    """Up to `limit` ≤ `size` picks in O(n size²). Ties go to the first item.

    `diagonal` stands in for the matrix's own, so it may hold a ridge. From the second pick on, the search ends at a
    leader that fails `beats_others`.
    """

    def is_alive(state: _State) -> Array:
        alive = (state.step < limit) & (state.leader.gain > -np.inf)
        return alive if beats_others is None else alive & ((state.step == 0) | beats_others(state.leader))

    def take_one(state: _State) -> _State:
        step, (_, item, pivot), merit, residual, rows, items, pivots = state
        alive = is_alive(state)
        row = matrix.row(item) - jnp.conj(jnp.take(rows, item, axis=1, mode="clip")) @ rows
        row = jnp.where(alive, row * lax.rsqrt(pivot).astype(row.dtype), 0)
        item = jnp.where(alive, item, matrix.n)
        merit = jnp.where(lax.iota(np.int32, matrix.n) == item, -np.inf, merit)
        residual -= abs_squared(row)
        rows, items, pivots = (
            put(rows, step, row),
            put(items, step, item),
            put(pivots, step, jnp.where(alive, pivot, 0)),
        )
        if report is not None:
            report.now_and_then(step)
        return _State(
            step + 1, Leader.of(objective._replace(merit=merit), residual), merit, residual, rows, items, pivots
        )

    rows, (zero, items, pivots, _) = jnp.zeros((size, matrix.n), matrix.dtype), Path.empty(diagonal, size)
    start = _State(zero, Leader.of(objective, diagonal), objective.merit, diagonal, rows, items, pivots)
    end = loops.at_most(size, lambda state: any_lane(is_alive(state)), take_one, start)
    return Path(jnp.sum(end.items < matrix.n, dtype=jnp.int32), end.items, end.pivots, end.residual)

"""Incremental Cholesky (or LU) with diagonal pivoting, which reads one row a step. It is the plain greedy search."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdpp._base import loops, meshes, tolerances
from jdpp._base.batching import any_in_batch
from jdpp._base.indexing import first_largest, put
from jdpp._base.randomness import fine_uniforms
from jdpp._matrices.matrix import Matrix, take_rows

# From this many entries in a pivoted factor, a step that reads only the filled rows beats one product with all. It
# takes this many in one pass.
ROW_BY_ROW_ENTRIES, ROWS_A_PASS = 2**19, 8
# Up to this many gains, one slow pass for the best item beats several fast ones on a CPU.
ONE_PASS_ITEMS = 1024


class Pick(NamedTuple):
    """One step: the item, its row of the matrix and of the factor, and the gain and the residuals that it met."""

    step: Array
    item: Array
    entries: Array
    row: Array
    gain: Array
    residual: Array


class Guide(Protocol):
    """A pytree that changes the gains by what it remembers of the picks so far."""

    def steered(self, gains: Array, pivots: Array) -> Array: ...

    def after(self, pick: Pick) -> "Guide": ...


class Clocks(NamedTuple):
    """Each item waits an exponential time, which runs down at the rate of its residual.

    Such clocks have no memory, so every step is a fresh draw in proportion to the residuals.
    """

    remaining: Array

    def steered(self, gains: Array, pivots: Array) -> Array:
        return gains / self.remaining

    def after(self, pick: Pick) -> "Clocks":
        elapsed = jnp.where(pick.gain > 0, jnp.maximum(pick.residual, 0) / pick.gain, 0)
        return Clocks(jnp.maximum(self.remaining - elapsed, tolerances.epsilon(elapsed.dtype) * self.remaining))


class Objective(NamedTuple):
    """What a pick gains, given the residual that the earlier picks leave of its diagonal entry.

    With a `diversity` that is merit + diversity · log residual, so qualities cannot overflow, and a residual counts
    as at least `floor`. Without, it is the residual, and one at or below `floor` rules the item out.
    """

    # -inf for an item that cannot be picked.
    merit: Array
    floor: Array
    diversity: Array | None = None
    guide: Guide | None = None

    @property
    def is_open(self) -> Array:
        return self.merit > -np.inf

    def gains(self, residual: Array) -> Array:
        if self.diversity is None:
            gains = jnp.where(residual > self.floor, self.merit + residual, -np.inf)
        else:
            gains = self.merit + self.diversity * jnp.log(self.pivots(residual))
        return gains if self.guide is None else self.guide.steered(gains, self.pivots(residual))

    def after(self, pick: Pick) -> "Objective":
        merit = jnp.where(lax.iota(np.int32, len(self.merit)) == pick.item, -np.inf, self.merit)
        return self._replace(merit=merit, guide=None if self.guide is None else self.guide.after(pick))

    def pivots(self, residual: Array) -> Array:
        return jnp.where(
            residual > self.floor, residual, jnp.maximum(self.floor, tolerances.limits(residual.dtype).tiny)
        )

    def among(self, items: Array) -> "Objective":
        return self._replace(merit=take_rows(self.merit, items), floor=take_rows(self.floor, items))


class Leader(NamedTuple):
    """The first item of the largest gain."""

    gain: Array
    item: Array
    pivot: Array

    @classmethod
    def of(cls, objective: Objective, residual: Array) -> "Leader":
        gains, pivots = objective.gains(residual), objective.pivots(residual)

        def in_passes() -> Leader:
            gain, item = first_largest(gains)
            return cls(gain, item, take_rows(pivots, item))

        def better(first: Leader, second: Leader) -> Leader:
            wins = lax.gt(first.gain, second.gain) | lax.eq(first.gain, second.gain) & lax.lt(first.item, second.item)
            return cls(*(lax.select(wins, *pair) for pair in zip(first, second, strict=True)))

        def in_one_pass() -> Leader:
            nobody = (np.array(x, like) for x, like in ((-np.inf, gains.dtype), (0, np.int32), (1, pivots.dtype)))
            return lax.reduce(cls(gains, lax.iota(np.int32, len(gains)), pivots), cls(*nobody), better, [0])  # type: ignore[arg-type]

        if len(gains) <= ONE_PASS_ITEMS:
            return in_one_pass()
        # Devices can combine only plain reductions without gathering the items.
        return loops.by_platform(cpu=in_passes, default=in_passes if meshes.devices_behind(gains) > 1 else in_one_pass)


class Path(NamedTuple):
    """Picks in their order, padded with n, their pivots, and the diagonal that they leave, which may lag behind."""

    taken: Array
    items: Array
    pivots: Array
    residual: Array

    @classmethod
    def empty(cls, diagonal: Array, size: int) -> "Path":
        items = jnp.full(size, len(diagonal), jnp.int32)
        return cls(jnp.zeros((), jnp.int32), items, jnp.zeros(size, diagonal.dtype), diagonal)

    def with_pick(self, step: Array, alive: Array, item: Array, pivot: Array, residual: Array) -> "Path":
        """A batch element that is no longer `alive` records nothing."""
        here = (jnp.arange(len(self.items), dtype=jnp.int32) == step) & alive
        items, pivots = jnp.where(here, item, self.items), jnp.where(here, pivot, self.pivots)
        return Path(self.taken + alive.astype(jnp.int32), items, pivots, residual)


class Pivoted(NamedTuple):
    """matrix ≈ columnsᵀ @ rows, exact on the items of the path. None stands for the conjugate of `rows`."""

    path: Path
    rows: Array
    columns: Array | None


def eliminate(
    matrix: Matrix,
    diagonal: Array,
    objective: Objective,
    size: int,
    limit: Array | int,
    *,
    hermitian: bool = True,
    goes_on: Callable[[Array, Leader, Array], Array] | None = None,
    on_step: Callable[[Array], None] | None = None,
) -> Pivoted:
    """Up to `limit` ≤ `size` picks in O(n size²). Ties go to the first item.

    `diagonal` stands in for the matrix's own, so it may hold a ridge. The search also ends where `goes_on` of the
    step, its leader and the residual is false.
    """
    # An accelerator launches a kernel for each array of the state, so the picks' pivots wait in the residual.
    State = tuple[Array, Leader, Objective, Array, Array, Array, Array | None]

    def is_alive(state: State) -> Array:
        step, leader, objective, residual, *_ = state
        alive = (step < limit) & (leader.gain > -np.inf)
        return alive if goes_on is None else alive & goes_on(step, leader, jnp.where(objective.is_open, residual, 0))

    def take_one(state: State) -> State:
        step, (gain, item, pivot), objective, residual, items, rows, columns = state
        alive = is_alive(state)

        def reduced(line: Array, weights: Array, earlier: Array) -> Array:
            return jnp.where(alive, _less(line, weights, earlier, step) * lax.rsqrt(pivot).astype(line.dtype), 0)

        weights = jnp.conj(_column(rows, item)) if columns is None else _column(columns, item)
        row = reduced(entries := matrix.row(item), weights, rows)
        column = jnp.conj(row) if columns is None else reduced(matrix.column(item), _column(rows, item), columns)
        picked = jnp.where(alive, item, matrix.n)
        objective = objective.after(Pick(step, picked, entries, row, gain, residual))
        residual = jnp.where(objective.is_open, residual - jnp.real(row * column), residual)
        if on_step is not None:
            on_step(step)
        factors = put(rows, step, row), None if columns is None else put(columns, step, column)
        return step + 1, Leader.of(objective, residual), objective, residual, put(items, step, picked), *factors

    empty, rows = Path.empty(diagonal, size), jnp.zeros((size, matrix.n), matrix.dtype)
    if not size:
        return Pivoted(empty, rows, None if hermitian else rows)
    start = empty.taken, Leader.of(objective, diagonal), objective, diagonal, empty.items, rows
    _, _, last, residual, items, rows, columns = loops.at_most(
        size, lambda state: any_in_batch(is_alive(state)), take_one, (*start, None if hermitian else rows)
    )
    pivots = jnp.where(items < matrix.n, take_rows(objective.pivots(residual), items), 0)
    residual = jnp.where(objective.is_open & ~last.is_open, 0, residual)
    return Pivoted(Path(jnp.sum(items < matrix.n, dtype=jnp.int32), items, pivots, residual), rows, columns)


def pivoted(
    matrix: Matrix,
    steps: int,
    *,
    hermitian: bool = True,
    magnitude: Array | None = None,
    limit: Array | None = None,
    enough_trace: Array | None = None,
    key: Array | None = None,
) -> Pivoted:
    """Up to `steps` of the largest pivots, ending early when all that is left is rounding. Carries no derivative.

    Args:
        matrix: any matrix, lazy ones included.
        steps: the static capacity.
        hermitian: whether the columns are the conjugates of the rows.
        magnitude: the size of the terms in each diagonal entry, if cancellation made that entry smaller.
        limit: a traced bound on the number of steps.
        enough_trace: stop once the trace that is left over is this small.
        key: draw each pivot in proportion to the residuals (Chen, Epperly, Tropp and Webber).
    """
    matrix = lax.stop_gradient(matrix)
    diagonal = jnp.real(matrix.diagonal())
    clocks = None if key is None else Clocks(-jnp.log1p(-fine_uniforms(key, matrix.n, diagonal.dtype)))
    noise = pivot_noise(jnp.abs(diagonal) if magnitude is None else magnitude, steps)
    return eliminate(
        matrix,
        diagonal,
        Objective(jnp.zeros_like(diagonal), noise, guide=clocks),
        steps,
        jnp.minimum(steps if limit is None else limit, min(steps, matrix.rank_bound)),
        hermitian=hermitian,
        goes_on=None if enough_trace is None else lambda step, leader, residual: jnp.sum(residual) > enough_trace,
    )


def pivot_noise(magnitude: Array, steps: int) -> Array:
    """The residual below which an item counts as a combination of those already taken."""
    return 8 * tolerances.rounding(magnitude.dtype, steps) * magnitude


def _column(rows: Array, item: Array) -> Array:
    """rows[:, item]. A slice would gather items that are spread over devices, and a sum over all but one does not."""
    if meshes.devices_behind(rows) == 1 and meshes.devices_behind(item) == 1:
        return jnp.take(rows, item, axis=1, mode="clip")
    return jnp.sum(jnp.where((jnp.arange(rows.shape[1]) == item)[None, :], rows, 0), axis=1)


def _less(line: Array, weights: Array, rows: Array, filled: Array) -> Array:
    """line - weights @ rows. Of a large factor a CPU reads only the rows that are `filled`."""

    def subtract(panel: Array, line: Array) -> Array:
        for offset in range(ROWS_A_PASS):
            index = panel * ROWS_A_PASS + offset
            line -= weights.at[index].get(mode="fill", fill_value=0) * take_rows(rows, index)
        return line

    def whole() -> Array:
        return line - weights @ rows

    if rows.size < ROW_BY_ROW_ENTRIES:
        return whole()
    panels = -(-filled // ROWS_A_PASS)
    return loops.by_platform(cpu=lambda: loops.fori_loop(jnp.zeros_like(panels), panels, subtract, line), default=whole)

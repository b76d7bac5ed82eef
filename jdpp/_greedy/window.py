"""Greedy search that remembers only its last picks (Chen, Zhang and Zhou 2018): O(n · memory) a pick."""

import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops
from jdpp._greedy.progress import Report
from jdpp._matrices import Matrix
from jdpp._matrices.matrix import take_rows
from jdpp._matrices.pivoted import Leader, Objective, Path, Pick


def windowed_search(
    matrix: Matrix, diagonal: Array, objective: Objective, size: int, memory: int, report: Report | None = None
) -> Path:
    """The greedy search on a real kernel, where each pick is conditioned on the `memory` before it."""
    everything = jnp.arange(matrix.n, dtype=jnp.int32)

    State = tuple[Objective, Array, Array, Path]

    def take_one(step: Array, state: State) -> State:
        objective, rows, held, path = state
        gain, item, pivot = Leader.of(objective, path.residual)
        alive, entries = gain > -jnp.inf, matrix.row(item)
        row = entries - jnp.take(rows, item, axis=1, mode="clip") @ rows
        objective = objective.after(Pick(step, item, entries, row * lax.rsqrt(pivot), gain, path.residual))
        if memory:
            row = jnp.where(alive, jnp.where(everything == item, pivot, row) * lax.rsqrt(pivot), 0)
            # The factor is triangular in the items that it holds, which the rotations rely on.
            row = row.at[held].set(0, mode="drop")
            held = jnp.append(held[1:], item)
            rows = loops.scan(_rotate, rows[0], (jnp.concatenate([rows[1:], row[None]]), held))[1]
        if report is not None:
            report.now_and_then(step)
        path = path.with_pick(step, alive, item, pivot, diagonal - jnp.sum(rows * rows, axis=0))
        return objective, rows, held, path

    rows, held = jnp.zeros((memory, matrix.n), matrix.dtype), jnp.full(memory, matrix.n, jnp.int32)
    return loops.fori_loop(0, size, take_one, (objective, rows, held, Path.empty(diagonal, size)))[3]


def _rotate(oldest: Array, later: tuple[Array, Array]) -> tuple[Array, Array]:
    """The Givens rotation that zeroes the oldest row at the item of a later one."""
    row, item = later
    own, other = take_rows(row, item), take_rows(oldest, item)
    radius = jnp.hypot(own, other)
    cosine, sine = (
        jnp.where(radius > 0, x / jnp.where(radius > 0, radius, 1), idle) for x, idle in ((own, 1), (other, 0))
    )
    return cosine * oldest - sine * row, cosine * row + sine * oldest

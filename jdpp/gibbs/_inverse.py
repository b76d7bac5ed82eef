"""The inverse of a chain's matrix, with its rank-2 updates gathered and applied several at a time.

One update is bound by memory: it rewrites every entry for four operations each.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jdpp._base import loops, tuning
from jdpp._base.lanes import any_lane


class Inverse(NamedTuple):
    """settled + columnsᵀ @ rows, where the first 2 · `waiting` rows hold updates and the others are zero."""

    settled: Array
    columns: Array
    rows: Array
    waiting: Array

    @classmethod
    def of(cls, inverse: Array) -> "Inverse":
        empty = jnp.zeros(
            (2 * tuning.DELAYED_UPDATES * (len(inverse) >= tuning.DELAYED_UPDATES_FROM), len(inverse)), inverse.dtype
        )
        return cls(inverse, empty, empty, jnp.zeros((), jnp.int32))

    def left_product(self, row: Array) -> Array:
        return row @ self.settled + (self.columns @ row) @ self.rows

    def right_product(self, column: Array) -> Array:
        return self.settled @ column + (self.rows @ column) @ self.columns

    def row(self, index: Array) -> Array:
        return self.settled[index] + self.columns[:, index] @ self.rows

    def column(self, index: Array) -> Array:
        return self.settled[:, index] + self.rows[:, index] @ self.columns

    def updated(self, columns: Array, rows: Array, accepted: Array, at_once: bool) -> "Inverse":
        """This plus columnsᵀ @ rows, if `accepted`."""
        if at_once or not len(self.rows):
            return self._replace(settled=self.settled + columns.T @ jnp.where(accepted, rows, 0))
        slots = jnp.where(accepted, 2 * self.waiting, len(self.rows)) + jnp.arange(2, dtype=jnp.int32)
        columns, rows = self.columns.at[slots].set(columns, mode="drop"), self.rows.at[slots].set(rows, mode="drop")
        gathered = Inverse(self.settled, columns, rows, self.waiting + accepted)
        # This loop runs once at most. Unlike `lax.cond`, it copies nothing when it does not run.
        return loops.while_loop(
            lambda inverse: any_lane(inverse.waiting == tuning.DELAYED_UPDATES), Inverse._settle, gathered
        )

    def _settle(self) -> "Inverse":
        empty = jnp.zeros_like(self.rows)
        return Inverse(self.settled + self.columns.T @ self.rows, empty, empty, jnp.zeros_like(self.waiting))

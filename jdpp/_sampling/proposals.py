"""Drawing an item in proportion to one squared eigenvector, in O(log n)."""

import itertools
import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import tuning
from jdpp._base.pytree import Pytree, static
from jdpp._numerics.linalg import abs_squared


class ProposalTables(Pytree):
    """Running sums of each squared eigenvector over cells of consecutive items, on two levels of equal length.

    One level would not do in float32, whose sums and uniforms cannot tell a million items apart. Cell i
    sits at position i // blocks of block i % blocks, so that building the table reads memory in order.
    """

    within_blocks: Array  # (positions, blocks, rank)
    over_blocks: Array  # (rank, blocks)
    cell: int = static()

    @classmethod
    def build(cls, vectors: Array) -> "ProposalTables":
        n, rank = vectors.shape
        cell = 1 if n <= tuning.SINGLE_ITEM_TABLES else tuning.TABLE_CELL
        blocks = math.isqrt((n - 1) // cell) + 1

        def add(total: Array, start: Array) -> tuple[Array, Array]:
            firsts = start + cell * jnp.arange(blocks)
            for offset in range(cell):
                total += abs_squared(vectors.at[firsts + offset].get(mode="fill", fill_value=0))
            return total, total

        zeros = jnp.zeros((blocks, rank), jnp.finfo(vectors.dtype).dtype)
        totals, within_blocks = lax.scan(add, zeros, jnp.arange(0, n, cell * blocks))
        over_blocks = lax.scan(lambda total, row: (total + row,) * 2, zeros[0], totals)[1]
        return cls(within_blocks, over_blocks.T, cell)

    @property
    def levels(self) -> int:
        """How many uniforms one item takes."""
        return 2 if self.cell == 1 else 3

    def draw(self, vectors: Array, columns: Array, uniforms: Sequence[Array]) -> Array:
        """One item for each of the `columns` of the `vectors` that the tables were built from."""
        positions, blocks, _ = self.within_blocks.shape
        block = _invert(lambda at: _look_up(self.over_blocks, columns, at), blocks, uniforms[0])
        position = _invert(lambda at: _look_up(self.within_blocks, at, block, columns), positions, uniforms[1])
        first = self.cell * (position * blocks + block)
        if self.cell == 1:
            return first
        entries = (vectors.at[first + offset, columns].get(mode="fill", fill_value=0) for offset in range(self.cell))
        *sums, total = itertools.accumulate(map(abs_squared, entries))
        return sum((partial < (1 - uniforms[2]) * total for partial in sums), first)


def _look_up(table: Array, *index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _invert(running_sum: Callable[[Array], Array], length: int, uniforms: Array) -> Array:
    """The first position whose running sum reaches its share of the total, by binary search."""
    last = jnp.full(uniforms.shape, length - 1, jnp.int32)
    # 1 - u is never zero, so a position of weight zero is never the first to reach the target.
    target = (1 - uniforms) * running_sum(last)
    levels = (length - 1).bit_length()

    def halve(level: Array, low: Array) -> Array:
        stride = jnp.right_shift(1 << levels >> 1, level).astype(jnp.int32)
        return jnp.where(running_sum(jnp.minimum(low + stride - 1, last)) < target, low + stride, low)

    return jnp.minimum(lax.fori_loop(0, levels, halve, jnp.zeros_like(last)), last)

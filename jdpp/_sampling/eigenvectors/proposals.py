"""Drawing an item in proportion to one squared eigenvector, in O(log n)."""

import itertools
import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdpp._base import loops
from jdpp._base.buckets import bucket
from jdpp._base.indexing import look_up
from jdpp._base.pytree import Pytree, static
from jdpp._numerics.bisection import first_at_least
from jdpp._numerics.linalg import abs_squared

# Large tables are built in up to this many equal groups of rows, so that as many devices each build their own.
ROW_GROUPS = 64
# Above this many items, the tables stop at cells of several, whose own entries decide between them. Otherwise
# they would be as large as the eigenvectors.
SINGLE_ITEM_TABLES = 2**14
TABLE_CELL = 4


class ProposalTables(Pytree):
    """Running sums of each squared eigenvector over cells of consecutive items, on two levels of equal length.

    One level would not do in float32, whose sums and uniforms cannot tell a million items apart. The items form
    equal groups, so that devices build the tables of their own rows. Cell i of a group sits at position i // blocks
    of block i % blocks, so that building the table reads memory in order.
    """

    within_blocks: Array  # (groups, positions, blocks, rank)
    over_blocks: Array  # (groups · blocks, rank)
    cell: int = static()

    @classmethod
    def build(cls, vectors: Array) -> "ProposalTables":
        n, rank = vectors.shape
        is_large = n > SINGLE_ITEM_TABLES
        cell, groups = (TABLE_CELL, math.gcd(n, ROW_GROUPS)) if is_large else (1, 1)
        # The same within a bucket, so that padding does not change a draw.
        blocks = math.isqrt((bucket(n) - 1) // cell) // groups + 1
        grouped, positions = vectors.reshape(groups, -1, rank), -(-n // (groups * cell * blocks))

        def add(position: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            (total, table), firsts = state, cell * (position * blocks + jnp.arange(blocks))
            for offset in range(cell):
                total += abs_squared(grouped.at[:, firsts + offset].get(mode="fill", fill_value=0))
            return total, lax.dynamic_update_index_in_dim(table, total, position, 1)

        table = jnp.zeros((groups, positions, blocks, rank), jnp.finfo(vectors.dtype).dtype)
        totals, table = loops.fori_loop(0, positions, add, (table[:, 0], table))
        over_blocks = loops.scan(
            lambda total, row: (total + row,) * 2, jnp.zeros(rank, table.dtype), totals.reshape(-1, rank)
        )[1]
        return cls(table, over_blocks, cell)

    @property
    def levels(self) -> int:
        """How many uniforms one item takes."""
        return 2 if self.cell == 1 else 3

    def draw(self, vectors: Array, columns: Array, uniforms: Sequence[Array]) -> Array:
        """One item for each of the `columns` of the `vectors` that the tables were built from."""
        groups, positions, blocks, _ = self.within_blocks.shape
        block = _invert(lambda at: look_up(self.over_blocks, at, columns), groups * blocks, uniforms[0])
        group, block = (
            (lax.div(block, np.int32(blocks)), lax.rem(block, np.int32(blocks))) if groups > 1 else (0, block)
        )
        position = _invert(lambda at: look_up(self.within_blocks, group, at, block, columns), positions, uniforms[1])
        first, length = self.cell * (position * blocks + block), len(vectors) // groups
        if self.cell == 1:
            return first
        places = (
            jnp.where(first + offset < length, group * length + first + offset, len(vectors))
            for offset in range(self.cell)
        )
        entries = (vectors.at[place, columns].get(mode="fill", fill_value=0) for place in places)
        *sums, total = itertools.accumulate(map(abs_squared, entries))
        return sum((partial < (1 - uniforms[2]) * total for partial in sums), group * length + first)


def _invert(running_sum: Callable[[Array], Array], length: int, uniforms: Array) -> Array:
    """The first position whose running sum reaches its share of the total."""
    total = running_sum(jnp.full(uniforms.shape, length - 1, jnp.int32))
    # 1 - u is never zero, so a position of weight zero is never the first to reach the target.
    return first_at_least(running_sum, length, (1 - uniforms) * total)

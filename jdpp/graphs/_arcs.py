"""The arcs of a graph grouped by node, and the random choice among those of one node."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops, tolerances
from jdpp._base.indexing import put
from jdpp._matrices.matrix import take_rows
from jdpp._numerics.linalg import one_at_a_time


def at(array: Array, index: Array) -> Array:
    """One entry, by an index that is not negative."""
    return lax.dynamic_index_in_dim(array, index, 0, False, allow_negative_indices=False)


class Arcs(NamedTuple):
    """The arcs out of node v fill the slots from starts[v] up to starts[v + 1].

    A weighted choice descends a binary tree over a node's slots. Offset j splits the block that its lowest set bit
    spans, and holds the share of the lighter half there, negated if that is the first. So a light arc keeps its digits,
    which a running sum would lose.

    Attributes:
        names: each slot's position among the arcs as given.
        shares: None if all weights are equal.
        strengths: each node's total weight, up to a factor.
    """

    starts: Array
    names: Array
    heads: Array
    shares: Array | None
    strengths: Array

    @classmethod
    def of(cls, tails: Array, heads: Array, weights: Array | None, n: int) -> "Arcs":
        """Arcs whose tail is n are left out."""
        degrees = jnp.zeros(n + 1, jnp.int32).at[tails].add(1)
        starts = jnp.cumsum(degrees, dtype=jnp.int32) - degrees
        names = _grouped(tails, starts)
        if weights is None:
            return cls(starts, names, heads[names], None, degrees[:n])
        owners, positions = tails[names], jnp.arange(len(tails), dtype=jnp.int32)
        offsets, lengths, tiny = positions - starts[owners], degrees[owners], tolerances.limits(weights.dtype).tiny

        def merge(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            stride, sums, shares = state
            place, first = offsets & (2 * stride - 1), take_rows(sums, positions - stride)
            lighter = jnp.maximum(jnp.minimum(first, sums) / jnp.maximum(first + sums, tiny), tiny)
            shares = jnp.where(place == stride, jnp.where(sums <= first, lighter, -lighter), shares)
            second = jnp.where((place == 0) & (offsets + stride < lengths), take_rows(sums, positions + stride), 0)
            return 2 * stride, sums + second, shares

        # The largest weight comes to the root of the type's range, so that neither sums nor light arcs leave it.
        scaled = weights[names] / jnp.sqrt(jnp.maximum(jnp.max(weights), tiny))
        widest = jnp.max(degrees[:n])
        state = jnp.int32(1), scaled, jnp.zeros_like(weights)
        _, sums, shares = loops.while_loop(lambda state: state[0] < widest, merge, state)
        return cls(starts, names, heads[names], shares, jnp.where(degrees > 0, take_rows(sums, starts), 0)[:n])

    def randomness(self, key: Array, count: int) -> Array:
        """For `count` calls of `choose`. Its uniforms are fine near zero, where they meet the shares."""
        if self.shares is None:
            return lax.bitcast_convert_type(jax.random.bits(key, (count,), jnp.uint32), jnp.int32)
        high, low = jax.random.bits(key, (2 * count,), jnp.uint32).astype(self.shares.dtype).reshape(2, count)
        return (high + (low + 0.5) / 2.0**32) / 2.0**32

    def choose(self, node: Array, offset: Array, depth: Array, random: Array) -> tuple[Array, Array]:
        """One stage of choosing an arc, from offset and depth 0: the new offset, and whether it is final."""
        start = at(self.starts, node)
        degree = jnp.maximum(at(self.starts, node + 1) - start, 1)
        span = jnp.int32(1) << (32 - lax.clz(degree - 1))
        if self.shares is None:
            # Rejection from the next power of two is exact, and needs no division.
            offset = random & (span - 1)
            return offset, offset < degree
        stride = lax.shift_right_logical(span, depth + 1)
        share = at(self.shares, start + offset + stride)
        is_second = (offset + stride < degree) & jnp.where(share > 0, random < share, random >= -share)
        return jnp.where(is_second, offset + stride, offset), stride <= 1


def _grouped(tails: Array, starts: Array) -> Array:
    """The stable order of the tails. On a CPU, counting is ten times faster than XLA's sort."""

    def by_counting(tails: Array, starts: Array) -> Array:
        def place(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            arc, slot, free, order = state
            free = put(free, at(tails, arc), slot + 1)
            return arc + 1, at(free, at(tails, arc + 1)), free, put(order, slot, arc)

        state = jnp.int32(0), at(starts, tails[0]), starts, jnp.zeros_like(tails)
        return loops.while_loop(lambda state: state[0] < len(tails), place, state)[3]

    return loops.by_platform(
        tails, starts, cpu=one_at_a_time(by_counting), default=lambda tails, _: jnp.argsort(tails).astype(jnp.int32)
    )

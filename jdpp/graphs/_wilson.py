"""Wilson's algorithm as one flat loop, in which XLA compiles a step to a few dozen instructions.

From each node in turn, walk until the tree is met, noting only the last exit from each node. Then follow those exits
again, which leaves out the loops, and add them to the tree. The erased loops are independent of the tree, so a bound on
the steps does not change the law of the draws that end within it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jdpp._base import loops
from jdpp._base.batching import any_in_batch
from jdpp._base.errors import Status
from jdpp._base.indexing import put
from jdpp._base.tracing import round_up
from jdpp.graphs._arcs import Arcs, at

# Random choices that are drawn at a time.
WALK_BLOCK = 2**14
# A walk that has taken this many steps for each arc checks that the graph is connected.
PATIENT_STEPS_PER_ARC = 32


class _Walk(NamedTuple):
    # Of this walk.
    origin: Array
    node: Array
    is_retracing: Array
    # The slot of the last exit from each node, complemented once the node is in the tree.
    exits: Array
    # exits[node], read after the write and carried. A read before the write would make XLA copy the array.
    here: Array
    # Of the choice of an arc that is under way.
    offset: Array
    depth: Array


def block_length(arcs: int) -> int:
    """How many random choices are drawn at a time."""
    return min(max(round_up(2 * arcs), 64), WALK_BLOCK)


def wilson(
    key: Array, arcs: Arcs, root: Array, max_blocks: Array, is_connected: Callable[[], Array] | None
) -> tuple[Array, Array]:
    """For each node the slot of its arc toward the root, and a status.

    `is_connected` costs as much as many steps, and a finished tree proves it. So only a long walk asks.
    """
    n, length = len(arcs.strengths), block_length(len(arcs.heads))
    patience = -(-PATIENT_STEPS_PER_ARC * len(arcs.heads) // length)

    def use_block(state: tuple[Array, Array, _Walk]) -> tuple[Array, Array, _Walk]:
        number, status, walk = state
        randomness = arcs.randomness(jax.random.fold_in(key, number), length)

        def step(state: tuple[Array, _Walk]) -> tuple[Array, _Walk]:
            used, (origin, node, is_retracing, exits, here, offset, depth) = state
            has_arrived = here < 0
            is_walking = ~has_arrived & ~is_retracing
            offset, is_chosen = arcs.choose(node, offset, depth, at(randomness, used))
            slot, stays = jnp.where(is_walking, at(arcs.starts, node) + offset, here), is_walking & ~is_chosen
            exits = put(exits, node, jnp.where(is_retracing & ~has_arrived, ~slot, slot))
            is_done = has_arrived & (is_retracing | (node == origin))
            origin += is_done.astype(jnp.int32)
            onward = jnp.where(stays, node, at(arcs.heads, jnp.maximum(slot, 0)))
            node = jnp.where(has_arrived, jnp.minimum(origin, n - 1), onward)
            is_retracing = jnp.where(has_arrived, ~is_done, is_retracing)
            choice = jnp.where(stays, offset, 0), jnp.where(stays, depth + 1, 0)
            return used + is_walking.astype(jnp.int32), _Walk(
                origin, node, is_retracing, exits, at(exits, node), *choice
            )

        walk = loops.while_loop(lambda state: (state[0] < length) & (state[1].origin < n), step, (zero, walk))[1]
        status = jnp.where(walk.origin < n, status, int(Status.OK))
        if is_connected is not None:
            is_due = (status != Status.OK) & (number + 1 == jnp.minimum(patience, max_blocks))
            is_split = is_due & ~loops.cond(any_in_batch(is_due), is_connected, lambda: jnp.array(True))
            status = jnp.where(is_split, int(Status.INVALID_KERNEL), status)
        return number + 1, status, walk

    zero = jnp.int32(0)
    exits = jnp.where(jnp.arange(n, dtype=jnp.int32) == root, ~zero, zero)
    start = zero, jnp.int32(Status.LOOP_LIMIT), _Walk(zero, zero, jnp.array(False), exits, exits[0], zero, zero)
    _, status, walk = loops.while_loop(
        lambda state: (state[0] < max_blocks) & (state[1] == Status.LOOP_LIMIT), use_block, start
    )
    return ~walk.exits, status

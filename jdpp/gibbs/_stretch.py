"""Many steps of a chain in a row, in the way that suits the platform."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jdpp._base import loops
from jdpp._base.batching import any_in_batch
from jdpp.gibbs._chain import Info, State

# Takes the number of the step, the state, and whether the step must be free of branches.
Move = Callable[[Array, State, bool], tuple[State, Info]]
Progress = tuple[Array, State, Array]


def take_steps(move: Move, start: tuple[State, Array], count: Array, stretch: int) -> tuple[State, Array]:
    """The state and the total of accepted moves after `count` more steps.

    An accelerator takes `stretch` steps, if that is not 0, without a branch. A chain that meets a step in doubt stops
    there until the stretch is over, and then takes that step in full.
    """

    def looped() -> tuple[State, Array]:
        def one(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            state, info = move(index, carry[0], False)
            return state, carry[1] + info.accepted

        return loops.fori_loop(0, count, one, start)

    def attempt(progress: Progress, branchless: bool) -> Progress:
        index, state, accepted = progress
        moved, info = move(index, state, branchless)
        counts = (index < count) & ~(branchless & jnp.isnan(info.acceptance_probability))
        keep = functools.partial(jnp.where, counts)
        moved = jax.tree.map(keep, moved._replace(_target=None), state._replace(_target=None))
        return index + counts, moved._replace(_target=state._target), accepted + (counts & info.accepted)

    def onward(progress: Progress) -> Progress:
        return loops.fori_loop(0, stretch, lambda _, progress: attempt(progress, True), progress)

    def in_stretches() -> tuple[State, Array]:
        first = onward((jnp.zeros((), jnp.int32), *start))
        return loops.while_loop(lambda at: any_in_batch(at[0] < count), lambda at: onward(attempt(at, False)), first)[
            1:
        ]

    return loops.by_platform(cpu=looped, default=in_stretches) if stretch else looped()

"""A nonsymmetric process at a fixed size: sequential draws from its tilt, until one has that size.

A tilt leaves the law at each size alone, so this is exact. With the mean at the size it takes about 2.5 standard
deviations of the size in tries, which is less work than carrying the generating polynomial through the elimination.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops, tolerances, tuning
from jdpp._base.errors import LimitError, Status, first_failure
from jdpp._base.tracing import any_lane, compiled
from jdpp._processes import Process, generating
from jdpp._sampling.sampler import Sampler
from jdpp._sampling.sequential import Sequential
from jdpp._subset import Subset, from_items, resized


class SizedSequential(Sampler):
    """Rejection on the size.

    Attributes:
        expected_tries: the mean number of sequential passes in a draw.
        max_tries: the bound on them, by default one that a draw passes with probability below 1e-12.
    """

    # Its `max_size` is the fixed size.
    _tilted: Sampler
    expected_tries: Array
    max_tries: Array

    method = "sequential"

    @classmethod
    def obstacle(cls, dpp: Process) -> str | None:
        return None

    @classmethod
    def prepare(cls, dpp: Process) -> "SizedSequential":
        return _prepare(dpp)

    def limited_to(self, max_tries: int) -> "SizedSequential":
        return self._replace(max_tries=jnp.asarray(min(max_tries, 2**31 - 1), jnp.int32))

    @property
    def entries_per_draw(self) -> int:
        # Lanes wait for the slowest of them, so few should run side by side.
        return 64 * self._tilted.entries_per_draw

    def draw(self, key: Array) -> Subset:
        size = self._tilted.max_size

        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            tries, items, status = state
            draw = self._tilted.draw(jax.random.fold_in(key, tries))
            wrong_size = (draw.status == Status.OVERFLOW) | ((draw.status == Status.OK) & (draw.size != size))
            outcome = jnp.where(wrong_size, int(Status.LOOP_LIMIT), draw.status)
            active = is_active(state)
            return tries + 1, jnp.where(active, draw.indices, items), jnp.where(active, outcome, status)

        def is_active(state: tuple[Array, Array, Array]) -> Array:
            return (state[2] == Status.LOOP_LIMIT) & (state[0] < self.max_tries)

        too_narrow = jnp.asarray(self.max_size < size)
        status = first_failure(self.status, (too_narrow, Status.OVERFLOW), (~too_narrow, Status.LOOP_LIMIT))
        state = jnp.zeros((), jnp.int32), jnp.full(size, self.n, jnp.int32), status
        _, items, status = loops.while_loop(lambda state: any_lane(is_active(state)), attempt, state)
        return resized(from_items(items, self.n, status), self.max_size)

    def error(self, status: Status) -> Exception:
        if status != Status.LOOP_LIMIT:
            return super().error(status) if status == Status.OVERFLOW else self._tilted.error(status)
        return LimitError(
            f"A draw of size {self._tilted.max_size} takes {self.expected_tries:.3g} tries on average, and the limit "
            f"was {self.max_tries}. Raise max_tries to some 30 times the average, or use jdpp.gibbs."
        )


@compiled()
def _prepare(dpp: Process) -> SizedSequential:
    inner, size = lax.stop_gradient(dpp.varying).explicit(), dpp.traits.rank_bound
    typical = generating.make_typical(generating.Tilts.of(inner), size)
    tilted = Sequential.prepare(inner.scaled(typical.tilt))._replace(max_size=size)
    status = first_failure(tilted.status, (~(typical.probability > 0), Status.INVALID_KERNEL))
    expected = 1 / typical.probability
    enough = jnp.ceil(-math.log(tolerances.OVERFLOW_PROBABILITY) * expected)
    max_tries = jnp.where(expected <= tuning.MOST_EXPECTED_TRIES, enough, 0).astype(jnp.int32)
    return SizedSequential(status, jnp.asarray(size, jnp.int32), dpp.n, size, tilted, expected, max_tries)

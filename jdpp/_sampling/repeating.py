"""What the samplers that propose whole subsets share: trying again until one is accepted, for a batch of draws."""

import functools
import math
from abc import abstractmethod
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jdpp._base import loops, tolerances
from jdpp._base.batching import any_in_batch, apply_in_chunks, map_in_chunks
from jdpp._base.errors import LimitError, Status, first_failure
from jdpp._sampling.sampler import Sampler
from jdpp._subset import Subset, from_items, resized

# A queue holds this many draws for each slot at most, and on a CPU at least the second number.
QUEUED_ROUNDS = 32
DRAWS_PER_SLOT = 16


class _Queue(NamedTuple):
    # For each slot, the draw that it works on and the tries that this has had.
    draws: Array
    tries: Array
    started: Array
    # For each draw, its last try.
    results: Any
    statuses: Array


class RepeatingSampler(Sampler):
    """Rejection of whole subsets.

    Attributes:
        expected_tries: the mean number of tries in a draw.
        max_tries: the bound on them, by default one that a draw passes with probability below 1e-12.
    """

    expected_tries: Array
    max_tries: Array

    @abstractmethod
    def _try(self, key: Array) -> tuple[Any, Array]:
        """Arrays for `_finish` and a status, which is `Status.LOOP_LIMIT` for a rejection."""

    def _finish(self, key: Array, result: Any) -> tuple[Array, Array]:
        """The items of an accepted try, padded with n, and a status."""
        return result, jnp.zeros((), jnp.int32)

    def limited_to(self, max_tries: int) -> Self:
        return self._replace(max_tries=jnp.asarray(min(max_tries, 2**31 - 1), jnp.int32))

    def draw(self, key: Array) -> Subset:
        return self.draw_many(key[None], on_cpu=False)[0]

    def draw_many(self, keys: Array, on_cpu: bool) -> Subset:
        group = functools.partial(self._draw_group, on_cpu=on_cpu)
        return apply_in_chunks(group, keys, QUEUED_ROUNDS * self._chunk_size(on_cpu))

    def _draw_group(self, keys: Array, on_cpu: bool) -> Subset:
        """A slot that is done takes the next draw, so it does not wait for the unluckiest of the others."""
        count = len(keys)
        # Slots idle while the last draws end, so a short queue gets few.
        slots = min(self._chunk_size(on_cpu), -(-count // DRAWS_PER_SLOT) if on_cpu else count)
        words, impl = jax.random.key_data(keys), jax.random.key_impl(keys)

        def key_of(draw: Array, number: Array) -> Array:
            return jax.random.fold_in(jax.random.wrap_key_data(words[jnp.minimum(draw, count - 1)], impl=impl), number)

        def step(queue: _Queue) -> _Queue:
            tries = queue.tries + 1
            results, statuses = jax.vmap(self._try)(jax.vmap(key_of)(queue.draws, tries))
            is_done = (queue.draws < count) & ((statuses != Status.LOOP_LIMIT) | (tries >= self.max_tries))
            places, started = jnp.where(is_done, queue.draws, count), jnp.cumsum(is_done, dtype=jnp.int32)
            kept = jax.tree.map(lambda old, new: old.at[places].set(new, mode="drop"), queue[3:], (results, statuses))
            draws = jnp.where(is_done, queue.started + started - 1, queue.draws)
            return _Queue(draws, jnp.where(is_done, 0, tries), queue.started + started[-1], *kept)

        def finish(draw: tuple[Array, Any, Array]) -> Subset:
            number, result, status = draw
            items, outcome = self._finish(key_of(number, jnp.int32(0)), result)
            status = jnp.where(self.status != Status.OK, self.status, jnp.where(status != Status.OK, status, outcome))
            status = first_failure(status, (jnp.sum(items < self.n) > self.max_size, Status.OVERFLOW))
            return resized(from_items(items, self.n, status), self.max_size)

        shapes = jax.eval_shape(lambda: self._try(key_of(jnp.int32(0), jnp.int32(0)))[0])
        blank = jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), shapes)
        numbers = jnp.arange(count, dtype=jnp.int32)
        first = jnp.where((self.status == Status.OK) & (self.max_tries > 0), numbers[:slots], count)
        rejected = jnp.full(count, int(Status.LOOP_LIMIT), jnp.int32)
        queue = _Queue(first, jnp.zeros_like(first), jnp.int32(slots), blank, rejected)
        queue = loops.while_loop(lambda queue: any_in_batch(jnp.any(queue.draws < count)), step, queue)
        return map_in_chunks(finish, (numbers, queue.results, queue.statuses), self._chunk_size(on_cpu))

    def error(self, status: Status) -> Exception:
        if status != Status.LOOP_LIMIT:
            return super().error(status)
        return LimitError(
            f"A draw takes {self.expected_tries:.3g} tries on average, and the limit was {self.max_tries}. Raise "
            "max_tries to some 30 times the average, or use jdpp.gibbs."
        )


def enough_tries(expected: Any) -> Any:
    """A number of tries that a draw passes with probability below `tolerances.OVERFLOW_PROBABILITY`."""
    return -math.log(tolerances.OVERFLOW_PROBABILITY) * expected + 1


def verdict(is_accepted: Array, is_disproved: Array) -> Array:
    """The status of a try."""
    status = jnp.where(is_accepted, jnp.int32(Status.OK), jnp.int32(Status.LOOP_LIMIT))
    return jnp.where(is_disproved, jnp.int32(Status.INVALID_KERNEL), status)

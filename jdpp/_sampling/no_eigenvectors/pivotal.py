"""Draws from a `Design` in O(size log n), with no kernel.

The items that start with the bit 1 cut the order into stretches. Among the rest of a stretch only the first swap can
move anything, and the chance that it has not yet come falls in proportion to `carried`. So one search finds it.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops
from jdpp._base.checks import all_hold
from jdpp._base.errors import Status, first_failure, status_of
from jdpp._base.randomness import fine_uniforms
from jdpp._base.tracing import compiled
from jdpp._processes import Design, Process
from jdpp._processes.design import range_check
from jdpp._sampling.sampler import Sampler
from jdpp._subset import Subset, from_items, resized


class Pivotal(Sampler):
    """Ordered pivotal sampling."""

    _order: Array
    _carried: Array
    _low: Array
    _starts: Array  # of the stretches along the order, padded with n
    _ends: Array
    _stays: Array  # at the starts
    _is_first: Array  # of its stratum

    method = "pivotal"

    @classmethod
    def obstacle(cls, dpp: Process) -> str | None:
        return None if isinstance(dpp, Design) else "it serves the result of jdpp.estimation.design"

    @classmethod
    def prepare(cls, dpp: Process) -> Self:
        assert isinstance(dpp, Design)
        status, count, *tables = _stretches(dpp)
        return cls(status, count, dpp.n, dpp.max_size, *tables)

    @property
    def entries_per_draw(self) -> int:
        return 16 * len(self._starts)

    def draw(self, key: Array) -> Subset:
        starts, count = self._starts, len(self._starts)
        (uniforms, *digits), ends = fine_uniforms(key, 3 * count, self._stays.dtype).reshape(3, count), self._ends
        # A level is a uniform share of `top`, in two words. The first is a product of 12 bits by 12, which is exact.
        top, top_low = (x.at[starts].get(mode="clip") for x in (self._carried, self._low))
        top_head, share = jnp.floor(top * 2**12) / 2**12, jnp.floor(digits[0] * 2**12) / 2**12
        levels, rests = top_head * share, ((top - top_head) + top_low) * share + top * digits[1] / 2**12

        def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = bounds[0] + (bounds[1] - bounds[0]) // 2
            high, low = (x.at[middle].get(mode="clip") for x in (self._carried, self._low))
            passed = (high - levels) + low < rests
            return jnp.where(passed, bounds[0], middle), jnp.where(passed, middle, bounds[1])

        takers = loops.fori_loop(0, self.n.bit_length(), halve, (starts, ends))[1]
        filled, emptied = uniforms >= self._stays, takers < ends
        # The bit that leaves a stretch is that of the last swap so far.
        events = 2 * jnp.arange(count, dtype=jnp.int32) + (filled & ~emptied).astype(jnp.int32)
        leaving = lax.cummax(jnp.where(filled | emptied | self._is_first, events, 0)) % 2 == 1
        entering = jnp.pad(leaving[:-1], (1, 0)) & ~self._is_first
        chosen = jnp.concatenate([~filled | entering, emptied & (filled | entering)])
        places = jnp.where(chosen, jnp.concatenate([starts, takers]), self.n)
        items = self._order.at[places].get(mode="fill", fill_value=self.n)
        status = first_failure(self.status, (jnp.count_nonzero(items < self.n) > self.max_size, Status.OVERFLOW))
        return resized(from_items(items, self.n, status), self.max_size)


@compiled()
def _stretches(design: Design) -> tuple[Array, ...]:
    (opens, _, stay, _, carried, low), strata = lax.stop_gradient(design).exchanges(), design.strata
    count = jnp.count_nonzero(opens).astype(jnp.int32)
    status = status_of(all_hold([range_check(design.probabilities)]))
    starts = jnp.flatnonzero(opens, size=design.max_size, fill_value=design.n).astype(jnp.int32)
    lasts = strata.lasts.at[starts].get(mode="clip")
    ends = jnp.minimum(jnp.pad(starts[1:], (0, 1), constant_values=design.n), lasts + 1)
    stays, is_first = stay.at[starts].get(mode="fill", fill_value=1), lasts != jnp.roll(lasts, 1)
    status = first_failure(status, (count > design.max_size, Status.OVERFLOW))
    return status, count, design.order, carried, low, starts, ends, stays, is_first

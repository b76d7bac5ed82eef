"""Draws from a `Design` in O(size log n), with no kernel.

The items that start with the bit 1 cut the order into strata. Among the rest of a stratum only the first swap can
move anything, and the chance that it has not yet come falls in proportion to `carried`. So one search finds it.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from jdpp._base import loops
from jdpp._base.checks import all_hold
from jdpp._base.errors import Status, first_failure, status_of
from jdpp._base.randomness import draw_uniforms
from jdpp._base.tracing import compiled
from jdpp._processes import Design, Process
from jdpp._processes.design import range_check
from jdpp._sampling.sampler import Sampler
from jdpp._subset import Subset, from_items, resized


class Pivotal(Sampler):
    """Ordered pivotal sampling."""

    _order: Array
    _carried: Array
    _starts: Array  # of the strata along the order, padded with n
    _swaps: Array  # at the starts

    method = "pivotal"

    @classmethod
    def obstacle(cls, dpp: Process) -> str | None:
        return None if isinstance(dpp, Design) else "it serves the result of jdpp.estimation.design"

    @classmethod
    def prepare(cls, dpp: Process) -> Self:
        assert isinstance(dpp, Design)
        status, count, *tables = _strata(dpp)
        return cls(status, count, dpp.n, dpp.max_size, *tables)

    @property
    def entries_per_draw(self) -> int:
        return 16 * len(self._starts)

    def draw(self, key: Array) -> Subset:
        starts, count = self._starts, len(self._starts)
        uniforms, levels = draw_uniforms(key, 2 * count, self._swaps.dtype).reshape(2, count)
        ends = jnp.pad(starts[1:], (0, 1), constant_values=self.n)
        levels = (1 - levels) * self._carried.at[starts].get(mode="clip")

        def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = bounds[0] + (bounds[1] - bounds[0]) // 2
            passed = self._carried.at[middle].get(mode="clip") < levels
            return jnp.where(passed, bounds[0], middle), jnp.where(passed, middle, bounds[1])

        takers = loops.fori_loop(0, self.n.bit_length(), halve, (starts, ends))[1]
        filled, emptied = uniforms < self._swaps, takers < ends
        # The bit that leaves a stratum is that of the last swap so far.
        events = 2 * jnp.arange(count, dtype=jnp.int32) + (~emptied).astype(jnp.int32)
        leaving = lax.cummax(jnp.where(filled | emptied, events, 0)) % 2 == 1
        entering = jnp.pad(leaving[:-1], (1, 0))
        chosen = jnp.concatenate([~filled | entering, emptied & (filled | entering)])
        places = jnp.where(chosen, jnp.concatenate([starts, takers]), self.n)
        items = self._order.at[places].get(mode="fill", fill_value=self.n)
        status = first_failure(self.status, (jnp.count_nonzero(items < self.n) > self.max_size, Status.OVERFLOW))
        return resized(from_items(items, self.n, status), self.max_size)


@compiled()
def _strata(design: Design) -> tuple[Array, ...]:
    opens, swap, carried = lax.stop_gradient(design).exchanges()
    count = jnp.count_nonzero(opens).astype(jnp.int32)
    status = status_of(all_hold([range_check(design.probabilities)]))
    starts = jnp.flatnonzero(opens, size=design.max_size, fill_value=design.n).astype(jnp.int32)
    swaps = swap.at[starts].get(mode="fill", fill_value=0)
    return (
        first_failure(status, (count > design.max_size, Status.OVERFLOW)),
        count,
        design.order,
        carried,
        starts,
        swaps,
    )

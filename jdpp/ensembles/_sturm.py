"""All eigenvalues of a tridiagonal matrix in O(n²), with elementwise operations alone.

The pivots of the shifted matrix count the eigenvalues below the shift, and give the logarithmic derivative of the
determinant. Counts first put each eigenvalue in an interval of its own, and Newton's method then finds it there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jdpp._base import loops, tolerances

# A root takes about ten of Newton's steps. After this many, bisection takes over.
NEWTON_ROOT_STEPS = 12
# Pivots that share one step of the loop.
UNROLLED_PIVOTS = 4
# Counting is cheaper than a Newton step, and gains as much until the intervals are narrow.
FEWEST_COUNTS = 6


class Tridiagonal(NamedTuple):
    """The pivots are diagonal[i] + r[i], where r[i] = s[i] - x - twists[i] y for the shifts x and y.

    With `is_factored`, s[i + 1] = links[i] r[i] / pivot[i], which keeps the digits of tiny eigenvalues. Otherwise
    s[i + 1] = -links[i] / pivot[i], and the links are the squared off-diagonal entries.
    """

    diagonal: Array
    links: Array
    is_factored: bool
    shifts: Callable[[Array], tuple[Array, Array]]
    twists: Array | None = None
    first: Array | float = 0.0  # s[0]

    def sweep(self, places: Array) -> tuple[Array, Array]:
        """The number of negative pivots at each place, and the derivative of the log-determinant."""
        (x, y), (x_slope, y_slope) = jax.jvp(self.shifts, (places,), (jnp.ones_like(places),))
        info = tolerances.limits(places.dtype)

        def eliminate(
            state: tuple[Array, ...], row: tuple[Array, Array, Array | None]
        ) -> tuple[tuple[Array, ...], None]:
            (rest, slope, count, total), (entry, link, twist) = state, row
            rest, slope = rest - x, slope - x_slope
            if twist is not None:
                rest, slope = rest - twist * y, slope - twist * y_slope
            pivot = entry + rest
            # A smaller stand-in for zero would swamp the derivative.
            inverse = 1 / jnp.where(pivot == 0, -(info.eps * jnp.abs(entry) + info.tiny**0.5), pivot)
            share = slope * inverse
            rest = link * rest * inverse if self.is_factored else -link * inverse
            slope = share * (link * entry * inverse if self.is_factored else -rest)
            return (rest, slope, count + (inverse < 0).astype(count.dtype), total + share), None

        zeros = jnp.zeros_like(places)
        rows = self.diagonal, self.links, self.twists
        start: tuple[Array, ...] = (zeros + self.first, zeros, zeros, zeros)
        *_, count, total = loops.scan(eliminate, start, rows, unroll=UNROLLED_PIVOTS)[0]
        return count, total


class _Brackets(NamedTuple):
    low: Array
    high: Array
    below_low: Array
    below_high: Array


def roots(sweep: Callable[[Array], tuple[Array, Array]], size: int, low: Array, high: Array, unit: Array) -> Array:
    """The ascending roots between `low` and `high`. Rounding is relative to a root, or to `unit` if that is larger."""
    ranks, epsilon = jnp.arange(size, dtype=low.dtype), tolerances.epsilon(low.dtype)
    unit = jnp.maximum(unit, tolerances.limits(low.dtype).tiny ** 0.25)

    def resolution(places: Array) -> Array:
        return 4 * epsilon * jnp.maximum(jnp.abs(places), unit)

    def is_shared(state: tuple[Array, _Brackets]) -> Array:
        steps, (low, high, below_low, below_high) = state
        is_crowded = jnp.any((below_high - below_low > 1) & (high - low > resolution(high)))
        return (is_crowded | (steps < FEWEST_COUNTS)) & (steps < tolerances.ROOT_STEPS)

    def divide(state: tuple[Array, _Brackets]) -> tuple[Array, _Brackets]:
        """The roots that share an interval try evenly spaced places in it, and each learns from the nearest two."""
        steps, (low, high, below_low, below_high) = state
        places = low + (high - low) * (ranks - below_low + 0.5) / (below_high - below_low)
        counts = sweep(places)[0]
        passed = jnp.sum(counts[:, None] <= ranks[None, :], axis=0, dtype=jnp.int32)
        for nearest in (jnp.maximum(passed - 1, 0), jnp.minimum(passed, size - 1)):
            place, count = places[nearest], counts[nearest]
            is_inside = (low < place) & (place < high)
            raises, lowers = is_inside & (count <= ranks), is_inside & (count > ranks)
            low, below_low = jnp.where(raises, place, low), jnp.where(raises, count, below_low)
            high, below_high = jnp.where(lowers, place, high), jnp.where(lowers, count, below_high)
        return steps + 1, _Brackets(low, high, below_low, below_high)

    def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
        steps, done, places, lows, highs = state
        counts, slopes = sweep(places)
        is_above = counts > ranks
        lows, highs = jnp.where(is_above, lows, places), jnp.where(is_above, places, highs)
        gaps = jnp.maximum(jnp.diff(places, prepend=low[None], append=high[None]), resolution(0 * low))
        # Dividing out the two neighbours keeps a close pair from slowing the steps.
        pulls = jnp.pad(1 / gaps[1:-1], 1)
        slopes = slopes - pulls[:-1] + pulls[1:]
        step = 1 / jnp.where(slopes == 0, 1, slopes)
        is_usable = jnp.where(is_above, slopes > 0, slopes < 0) & (jnp.abs(step) < highs - lows)
        enough = jnp.maximum(epsilon**0.5 * jnp.minimum(gaps[:-1], gaps[1:]), resolution(places))
        arrived = (is_usable & (jnp.abs(step) <= enough)) | (highs - lows <= resolution(places))
        # Where rounding makes the determinant a staircase, Newton's method creeps, and halving does not.
        moved = jnp.where(is_usable & (arrived | (steps < NEWTON_ROOT_STEPS)), places - step, (lows + highs) / 2)
        return steps + 1, done | arrived, jnp.where(done, places, moved), lows, highs

    zero, zeros = jnp.zeros((), jnp.int32), jnp.zeros_like(ranks)
    lows, highs, *_ = loops.while_loop(
        is_shared, divide, (zero, _Brackets(zeros + low, zeros + high, zeros, zeros + size))
    )[1]
    start: tuple[Array, ...] = (zero, zeros > 0, (lows + highs) / 2, lows, highs)
    _, done, places, *_ = loops.while_loop(lambda s: ~jnp.all(s[1]) & (s[0] < tolerances.ROOT_STEPS), refine, start)
    return jnp.where(jnp.all(done), places, jnp.nan)

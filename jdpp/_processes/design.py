"""The DPP with given inclusion probabilities, whose law is that of ordered pivotal sampling.

Its kernel is a product of plane rotations (Loonis and Mary: Determinantal sampling designs). Along the order, each
rotation mixes one carried vector with a fresh one, which is zero or the next unit vector. In a draw that is an
exchange of two bits. An item starts with the bit 1 if it takes a unit vector and 0 if not, swaps it with the carried
bit independently at random, and is in the sample if it ends with 1. So nothing here needs the kernel.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdpp._base import loops, tolerances
from jdpp._base.checks import Check
from jdpp._base.errors import LimitError
from jdpp._base.limit import require_dense_fits
from jdpp._base.pytree import static
from jdpp._base.tracing import compiled, nan_unless
from jdpp._matrices import LowRank, Matrix
from jdpp._matrices.matrix import mask_of
from jdpp._processes.forms import LikelihoodForm, SpectralForm
from jdpp._processes.marginal import Marginal
from jdpp._processes.process import Process, Traits


class Exchanges(NamedTuple):
    """For each item along the order: its fresh bit, the chance of its swap, and of a carried 1 after it."""

    opens: Array
    swap: Array
    carried: Array


class Design(Process):
    """A DPP with given inclusion probabilities, in which neighbours along an order repel. `design` makes it.

    Attributes:
        probabilities: P(i in X) for each item.
        order: the items along the curve.
        max_size: no sample is larger; static.
    """

    probabilities: Array
    order: Array
    # Whether the probabilities sum to an integer, up to rounding.
    _is_whole: Array
    max_size: int = static()

    hermitian = True

    @property
    def n(self) -> int:
        """Number of items in the ground set."""
        return self.probabilities.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        """Type of the probabilities."""
        return self.probabilities.dtype

    @property
    def traits(self) -> Traits:
        return Traits(self.max_size, self.probabilities.ndim > 1, False, True, entries_per_weight=4 * self.n)

    @property
    def matrix(self) -> Matrix:
        require_dense_fits(self.n, self.max_size, self.dtype)
        return self.derived(LowRank(_factor(self)))

    def exchanges(self) -> Exchanges:
        return _exchanges(jnp.clip(self.probabilities, 0, 1)[self.order], self._is_whole)

    def inclusion(self) -> Array:
        """P(i in X), or NaN if the design is not valid."""
        return nan_unless(self.is_valid(), self.probabilities)

    def variance_of_sum(self, terms: Array) -> Array:
        """Of Σ terms[i] over the sample, for each column. Each swap adds a share, so nothing cancels."""
        opens, swap, carried = self.exchanges()

        def step(worth: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
            # What a carried 1 will add to the sum, on average.
            gain = item[0] - worth
            return worth + item[1] * gain, gain**2

        gains = loops.scan(step, jnp.zeros_like(terms[0]), (terms[self.order], swap), reverse=True)[1]
        before = jnp.pad(carried[:-1], (1, 0))
        return nan_unless(self.is_valid(), (jnp.where(opens, 1 - before, before) * swap * (1 - swap)) @ gains)

    def light_checks(self) -> Iterator[Check]:
        yield range_check(self.probabilities)
        yield Check(
            self.fits(),
            lambda: (
                f"The probabilities sum to {jnp.sum(self.probabilities):.7g}, more than max_size={self.max_size}. "
                "Raise max_size."
            ),
            LimitError,
        )

    def fits(self) -> Array | bool:
        """Whether no sample is larger than `max_size`."""
        return self.max_size >= self.n or jnp.count_nonzero(self.exchanges().opens) <= self.max_size

    def log_weight(self, indices: Array) -> Array:
        opens, swap, _ = self.exchanges()
        fresh, taken = opens.astype(jnp.int32), mask_of(indices, self.n)[self.order].astype(jnp.int32)
        carried = jnp.cumsum(fresh - taken) - (fresh - taken)
        chance = jnp.where(taken == carried, swap, 0) + jnp.where(taken == fresh, 1 - swap, 0)
        return jnp.sum(jnp.where(chance > 0, jnp.log(jnp.where(chance > 0, chance, 1)), -jnp.inf))

    def log_normalizer(self) -> Array:
        return nan_unless(self.is_valid(), jnp.zeros((), self.dtype))

    def marginal_form(self) -> Marginal:
        return Marginal(nan_unless(self.is_valid(), self.matrix))

    def spectral_form(self, size: Array | int | None = None) -> SpectralForm:
        return self.marginal_form().spectral_form(size)

    def likelihood_form(self) -> LikelihoodForm:
        return self.marginal_form().likelihood_form()

    def scaled(self, log_factor: Array) -> Process:
        return self.marginal_form().scaled(log_factor)


def range_check(probabilities: Array) -> Check:
    """Each lies in [0, 1], up to rounding."""
    inside = (probabilities >= 0) & (probabilities <= 1 + tolerances.rounding(np.float32))

    def message() -> str:
        item = jnp.argmin(inside)
        remedy = " Set it to 1, and share the excess among the other items." * bool(probabilities[item] > 1)
        return f"Item {item} has probability {probabilities[item]:.7g}, which is not in [0, 1].{remedy}"

    return Check(jnp.all(inside), message)


@compiled()
def largest_size(probabilities: Array) -> tuple[Array, Array]:
    """The sum rounded up, or to the nearest integer if only rounding parts them; and whether that is so."""
    probabilities = jnp.clip(lax.stop_gradient(probabilities), 0, 1)
    size, miss = _nearest_size(probabilities)
    uncertain = jnp.sum(jnp.where(probabilities < 1, probabilities, 0))
    is_whole = jnp.abs(miss) <= jnp.minimum(
        tolerances.rounding(miss.dtype, 16) * uncertain,
        tolerances.half_precision(miss.dtype) * jnp.sum(_room(probabilities)),
    )
    return size + (~is_whole & (miss < 0)).astype(size.dtype), is_whole


def _room(probabilities: Array) -> Array:
    return jnp.minimum(probabilities, 1 - probabilities)


def _nearest_size(probabilities: Array) -> tuple[Array, Array]:
    """The integer nearest to the sum, and by how much it exceeds the sum."""
    opens, (high, low), _ = _carry(probabilities, jnp.zeros_like(probabilities))
    beyond = high > 0.5
    return jnp.count_nonzero(opens) - beyond.astype(int), high - beyond.astype(high.dtype) + low


def _carry(probabilities: Array, corrections: Array) -> tuple[Array, tuple[Array, Array], Array]:
    """Where the running sum passes an integer, and what it lacks to the next one: at the end, and after each item.

    The sum is kept in two words, because a million roundings in float32 would add up to a whole item.
    """

    def add(first: Array, second: Array) -> tuple[Array, Array]:
        total = first + second
        part = total - first
        return total, (first - (total - part)) + (second - part)

    def step(lack: tuple[Array, Array], item: tuple[Array, Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        high, error = add(lack[0], -item[0])
        low = lack[1] + error - item[1]
        opens = high + low < 0
        high, error = add(high, opens.astype(high.dtype))
        high, low = add(high, low + error)
        is_decided = (item[0] == 0) | (item[0] == 1)
        lack = jnp.where(is_decided, lack[0], high), jnp.where(is_decided, lack[1], low)
        return lack, (jnp.where(is_decided, item[0] == 1, opens), lack[0])

    zero = jnp.zeros_like(probabilities[0])
    end, steps = loops.scan(step, (zero, zero), (probabilities, corrections))
    return steps[0], end, steps[1]


@compiled()
def _exchanges(probabilities: Array, is_whole: Array) -> Exchanges:
    size, miss = _nearest_size(probabilities)
    room = _room(probabilities)
    corrections = room * jnp.where(is_whole, miss, 0) / jnp.where(jnp.any(room > 0), jnp.sum(room), 1)
    opens, _, carried = _carry(probabilities, corrections)
    # With a whole sum nothing is carried past the end, whatever rounding leaves.
    surplus = jnp.cumsum(opens & (room > 0)) > size - jnp.count_nonzero(probabilities == 1)
    positions = jnp.arange(len(room))
    closed = is_whole & (surplus | (positions >= jnp.max(jnp.where(room > 0, positions, 0))))
    opens, carried = opens & ~(surplus & is_whole & (room > 0)), jnp.where(closed, 0, carried)
    before, amounts = jnp.pad(carried[:-1], (1, 0)), probabilities + corrections
    needed, available = jnp.where(opens, 1 - amounts, amounts), jnp.where(opens, 1 - before, before)
    swap = jnp.where(available > 0, jnp.minimum(needed / jnp.where(available > 0, available, 1), 1), 0)
    return Exchanges(opens, jnp.where((carried == 0) & (room > 0), (~opens).astype(swap.dtype), swap), carried)


@compiled()
def _factor(design: Design) -> Array:
    """V with K = V Vᵀ."""
    opens, swap, _ = design.exchanges()
    sine, cosine = (jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0) for x in (swap, 1 - swap))

    def rotate(carried: Array, item: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        fresh = (jnp.arange(design.max_size) == item[0]).astype(design.dtype)
        return item[2] * carried + item[1] * fresh, item[1] * carried - item[2] * fresh

    columns = jnp.where(opens, jnp.cumsum(opens) - 1, -1)
    rows = loops.scan(rotate, jnp.zeros(design.max_size, design.dtype), (columns, sine, cosine))[1]
    return jnp.zeros_like(rows).at[design.order].set(rows)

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
    """For each item along the order: its fresh bit, and the chances that it swaps and that it does not.

    Then those of a carried 1 before it and after it; `low` is what rounding took from the latter.
    """

    opens: Array
    swap: Array
    stay: Array
    before: Array
    carried: Array
    low: Array


class Strata(NamedTuple):
    """For each item along the order, the position of the first of its stratum. No bit is carried into that."""

    firsts: Array

    @property
    def is_first(self) -> Array:
        return self.firsts == jnp.arange(len(self.firsts))

    @property
    def lasts(self) -> Array:
        return self.firsts + self.total(jnp.ones_like(self.firsts)) - 1

    def total(self, values: Array) -> Array:
        return jnp.zeros_like(values).at[self.firsts].add(values, indices_are_sorted=True)[self.firsts]

    def running(self, counts: Array) -> Array:
        sums = jnp.cumsum(counts, dtype=jnp.int32)
        return sums - (sums - counts)[self.firsts]


class Design(Process):
    """A DPP with given inclusion probabilities, in which neighbours along an order repel. `design` makes it.

    Attributes:
        probabilities: P(i in X) for each item.
        order: the items along the curve.
        max_size: no sample is larger; static.
    """

    probabilities: Array
    order: Array
    # Whether the probabilities sum to an integer, up to rounding: all, or those of each item's stratum.
    _is_whole: Array
    max_size: int = static()
    _firsts: Array | None = None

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
        return self.inherit_precision(LowRank(_factor(self)))

    @property
    def strata(self) -> Strata:
        return Strata(jnp.zeros(self.n, jnp.int32) if self._firsts is None else self._firsts)

    def exchanges(self) -> Exchanges:
        return _exchanges(jnp.clip(self.probabilities, 0, 1)[self.order], self._is_whole, self.strata)

    def inclusion(self) -> Array:
        """P(i in X), or NaN if the design is not valid."""
        return nan_unless(self.is_valid(), self.probabilities)

    def variance_of_sum(self, terms: Array) -> Array:
        """Of Σ terms[i] over the sample, for each column. Each swap adds a share, so nothing cancels."""
        opens, swap, stay, before, *_ = self.exchanges()

        def step(worth: Array, item: tuple[Array, ...]) -> tuple[Array, Array]:
            # What a carried 1 will add to the sum, on average.
            gain = item[0] - worth
            return jnp.where(item[2], 0, worth + item[1] * gain), gain**2

        gains = loops.scan(
            step, jnp.zeros_like(terms[0]), (terms[self.order], swap, self.strata.is_first), reverse=True
        )[1]
        return nan_unless(self.is_valid(), (jnp.where(opens, 1 - before, before) * swap * stay) @ gains)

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
        opens, swap, stay, *_ = self.exchanges()
        fresh, taken = opens.astype(jnp.int32), mask_of(indices, self.n)[self.order].astype(jnp.int32)
        carried = self.strata.running(fresh - taken) - (fresh - taken)
        chance = jnp.where(taken == carried, swap, 0) + jnp.where(taken == fresh, stay, 0)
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
def largest_size(probabilities: Array, strata: Strata) -> tuple[Array, Array]:
    """The total of the strata's sums, each rounded up unless it is an integer to rounding; and whether all are."""
    probabilities = jnp.clip(lax.stop_gradient(probabilities), 0, 1)
    size, miss = nearest_size(probabilities, strata)
    uncertain = strata.total(jnp.where(probabilities < 1, probabilities, 0))
    is_whole = jnp.abs(miss) <= jnp.minimum(
        tolerances.rounding(miss.dtype, 16) * uncertain,
        tolerances.half_precision(miss.dtype) * strata.total(_room(probabilities)),
    )
    return jnp.sum(size + (~is_whole & (miss < 0)).astype(size.dtype), where=strata.is_first), is_whole


def _room(probabilities: Array) -> Array:
    return jnp.minimum(probabilities, 1 - probabilities)


def nearest_size(probabilities: Array, strata: Strata) -> tuple[Array, Array]:
    """The integer nearest to the sum of each item's stratum, and by how much it exceeds the sum."""
    opens, high, low = _carry(probabilities, jnp.zeros_like(probabilities), strata)
    high, low = high[strata.lasts], low[strata.lasts]
    beyond = high > 0.5
    return strata.total(opens.astype(jnp.int32)) - beyond.astype(jnp.int32), high - beyond.astype(high.dtype) + low


def _carry(probabilities: Array, corrections: Array, strata: Strata) -> tuple[Array, ...]:
    """Where the running sum passes an integer, and what it lacks to the next one after each item.

    The sum is kept in two words, because a million roundings in float32 would add up to a whole item.
    """

    def add(first: Array, second: Array) -> tuple[Array, Array]:
        total = first + second
        part = total - first
        return total, (first - (total - part)) + (second - part)

    def step(lack: tuple[Array, Array], item: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        lack = jnp.where(item[2], 0, lack[0]), jnp.where(item[2], 0, lack[1])
        high, error = add(lack[0], -item[0])
        low = lack[1] + error - item[1]
        opens = high + low < 0
        high, error = add(high, opens.astype(high.dtype))
        high, low = add(high, low + error)
        is_decided = (item[0] == 0) | (item[0] == 1)
        lack = jnp.where(is_decided, lack[0], high), jnp.where(is_decided, lack[1], low)
        return lack, (jnp.where(is_decided, item[0] == 1, opens), *lack)

    zero = jnp.zeros_like(probabilities[0])
    return loops.scan(step, (zero, zero), (probabilities, corrections, strata.is_first))[1]


@compiled()
def _exchanges(probabilities: Array, is_whole: Array, strata: Strata) -> Exchanges:
    size, miss = nearest_size(probabilities, strata)
    room = _room(probabilities)
    is_free, all_room = room > 0, strata.total(room)
    corrections = room * jnp.where(is_whole, miss, 0) / jnp.where(all_room > 0, all_room, 1)
    opens, carried, low = _carry(probabilities, corrections, strata)
    # With a whole sum nothing is carried past the end, whatever rounding leaves.
    surplus = strata.running(opens & is_free) > size - strata.total((probabilities == 1).astype(jnp.int32))
    closed = is_whole & (surplus | (strata.running(is_free) == strata.total(is_free.astype(jnp.int32))))
    opens, carried, low = (
        opens & ~(surplus & is_whole & is_free),
        jnp.where(closed, 0, carried),
        jnp.where(closed, 0, low),
    )
    before, amounts = jnp.where(strata.is_first, 0, jnp.roll(carried, 1)), probabilities + corrections
    needed, available = jnp.where(opens, 1 - amounts, amounts), jnp.where(opens, 1 - before, before)
    inverse = jnp.where(available > 0, 1 / jnp.where(available > 0, available, 1), 0)
    swap = jnp.where((carried == 0) & is_free, (~opens).astype(inverse.dtype), jnp.minimum(needed * inverse, 1))
    # A tiny probability that opens would be lost in 1 - swap.
    stay = jnp.where(opens & is_free & (swap > 0.5), jnp.maximum(amounts - before, 0) * inverse, 1 - swap)
    return Exchanges(opens, swap, stay, before, carried, low)


@compiled()
def _factor(design: Design) -> Array:
    """V with K = V Vᵀ."""
    opens, swap, stay, *_ = design.exchanges()
    sine, cosine = (jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0) for x in (swap, stay))

    def rotate(carried: Array, item: tuple[Array, ...]) -> tuple[Array, Array]:
        carried = jnp.where(item[3], 0, carried)
        fresh = (jnp.arange(design.max_size) == item[0]).astype(design.dtype)
        return item[2] * carried + item[1] * fresh, item[1] * carried - item[2] * fresh

    columns = jnp.where(opens, jnp.cumsum(opens) - 1, -1)
    rows = loops.scan(
        rotate, jnp.zeros(design.max_size, design.dtype), (columns, sine, cosine, design.strata.is_first)
    )[1]
    return jnp.zeros_like(rows).at[design.order].set(rows)

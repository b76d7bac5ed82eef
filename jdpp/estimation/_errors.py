"""The error of a total, from the sampled rows alone.

With u = values / π and w_ij = π_i π_j - π_ij, the variance is ½ Σ w_ij (u_i - u_j)² + Σ c_i u_i², where c_i is an
item's covariance with the size.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jdpp._base import tolerances, tuning
from jdpp._base.batching import apply_in_chunks
from jdpp._base.dispatch import dispatch
from jdpp._base.tracing import compiled, nan_unless
from jdpp._matrices.matrix import take_rows
from jdpp._operations.moments import inclusion_probabilities, pair_inclusion_probabilities, pairs_among
from jdpp._processes import Design, Process
from jdpp._subset import Subset, SubsetLike
from jdpp.estimation._totals import expanded, possible, sampled_rows

# A pair that occurs less often than this share of independent items' would dominate an unbiased estimate of a variance.
RARE_PAIR = 0.05
# Beyond this many items, the pairs of a process of low rank are not all examined.
PAIRED_ITEMS = 2048
# The distances along a design's curve at which values are compared, in units of the sum of π (1 - π). Items repel
# over less than one. They are a little off the integers, where equal probabilities would leave rounding to decide.
LAGS = (-2.03, -1.03, 1.03, 2.03)


def standard_error(dpp: Process, subset: SubsetLike, values: ArrayLike) -> Float[Array, "..."]:
    """The standard error of `total`, estimated from the sampled rows alone.

    A process that hardly ever draws neighbours together allows no unbiased estimate of its variance. This one compares
    each sampled item with sampled items near it (after Grafström and Schelin). It errs on the high side, and the more
    so the smoother the values are. In a `design` those items come from the same stratum. A stratum with one sampled
    item borrows them from the strata before and after it, in the order of the sorted labels. Items of probability 1
    add no error, and do not count. The result is never below the rounding error of the total.

    For other processes, the square of the result is unbiased if every pair has at least a twentieth of the probability
    that independence would give it. At low rank that holds up to 2,048 items.

    Args:
        dpp: the process that the subset was drawn from.
        subset: as for `total`.
        values: as for `total`.

    Returns:
        An array of the shape of the total. That ± 1.96 errors is a 95% interval in large samples.

    Raises:
        ValueError: as for `total`.

    Cost:
        O(n) for a `design`, O(n r²) at rank r, and otherwise that of `pair_inclusion_probabilities`.

    >>> import jdpp
    >>> round(float(jdpp.estimation.standard_error(jdpp.estimation.design([0.5] * 4), [0, 3], [1.0, 4.0])), 3)
    4.243
    """
    return dispatch(_standard_error, dpp, *sampled_rows(dpp, subset, values), checks=possible)


@compiled()
def _standard_error(dpp: Process, subset: Subset, rows: Array) -> Array:
    slots, terms = expanded(dpp, subset, rows)
    items = slots.indices.reshape(math.prod(subset.shape), -1)
    terms = terms.reshape(*items.shape, terms.shape[-1])
    # Their squares could leave the range. An item that is always drawn adds nothing, however large it is.
    is_random = take_rows(inclusion_probabilities(dpp), items)[:, :, None] < 1
    units = lax.stop_gradient(jnp.max(jnp.abs(terms), axis=1, where=is_random, initial=0))
    scaled = jnp.where(is_random, terms, 0) / jnp.where(units > 0, units, 1)[:, None]
    if isinstance(dpp, Design):
        variances = jax.vmap(functools.partial(_along_curve, dpp))(items, scaled)
    else:
        variances = _by_pairs(dpp, items, scaled)
    # No total is better than its rounding, which is all that is left of values with a huge offset.
    variances = jnp.maximum(variances, (tolerances.epsilon(scaled.dtype) * jnp.sum(jnp.abs(scaled), axis=1)) ** 2)
    errors = units * jnp.where(variances > 0, jnp.sqrt(jnp.where(variances > 0, variances, 1)), 0)
    shape = subset.shape + rows.shape[len(subset.shape) + 1 :]
    return nan_unless(~jnp.isnan(jnp.sum(terms, axis=1) + variances), errors).reshape(shape)


def _along_curve(design: Design, items: Array, terms: Array) -> Array:
    """Each sampled item takes up the length 1 - π. At high probabilities its partners are thus many items away."""
    n, chances = design.n, design.probabilities[design.order].astype(terms.dtype)
    # An item that is always drawn is no one's neighbour.
    places = (
        jnp.where(chances < 1, jnp.arange(n), n)[jnp.argsort(design.order)].at[items].get(mode="fill", fill_value=n)
    )
    places, terms, slots = jnp.sort(places), terms[jnp.argsort(places)], jnp.arange(len(items))[None]
    own, is_used = chances.at[places].get(mode="fill", fill_value=1), places < n
    lengths, owners = 1 - own, jnp.where(is_used, take_rows(design.strata.firsts, places), n)
    first, last = jnp.searchsorted(owners, owners), jnp.searchsorted(owners, owners, side="right") - 1

    def is_peer(partners: Array) -> Array:
        return (partners >= first[None]) & (partners <= last[None])

    def compared(partners: Array, counts: Array, otherwise: Array) -> Array:
        """The rarer item of a pair accounts for more of their difference."""
        others = take_rows(own, partners)
        shares = jnp.where(counts, others / (own[None] + others), 0) / jnp.maximum(counts.sum(0, own.dtype), 1)[None]
        squares = jnp.sum(shares[:, :, None] * (take_rows(terms, partners) - terms[None]) ** 2, axis=0)
        return jnp.where(counts.any(0)[:, None], squares, otherwise)

    adjacent = slots + jnp.array([[-1], [1]])
    is_there = (adjacent >= 0) & (adjacent < jnp.sum(is_used))
    near = compared(adjacent, jnp.where((last > first)[None], is_peer(adjacent), is_there), terms**2)
    ends, lags = jnp.cumsum(lax.stop_gradient(lengths)), jnp.array(LAGS, own.dtype)[:, None]
    shifts = lags * jnp.minimum((ends[last] - (ends - lengths)[first]) / 3, 1)[None]
    found, fewest = jnp.searchsorted(ends, (ends - lengths / 2)[None] + shifts), slots + lags.astype(slots.dtype)
    partners = jnp.where(lags > 0, jnp.maximum(found, fewest), jnp.minimum(found, fewest))
    # The adjacent items vary more where rare ones stand beside likely ones, and the far ones where values are smooth.
    local = jnp.maximum(*(_padded_sum(lengths, x) for x in (near, compared(partners, is_peer(partners), near))))

    # Where a stratum's sum is no integer, one item near its end comes or goes. The sample shows which has happened.
    lack = take_rows(design.exchanges().carried[design.strata.lasts], places).astype(terms.dtype)
    expected = take_rows(design.strata.total(jnp.where(chances < 1, chances, 0)), places)
    miss = jnp.where(last - first + 1 > expected, lack, 1 - lack) * (lack > 0)
    of_size = jnp.maximum(miss**2, lack * (1 - lack) / jnp.where(expected > 0, jnp.minimum(expected, 1), 1))
    return local + jnp.where((slots[0] == last) & is_used, of_size, 0) @ terms**2


def _padded_sum(weights: Array, squares: Array) -> Array:
    """Where a few items make up the sum, most samples miss one more like them. So the largest counts again."""
    parts = weights[:, None] * squares
    total = jnp.sum(parts, axis=0)
    return total + jnp.max(parts, axis=0) - total / jnp.maximum(jnp.sum(weights > 0, dtype=total.dtype), 1)


def _by_pairs(dpp: Process, items: Array, terms: Array) -> Array:
    n, chances = dpp.n, inclusion_probabilities(dpp)

    def ratios(pairs: Array, chances: Array) -> Array:
        """Of the probability of each pair to what independence would give it."""
        is_pair = ~jnp.eye(len(pairs), dtype=bool) & jnp.outer(chances > 0, chances > 0)
        return jnp.where(is_pair, pairs / jnp.where(is_pair, jnp.outer(chances, chances), 1), 1)

    is_examined = n <= PAIRED_ITEMS or not (dpp.traits.is_factored or dpp.traits.is_ridged)
    are_common = is_examined and jnp.min(ratios(pair_inclusion_probabilities(dpp), chances)) >= RARE_PAIR

    def of_one(items: Array, pairs: Array, covariances: Array, terms: Array) -> Array:
        own = jnp.where(items < n, take_rows(chances, items), 0).astype(terms.dtype)
        of_size = jnp.where(own > 0, covariances / jnp.where(own > 0, own, 1), 0).astype(terms.dtype)
        weights = 1 / jnp.maximum(ratios(pairs.astype(terms.dtype), own), RARE_PAIR) - 1
        squares = (terms[:, None] - terms[None, :]) ** 2 / 2
        # The pairs that were seen stand in for all of an item's repulsion. If there is none, the term 0 does.
        shares, repulsion = jnp.maximum(weights, 0), jnp.where(own > 0, jnp.maximum(1 - own - of_size, 0), 0)
        seen = jnp.sum(shares, axis=1, keepdims=True)
        local = jnp.where(seen > 0, jnp.einsum("ij,ijc->ic", shares / jnp.where(seen > 0, seen, 1), squares), terms**2)
        return (
            jnp.where(are_common, jnp.tensordot(weights, squares), _padded_sum(repulsion, local)) + of_size @ terms**2
        )

    def of_chunk(chunk: tuple[Array, Array]) -> Array:
        pairs, covariances = pairs_among(dpp, chunk[0])
        return jax.vmap(of_one)(chunk[0], pairs, take_rows(covariances, chunk[0]), chunk[1])

    return apply_in_chunks(of_chunk, (items, terms), max(4 * tuning.ENTRIES_AT_ONCE // items.shape[1] ** 2, 1))

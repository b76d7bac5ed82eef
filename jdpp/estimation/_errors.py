"""The error of a total, from the sampled rows alone.

With u = values / π and w_ij = π_i π_j - π_ij, the variance is ½ Σ w_ij (u_i - u_j)² + Σ c_i u_i², where c_i is an
item's covariance with the size.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jdpp._base.dispatch import dispatch
from jdpp._base.indexing import argmax
from jdpp._base.tracing import compiled, nan_unless
from jdpp._matrices.matrix import take_rows
from jdpp._operations.moments import pair_inclusion_probabilities
from jdpp._processes import Design, Process, require_process
from jdpp._subset import Subset, SubsetLike
from jdpp.estimation._totals import expanded, possible, sampled_rows

# A pair that occurs less often than this share of independent items' would dominate an unbiased estimate of a variance.
RARE_PAIR = 0.05


def standard_error(dpp: Process, subset: SubsetLike, values: ArrayLike) -> Float[Array, "..."]:
    """The standard error of `total`, estimated from the sampled rows alone.

    A process that hardly ever draws neighbours together allows no unbiased estimate of its variance. This one compares
    each sampled item with its sampled neighbours (Grafström and Schelin), and errs on the high side. In a `design` they
    are the next along its curve, in the same stratum if there are any. Where every pair has at least a twentieth of the
    probability that independence would give it, the square of the result is unbiased.

    Args:
        dpp: the process that the subset was drawn from.
        subset: as for `total`.
        values: as for `total`.

    Returns:
        An array of the shape of the total. That ± 1.96 errors is a 95% interval in large samples.

    Raises:
        ValueError: as for `total`.

    Cost:
        O(n) for a `design`, and otherwise that of `pair_inclusion_probabilities`.

    >>> import jdpp
    >>> float(jdpp.estimation.standard_error(jdpp.estimation.design([0.5] * 4), [0, 3], [1.0, 4.0]).round(3))
    4.243
    """
    return dispatch(_standard_error, dpp, *sampled_rows(require_process(dpp).n, subset, values), checks=possible)


@compiled()
def _standard_error(dpp: Process, subset: Subset, rows: Array) -> Array:
    slots, terms = expanded(dpp, subset, rows)
    of_one = (
        functools.partial(_along_curve, dpp)
        if isinstance(dpp, Design)
        else functools.partial(_by_pairs, pair_inclusion_probabilities(dpp))
    )
    count = math.prod(subset.shape)
    variances = jax.vmap(of_one)(slots.indices.reshape(count, -1), terms.reshape(count, *terms.shape[-2:]))
    errors = jnp.where(variances > 0, jnp.sqrt(jnp.where(variances > 0, variances, 1)), 0).reshape(*subset.shape, -1)
    return nan_unless(~jnp.isnan(jnp.sum(terms, axis=-2)), errors).reshape(
        subset.shape + rows.shape[len(subset.shape) + 1 :]
    )


def _along_curve(design: Design, items: Array, terms: Array) -> Array:
    n, strata, chances = design.n, design.strata, design.probabilities[design.order]
    # An item that is always drawn adds nothing, and is no one's neighbour.
    places = (
        jnp.where(chances < 1, jnp.arange(n), n)[jnp.argsort(design.order)].at[items].get(mode="fill", fill_value=n)
    )
    places, terms = jnp.sort(places), terms[jnp.argsort(places)]
    others = jnp.stack([jnp.pad(places[:-1], (1, 0), constant_values=n), jnp.roll(places, -1)]).at[1, -1].set(n)
    is_peer = (others < n) & (take_rows(strata.firsts, others) == take_rows(strata.firsts, places)[None])
    counted = jnp.where(jnp.any(is_peer, axis=0, keepdims=True), is_peer, others < n)[:, :, None]
    squares = jnp.stack([(terms - jnp.roll(terms, shift, axis=0)) ** 2 / 2 for shift in (1, -1)])
    local = jnp.where(
        jnp.any(counted, axis=0),
        jnp.sum(squares, 0, where=counted) / jnp.maximum(counted.sum(0, dtype=terms.dtype), 1),
        terms**2,
    )
    lack, sizes = design.exchanges().carried[strata.lasts], strata.total(jnp.where(chances < 1, chances, 0))
    weights = (
        x.at[places].get(mode="fill", fill_value=0).astype(terms.dtype)
        for x in (1 - chances, lack * (1 - lack) / jnp.where(sizes > 0, sizes, 1))
    )
    return next(weights) @ local + next(weights) @ terms**2


def _by_pairs(pairs: Array, items: Array, terms: Array) -> Array:
    pairs, chances, n = pairs.astype(terms.dtype), jnp.diagonal(pairs).astype(terms.dtype), len(pairs)
    is_pair, products = ~jnp.eye(n, dtype=bool) & jnp.outer(chances > 0, chances > 0), jnp.outer(chances, chances)
    ratios = jnp.where(is_pair, pairs / jnp.where(is_pair, products, 1), 1)
    masses, used = jnp.where(items < n, take_rows((1 - ratios) @ chances, items), 0), items < n
    own = jnp.where(jnp.outer(used, used), jnp.take(take_rows(ratios, items), items, axis=1, mode="clip"), 1)
    squares = (terms[:, None] - terms[None, :]) ** 2 / 2
    unbiased = jnp.tensordot(1 / jnp.maximum(own, RARE_PAIR) - 1, squares)
    # The nearest neighbour is the one that an item repels most. The spare slot, with the term 0, stands for none.
    nearest = jnp.where(jnp.min(own, axis=1) < 1, jax.vmap(argmax)(-own), len(items) - 1)
    local = jnp.maximum(masses, 0) @ squares[jnp.arange(len(items)), nearest]
    of_size = jnp.where(used, 1 - take_rows(chances, items) - masses, 0) @ terms**2
    return jnp.where(jnp.min(ratios) >= RARE_PAIR, unbiased, local) + of_size

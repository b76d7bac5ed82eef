"""The block chain, which redraws the whole subset in each step: O(size³) a step, whatever n is.

After Anari, Liu and Vuong, Optimal sublinear sampling of spanning trees and determinantal point processes via
average-case entropic independence. A step joins the subset with a few times as many independent items, drawn by their
leverage scores. Given only that multiset, the subset follows the process of the reweighted kernel on it, so an exact
draw from this is a Gibbs step.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base import loops, tuning, widening
from jdpp._base.batching import map_in_chunks
from jdpp._base.errors import LimitError, Status, first_failure, status_of
from jdpp._base.tracing import compiled
from jdpp._processes import Process
from jdpp._sketching.categorical import CategoricalTable
from jdpp._sketching.pair import DefinitePair, with_pair
from jdpp._sketching.pilot import settled_leverage
from jdpp._sketching.subsample import Subsampler, count_bound
from jdpp._subset import Subset, from_items, resized

# A block holds this many new items for each one of the subset, and this many in all at most.
BLOCK_ITEMS_PER_ITEM = 4
LONGEST_BLOCK = 8192


def prepare_blocks(dpp: Process) -> tuple[Subsampler, Subset]:
    """For a concrete process: what draws the blocks, and a subset of positive probability to start from."""
    size = dpp.traits.fixed_size

    def slots_for(mean: float) -> int:
        total = (1 + BLOCK_ITEMS_PER_ITEM) * max(mean, 1)
        slots = count_bound(total) if size is None else 8 * math.ceil(total / 8)
        if slots > LONGEST_BLOCK:
            raise LimitError(
                f"Subsets of about {mean:,.0f} items need blocks of {slots:,}, and the block chain stops at "
                f"{LONGEST_BLOCK:,}. Use method='swap', or ask for fewer items."
            )
        return slots

    def of(pair: DefinitePair) -> tuple[Subsampler, Subset]:
        leverage = settled_leverage(pair, size, affordable=slots_for)
        (table, total), model = CategoricalTable.of(leverage.scores), leverage.model
        mean = max(total, model.mean, 1) if size is None else size
        rate = BLOCK_ITEMS_PER_ITEM * mean if size is None else slots_for(mean)
        subsampler = Subsampler.of(leverage, table, rate, rate, slots_for(mean))
        items = list(dict.fromkeys([*np.asarray(pair.anchors).tolist(), *model.sketch.landmarks.tolist()]))
        return subsampler, Subset.from_lists(items[: model.required if size is None else size], dpp.n)

    slots_for(size or 0)
    return with_pair(dpp, of)


class Blocks(NamedTuple):
    subsets: Subset
    # For each chain, the share of its items that a step after the burn-in replaces.
    acceptance: Array
    status: Array  # the worst


@compiled("num_samples", "chains", "max_size")
def run_blocks(
    subsampler: Subsampler,
    key: Array,
    first: Subset,
    burn_in: int,
    thinning: int,
    num_samples: int,
    chains: int | None,
    max_size: int,
) -> Blocks:
    """`num_samples` subsets of each chain."""
    n, width = first.n, max(subsampler.width, 1)

    def step(subsampler: Subsampler, key: Array, state: tuple[Subset, Array]) -> tuple[Subset, Array]:
        subset, totals = state
        subsample = subsampler.draw(jax.random.fold_in(key, 0), subset.indices)[0]
        factored = subsampler.factored(subsample)
        eigenpairs = factored.eigenpairs()
        items, count = subsampler.choose(jax.random.fold_in(key, 1), subsample, eigenpairs)
        drawn = jnp.sum(items < n, dtype=jnp.int32)
        status = first_failure(
            jnp.where(subset.status != Status.OK, subset.status, status_of(eigenpairs.is_definite)),
            (factored.log_normalizer == -jnp.inf, Status.INVALID_SUBSET),
            (count > min(width, max_size), Status.OVERFLOW),
            (drawn != (count if subsampler.size is None else subsampler.size), Status.IMPRECISE),
        )
        new = jnp.sum((items < n) & jnp.all(items[:, None] != subset.indices[None, :], axis=1), dtype=jnp.int32)
        return resized(from_items(items, n, status), width), totals + jnp.stack([new, drawn])

    def chain(subsampler: Subsampler, key: Array) -> tuple[Subset, Array]:
        def keep_one(subset: Subset, index: Array) -> tuple[Subset, tuple[Subset, Array]]:
            def advance(number: Array, state: tuple[Subset, Array]) -> tuple[Subset, Array]:
                return step(subsampler, jax.random.fold_in(jax.random.fold_in(key, index), number), state)

            steps = jnp.where(index == 0, burn_in, thinning).astype(jnp.int32)
            subset, totals = loops.fori_loop(jnp.int32(0), steps, advance, (subset, jnp.zeros(2, jnp.int32)))
            return subset, (subset, totals)

        # The burn-in is a first, discarded sample, so that the step is compiled once.
        subsets, totals = loops.scan(keep_one, resized(first, width), jnp.arange(num_samples + 1, dtype=jnp.int32))[1]
        return resized(subsets[1:], max_size), jnp.sum(totals[1:], axis=0, dtype=jnp.int32)

    def all_chains(subsampler: Subsampler, key: Array) -> tuple[Subset, Array]:
        one, chunk_size = functools.partial(chain, subsampler), max(tuning.ENTRIES_IN_CACHE // subsampler.slots**2, 1)
        return one(key) if chains is None else map_in_chunks(one, jax.random.split(key, chains), chunk_size)

    subsets, totals = widening.in_precision_of(subsampler, all_chains, key)
    return Blocks(subsets, totals[..., 0] / jnp.maximum(totals[..., 1], 1), jnp.max(subsets.status))

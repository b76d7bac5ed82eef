"""Completing a basket, and the two usual measures of how well a model predicts baskets."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jdpp._base import loops, tolerances
from jdpp._base.arguments import as_count, as_key
from jdpp._base.batching import any_in_batch
from jdpp._base.dispatch import dispatch
from jdpp._base.errors import Status
from jdpp._base.tracing import compiled, is_concrete, nan_unless, unguarded
from jdpp._matrices.matrix import mask_of
from jdpp._numerics import linalg
from jdpp._operations.batching import map_over_indices
from jdpp._operations.conversions import to_extended, to_l_ensemble
from jdpp._operations.likelihood import log_prob
from jdpp._processes import LEnsemble, Process, require_process
from jdpp._subset import Subset, SubsetLike, as_subset, from_items


def next_item_scores(dpp: Process, basket: SubsetLike) -> Float[Array, "*batch n"]:
    """For each item i, the probability that it is the one missing from `basket`: P(X = basket ∪ {i}), normalised.

    Items of the basket score 0, and so do all items if none can complete it. A `FixedSize` is scored as the process
    inside it, so that a basket can grow from any size.

    Args:
        dpp: any process.
        basket: a `Subset`, a boolean mask or indices, with any leading batch axes.

    Returns:
        n scores for each basket, which sum to 1 unless all are 0.

    Raises:
        ValueError: if an index repeats or is out of range.
        InvalidKernelError: if the process is not valid.

    Cost:
        For an L-ensemble this is the diagonal of a Schur complement: O(n k²) for k items, or O(n k r) at rank r. Other
        processes take one small determinant an item.

    >>> import jdpp
    >>> dpp = jdpp.LEnsemble([[1.0, 0.5, 0.0], [0.5, 0.5, 0.0], [0.0, 0.0, 0.75]])
    >>> jdpp.learning.next_item_scores(dpp, [0]).round(6).tolist()
    [0.0, 0.25, 0.75]
    """
    return dispatch(_next_item_scores, _likelihood_form(dpp), as_subset(basket, dpp.n, "basket"))


def _likelihood_form(dpp: Process) -> Process:
    """The same law in a form where the weight of a subset costs only the cube of its own size."""
    varying = require_process(dpp).varying
    if not varying.traits.entries_per_weight:
        return varying
    return to_extended(varying) if varying.hermitian else to_l_ensemble(varying)


@compiled()
def _next_item_scores(dpp: Process, baskets: Subset) -> Array:
    scores = map_over_indices(lambda items: _scores(dpp, items), _entries(dpp, baskets.max_size), baskets.indices)
    return nan_unless(dpp.is_valid(affordably=True), jnp.where(baskets.status[..., None] == Status.OK, scores, jnp.nan))


def _entries(dpp: Process, width: int) -> int:
    return 4 * dpp.n * (width + 1) ** (1 if isinstance(dpp, LEnsemble) else 2)


def _scores(dpp: Process, items: Array) -> Array:
    open_items = ~mask_of(items, dpp.n) & (jnp.sum(items < dpp.n) < dpp.traits.rank_bound)
    if isinstance(dpp, LEnsemble):
        weights, singular = _by_elimination(dpp, items)
        if not dpp.hermitian:
            # Only with a skew part can an impossible basket have a possible completion.
            needed = singular & jnp.any(open_items)
            slow = loops.cond(any_in_batch(needed), lambda: _one_by_one(dpp, items, open_items), lambda: weights)
            weights = jnp.where(needed, slow, weights)
    else:
        weights = _one_by_one(dpp, items, open_items)
    weights = jnp.where(open_items, weights, 0)
    total = jnp.sum(weights)
    return weights / jnp.where(total == 0, 1, total)


def _by_elimination(dpp: LEnsemble, items: Array) -> tuple[Array, Array]:
    """det L_{A ∪ i} / det L_A for all i, and whether det L_A is zero, which makes them all zero."""
    L, everything = dpp.matrix, jnp.arange(dpp.n)
    minor = lax.stop_gradient(L.minor(items))
    keep = (items < dpp.n) & ~minor.is_zero
    block = linalg.pad_with_identity(L.block(items, items), keep)
    solved = linalg.solve(block, jnp.where(keep[:, None], L.block(items, everything), 0))
    terms = L.block(everything, items).T * solved
    gains = jnp.real(L.diagonal() - jnp.sum(terms, axis=0))
    # What rounding of the block's entries does to a gain, to first order.
    roots = jnp.sqrt(jnp.abs(jnp.diagonal(block)))
    size = jnp.sum(jnp.abs(terms), axis=0) + jnp.sum(linalg.abs_squared(roots[:, None] * solved), axis=0)
    summands = jax.tree.map(jnp.abs, L) if L.is_factored else L
    noise = tolerances.rounding(L.dtype, len(items)) * (size + jnp.abs(summands.diagonal()))
    # A Hermitian kernel is validated whole. In any other, a gain far below zero proves that there is no process.
    invalid = (not dpp.hermitian) & (gains < -1e3 * noise)
    gains = jnp.where(invalid, jnp.nan, jnp.where(gains <= noise, 0, gains))
    return jnp.where(minor.is_zero, 0, gains), minor.is_zero


def _one_by_one(dpp: Process, items: Array, open_items: Array) -> Array:
    candidates = jnp.where(open_items, jnp.arange(dpp.n, dtype=items.dtype), dpp.n)
    completed = jnp.concatenate([jnp.broadcast_to(items, (dpp.n, len(items))), candidates[:, None]], axis=1)
    completed = jnp.sort(completed, axis=1)[:, : dpp.traits.rank_bound]
    logs = jnp.where(open_items, map_over_indices(dpp.log_weight, 4 * completed.shape[1] ** 2, completed), -jnp.inf)
    largest = lax.stop_gradient(jnp.max(logs))
    return jnp.exp(logs - jnp.where(largest == -jnp.inf, 0, largest))


def mean_percentile_rank(dpp: Process, baskets: SubsetLike) -> Float[Array, ""]:
    """How well `next_item_scores` finds an item left out of its basket: 100 at best, about 50 by chance.

    The percentile of a left-out item is the share of the items outside the rest of its basket that score no higher,
    itself included; other items that tie with it count half. Percentiles are averaged within each basket of two or
    more items, then over those baskets.

    Args:
        dpp: any process.
        baskets: the held-out subsets, as a `Subset`, boolean masks or lists of indices.

    Returns:
        A scalar from 0 to 100.

    Raises:
        ValueError: if no basket has two or more items.
        InvalidKernelError: if the process is not valid.

    Cost:
        That of `next_item_scores`, for each item of each basket.

    >>> import jax.numpy as jnp, jdpp
    >>> dpp = jdpp.LEnsemble(jnp.diag(jnp.array([3.0, 2.0, 1.0])))
    >>> float(jdpp.learning.mean_percentile_rank(dpp, [[0, 1], [0, 2]]))
    87.5
    """
    scorer, flat = _likelihood_form(dpp), _flattened(baskets, dpp.n)
    counted = np.ones(flat.indices.shape, bool)
    if is_concrete(flat):
        # Concrete baskets spare the queries that padding would make.
        counted = (np.asarray(flat.indices) < flat.n) & (np.asarray(flat.size)[:, None] >= 2)
    if flat.max_size < 2 or not counted.any():
        raise ValueError("No basket has two or more items, so there is no item to leave out and predict.")
    return dispatch(_mean_percentile_rank, scorer, flat, *np.nonzero(counted))


@compiled()
def _mean_percentile_rank(dpp: Process, baskets: Subset, rows: Array | np.ndarray, slots: Array | np.ndarray) -> Array:
    dpp, others = lax.stop_gradient(dpp), jnp.arange(baskets.max_size - 1)[None, :]
    rests = baskets.indices[rows[:, None], others + (others >= slots[:, None])]

    def percentile(rest: Array, missing: Array) -> Array:
        scores, outside = _scores(dpp, rest), ~mask_of(rest, dpp.n)
        own = jnp.take(scores, missing[0], mode="clip")
        # Twice the rank, in which the item's tie with itself counts whole.
        doubled = 2 * jnp.sum(outside & (scores < own)) + jnp.sum(outside & (scores == own)) + 1
        return 50 * doubled.astype(own.dtype) / jnp.sum(outside).astype(own.dtype) + 0 * jnp.sum(scores)

    missing, sizes = baskets.indices[rows, slots], baskets.size[rows]
    percentiles = map_over_indices(percentile, _entries(dpp, baskets.max_size), rests, missing[:, None])
    weights = jnp.where((missing < dpp.n) & (sizes >= 2), 1 / sizes.astype(percentiles.dtype), 0)
    valid = dpp.is_valid(affordably=True) & jnp.all(baskets.status == Status.OK)
    return nan_unless(valid, jnp.sum(weights * percentiles) / jnp.sum(weights))


@unguarded()
def auc(key: Array, dpp: Process, baskets: SubsetLike, *, repeats: int = 1) -> Float[Array, ""]:
    """How well `log_prob` tells the baskets from random ones: 1 at best, 0.5 by chance.

    Each basket gets `repeats` decoys, drawn uniformly among the subsets of its size. The result is the area under
    the ROC curve: the share of all pairs of a basket and a decoy in which the basket is more probable, with ties
    counting half.

    Args:
        key: a JAX key.
        dpp: any process.
        baskets: the held-out subsets, as a `Subset`, boolean masks or lists of indices.
        repeats: the number of random subsets for each basket.

    Returns:
        A scalar from 0 to 1.

    Raises:
        ValueError: if an index repeats or is out of range.
        InvalidKernelError: if the process is not valid.

    Cost:
        That of `jdpp.log_prob` on all these subsets.

    >>> import jax, jax.numpy as jnp, jdpp
    >>> dpp = jdpp.LEnsemble(jnp.diag(jnp.array([3.0, 2.0, 1.0])))
    >>> round(float(jdpp.learning.auc(jax.random.key(0), dpp, [[0]], repeats=2000)), 1)
    0.8
    """
    flat = _flattened(baskets, require_process(dpp).n)
    both = _with_decoys(as_key(key), flat, as_count(repeats, "repeats", 1))
    return _area(log_prob(dpp, both))


@compiled("repeats")
def _with_decoys(key: Array, baskets: Subset, repeats: int) -> Subset:
    """Shape (1 + repeats, count): the baskets, then uniform subsets of the same sizes by Floyd's algorithm."""
    n, shape = baskets.n, (repeats, *baskets.shape)
    sizes = jnp.broadcast_to(baskets.size, shape)

    def add(slot: Array, items: Array) -> Array:
        top = n - sizes + slot.astype(jnp.int32)
        pick = jax.random.randint(jax.random.fold_in(key, slot), shape, 0, top + 1, jnp.int32)
        pick = jnp.where(jnp.any(items == pick[..., None], axis=-1), top, pick)
        return items.at[..., slot].set(jnp.where(slot < sizes, pick, n))

    decoys = jnp.full((*shape, baskets.max_size), n, jnp.int32)
    if baskets.max_size:
        decoys = loops.fori_loop(0, baskets.max_size, add, decoys)
    return from_items(jnp.concatenate([baskets.indices[None], decoys]), n, baskets.status[None])


@compiled()
def _area(log_probabilities: Array) -> Array:
    real, decoys = log_probabilities[0], jnp.sort(log_probabilities[1:].ravel())
    doubled = jnp.searchsorted(decoys, real, side="left") + jnp.searchsorted(decoys, real, side="right")
    area = jnp.mean(doubled.astype(real.dtype)) / (2 * len(decoys))
    return nan_unless(~jnp.any(jnp.isnan(log_probabilities)), area)


def _flattened(baskets: SubsetLike, n: int) -> Subset:
    baskets = getattr(baskets, "subsets", baskets)
    subset = as_subset(baskets, n, "baskets", tight=True)
    if not subset.size.size or (isinstance(baskets, list | tuple) and not baskets):
        raise ValueError("baskets is empty. Pass at least one basket.")
    # As NumPy arrays, concrete values stay concrete inside jit.
    subset = jax.device_get(subset) if is_concrete(subset) else subset
    return jax.tree.map(lambda leaf: leaf.reshape(subset.size.size, *leaf.shape[len(subset.shape) :]), subset)

"""The estimator of Horvitz and Thompson."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jdpp._base import tolerances
from jdpp._base.arguments import as_real, unboxed
from jdpp._base.checks import Check
from jdpp._base.dispatch import dispatch
from jdpp._base.errors import Status
from jdpp._base.labels import labels_of, require_aligned
from jdpp._base.tracing import compiled, eagerly_if_concrete, is_concrete, unguarded
from jdpp._matrices.matrix import take_rows
from jdpp._operations.moments import inclusion_probabilities
from jdpp._processes import Design, Process, require_process
from jdpp._subset import Subset, SubsetLike, as_subset, resized


def weights(dpp: Process, subset: SubsetLike) -> Float[Array, "*batch max_size"]:
    """1 / P(i in X) for each entry of `subset.indices`, and 0 on padding.

    They line up with `subset.indices` and `subset.take(array)`, so a weighted sum over the sample is an unbiased
    estimate of the sum over all items. The cost is that of `inclusion_probabilities`, once for the batch.

    Args:
        dpp: the process that the subset was drawn from.
        subset: a `Subset`, or a rectangular array of indices, whose order is kept. A mask or ragged lists get the
            slots of the `Subset` that they make.

    Returns:
        An array of the shape of the indices. Under a trace it is NaN for a draw that failed.

    Raises:
        ValueError: if the subset holds an item that the process never draws.

    Example:
        >>> import jdpp
        >>> dpp = jdpp.Marginal([[0.5, 0.0], [0.0, 0.25]])
        >>> jdpp.estimation.weights(dpp, jdpp.Subset.from_lists([[0, 1], [1]], 2)).tolist()
        [[2.0, 4.0], [4.0, 0.0]]
    """
    return dispatch(_weights, require_process(dpp), _slots(subset, dpp.n), checks=possible)


def total(dpp: Process, subset: SubsetLike, values: ArrayLike) -> Float[Array, "..."]:
    """Σ values[i] / P(i in X) over each subset: the unbiased estimate of `values.sum(0)`.

    Items that the process never draws are left out of the sum that is estimated. The cost is that of
    `inclusion_probabilities`, once for the batch.

    Args:
        dpp: the process that the subset was drawn from.
        subset: a `Subset`, a mask or indices, with any batch axes.
        values: one row for each sampled item, in the order of `subset` and after its batch axes. Lists of
            different lengths go with lists of indices like them. An array of n rows holds the values of all items, of
            which only the sampled ones are read.

    Returns:
        An array of shape (*batch, ...). Under a trace it is NaN for a draw that failed.

    Raises:
        ValueError: if the subset holds an item that the process never draws, or one whose value is not finite.

    Example:
        >>> import jdpp
        >>> float(jdpp.estimation.total(jdpp.Marginal([[0.5, 0.0], [0.0, 0.25]]), [1], [7.0, 3.0]))
        12.0
    """
    return dispatch(_total, dpp, *sampled_rows(dpp, subset, values), checks=possible)


@unguarded()
def sampled_rows(dpp: Process, subset: SubsetLike, values: ArrayLike) -> tuple[Subset, Array]:
    """The subset, and the values in its slots."""
    n, array = require_process(dpp).n, as_real(_padded(values, 0) if _is_ragged(subset) else values, "values")
    with eagerly_if_concrete(subset, array):
        if array.shape[:1] == (n,) and not _is_ragged(values):
            require_aligned(dpp=None, values=values)
            slots = as_subset(subset, n)
            _warn_of_absent_items(dpp, slots)
            return slots, _taken(slots, array)
        slots = _slots(subset, n)
        if _is_ragged(subset):
            slots = slots._replace(indices=jnp.asarray(_padded(subset, n), jnp.int32))
        batch, largest = (
            array.shape[: len(slots.shape)],
            int(np.max(slots.size, initial=0)) if is_concrete(slots) else None,
        )
        if batch != slots.shape or array.shape[len(batch) :][:1] not in [(largest,), (slots.max_size,)]:
            raise ValueError(
                f"values must have one row for each of the {n} items, or for each of the "
                f"{slots.max_size if largest is None else largest} sampled ones, not shape {array.shape}."
            )
        if _is_ragged(values) and list(map(len, values)) != np.asarray(slots.size).tolist():  # type: ignore[arg-type]
            raise ValueError(f"Each list of values must be as long as its subset, and those have {slots.size} items.")
        _require_in_order(subset, slots, values)
        _warn_of_absent_items(dpp, slots)
        return resized(slots, array.shape[len(batch)]), array


def _is_ragged(lists: Any) -> bool:
    """Whether these are sequences of different lengths, whose order says where their values are."""
    is_nested = isinstance(lists, list | tuple) and all(isinstance(x, list | tuple) or np.ndim(x) for x in lists)
    return is_nested and is_concrete(lists) and len(set(map(len, lists))) > 1


def _padded(lists: Any, fill: int) -> Any:
    if not _is_ragged(lists):
        return lists
    longest = np.asarray(max(lists, key=len))
    return np.array([[*np.asarray(rows), *np.full_like(longest[len(rows) :], fill)] for rows in lists])


def _require_in_order(subset: SubsetLike, slots: Subset, values: ArrayLike) -> None:
    if labels_of(subset) is not None and len(labels_of(subset)) == slots.max_size:
        require_aligned(subset=subset, values=values)
    elif (labels := labels_of(values)) is not None and is_concrete(slots) and not slots.shape:
        items = np.asarray(slots.indices)[: len(labels)].tolist()
        if labels.tolist() != items and set(labels.tolist()) == set(items):
            raise ValueError(
                "The labels of values are the sampled items, but in another order than the subset. To go by them, "
                "pass values.loc[list(subset)]. To go by position, pass values.to_numpy()."
            )


def _warn_of_absent_items(dpp: Process, slots: Subset) -> None:
    """No error, since the total of a domain is such a call too."""
    if not isinstance(dpp, Design) or not is_concrete(dpp, slots) or dpp.traits.is_stacked:
        return
    sums = np.bincount(np.asarray(dpp.strata.firsts), np.asarray(dpp.probabilities)[np.asarray(dpp.order)])
    fewest, sizes = np.floor(sums + tolerances.rounding(dpp.dtype) * sums / 4).sum(), np.asarray(slots.size)
    if len(short := sizes[(np.asarray(slots.status) == Status.OK) & (sizes < fewest)]):
        warnings.warn(
            f"The subset has {short[0]} items, but the design draws at least {fewest:.0f}. The others count as zero. "
            "If they were drawn but not measured, estimate their values or correct the weights.",
            stacklevel=5,
        )


@compiled()
def _taken(subset: Subset, values: Array) -> Array:
    return subset.take(values)


def as_values(values: ArrayLike, n: int) -> Array:
    """Real numbers with one row for each item."""
    array = as_real(values, "values")
    if array.shape[:1] != (n,):
        raise ValueError(f"values must have one row for each of the {n} items, not shape {array.shape}.")
    return array


def in_one_type(first: Array, second: Array) -> tuple[Array, Array]:
    """Both in the wider of their types."""
    dtype = np.promote_types(first.dtype, second.dtype)
    return first.astype(dtype), second.astype(dtype)


@unguarded()
def _slots(subset: SubsetLike, n: int) -> Subset:
    """The checked subset, with its indices where the caller has them."""
    subset = unboxed(subset)
    checked = as_subset(subset, n, tight=True)
    if isinstance(subset, Subset):
        return resized(checked, subset.max_size)
    try:
        given = subset if isinstance(subset, jax.Array) else np.asarray(subset)
    except (TypeError, ValueError):
        return checked
    is_indices = given.dtype.kind in "iu" and given.shape == checked.indices.shape
    return checked._replace(indices=jnp.asarray(given, jnp.int32)) if is_indices else checked


def possible(dpp: Process, subset: Subset, rows: Array | None = None) -> Iterator[Check]:
    items = np.asarray(subset.indices)[np.asarray(subset.indices) < dpp.n]
    never = items[np.asarray(inclusion_probabilities(dpp))[items] <= 0]
    yield Check(
        not never.size,
        lambda: f"Item {never[0]} has inclusion probability 0. Pass the process that the subset was drawn from.",
        ValueError,
    )
    if rows is not None:
        seen = np.asarray(rows)[np.asarray(subset.indices) < dpp.n]
        bad = np.flatnonzero(~np.isfinite(seen).all(axis=tuple(range(1, seen.ndim))))
        yield Check(
            not bad.size,
            lambda: f"The value of item {items[bad[0]]} is {seen[bad[0]]}. The values of sampled items must be finite.",
            ValueError,
        )


@compiled()
def _weights(dpp: Process, subset: Subset) -> Array:
    probabilities, used = inclusion_probabilities(dpp), subset.indices < dpp.n
    chances = jnp.where(used, take_rows(probabilities, subset.indices), 1)
    valid = (subset.status == Status.OK)[..., None] & (chances > 0) & ~jnp.any(jnp.isnan(probabilities))
    return jnp.where(used, 1 / chances, 0) * jnp.where(valid, jnp.ones_like(chances), jnp.nan)


def expanded(dpp: Process, subset: Subset, rows: Array) -> tuple[Subset, Array]:
    """Each row over its inclusion probability, as (*batch, slots, columns). A spare slot is NaN after a failure."""
    batch = len(subset.shape)
    rows = rows.reshape(*rows.shape[: batch + 1], math.prod(rows.shape[batch + 1 :]))
    rows, subset = jnp.pad(rows, [(0, 0)] * batch + [(0, 1), (0, 0)]), resized(subset, subset.max_size + 1)
    factors, rows = in_one_type(_weights(dpp, subset), jnp.where((subset.indices < dpp.n)[..., None], rows, 0))
    return subset, factors[..., None] * jnp.where(jnp.isinf(rows), jnp.nan, rows)


@compiled()
def _total(dpp: Process, subset: Subset, rows: Array) -> Array:
    return jnp.sum(expanded(dpp, subset, rows)[1], axis=-2).reshape(subset.shape + rows.shape[len(subset.shape) + 1 :])

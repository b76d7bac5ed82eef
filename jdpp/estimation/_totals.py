"""The estimator of Horvitz and Thompson."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jdpp._base.arguments import as_real, unboxed
from jdpp._base.calls import call
from jdpp._base.checks import Check
from jdpp._base.errors import Status
from jdpp._base.tracing import compiled
from jdpp._matrices.matrix import take_rows
from jdpp._operations.moments import inclusion_probabilities
from jdpp._processes import Process, require_process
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
    return call(_weights, require_process(dpp), _slots(subset, dpp.n), checks=_possible)


def total(dpp: Process, subset: SubsetLike, values: ArrayLike) -> Float[Array, "..."]:
    """Σ values[i] / P(i in X) over each subset: the unbiased estimate of `values.sum(0)`.

    Items that the process never draws are left out of the sum that is estimated. The cost is that of
    `inclusion_probabilities`, once for the batch.

    Args:
        dpp: the process that the subset was drawn from.
        subset: a `Subset`, a mask or indices, with any batch axes.
        values: (n, ...). Only the rows in the subset are read, so the others may be NaN.

    Returns:
        An array of shape (*batch, ...). Under a trace it is NaN for a draw that failed.

    Raises:
        ValueError: if the subset holds an item that the process never draws, or one whose value is not finite.

    Example:
        >>> import jdpp
        >>> float(jdpp.estimation.total(jdpp.Marginal([[0.5, 0.0], [0.0, 0.25]]), [1], [7.0, 3.0]))
        12.0
    """
    n = require_process(dpp).n
    return call(_total, dpp, as_subset(subset, n), as_values(values, n), checks=_possible)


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


def _possible(dpp: Process, subset: Subset, values: Array | None = None) -> Iterator[Check]:
    items = np.asarray(subset.indices)[np.asarray(subset.indices) < dpp.n]
    never = items[np.asarray(inclusion_probabilities(dpp))[items] <= 0]
    yield Check(
        not never.size,
        lambda: f"Item {never[0]} has inclusion probability 0. Pass the process that the subset was drawn from.",
        ValueError,
    )
    if values is not None:
        bad = items[~np.isfinite(np.asarray(values).reshape(dpp.n, -1)[items]).all(axis=1)]
        yield Check(
            not bad.size,
            lambda: f"values[{bad[0]}] is {values[bad[0]]}. The values of sampled items must be finite.",
            ValueError,
        )


@compiled()
def _weights(dpp: Process, subset: Subset) -> Array:
    probabilities, used = inclusion_probabilities(dpp), subset.indices < dpp.n
    chances = jnp.where(used, take_rows(probabilities, subset.indices), 1)
    valid = (subset.status == Status.OK)[..., None] & (chances > 0) & ~jnp.any(jnp.isnan(probabilities))
    return jnp.where(used, 1 / chances, 0) * jnp.where(valid, jnp.ones_like(chances), jnp.nan)


@compiled()
def _total(dpp: Process, subset: Subset, values: Array) -> Array:
    # A spare slot carries the NaN of a failure, even where every subset is empty.
    subset = resized(subset, max(subset.max_size, 1))
    factors, rows = in_one_type(_weights(dpp, subset), subset.take(values))
    batch = tuple(range(len(subset.shape)))
    return lax.dot_general(factors, rows, (((len(batch),), (len(batch),)), (batch, batch)))

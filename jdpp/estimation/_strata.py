"""From the labels of strata to their numbers."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base.arguments import is_masked
from jdpp._base.labels import is_missing
from jdpp._base.tracing import compiled


def as_strata(strata: Any, n: int) -> tuple[Any, list[Any] | None]:
    """Each item's place among the sorted labels, and those labels unless they are traced. Then NaN makes a place -1."""
    if isinstance(strata, Mapping):
        raise ValueError("strata must have a label for each item, not a mapping. Pass [strata[i] for i in range(n)].")
    is_array = isinstance(strata, jax.Array | np.ndarray)
    table = strata if is_array else np.asarray(strata, dtype=object)
    if table.shape[:1] != (n,) or table.ndim > 2 or not table.size:
        raise ValueError(
            f"strata must have a label or a row of them for each of the {n} items, not shape {table.shape}."
        )
    if isinstance(table, jax.core.Tracer):
        return _places(table.reshape(n, -1)), None
    columns = (table if is_masked(table) else np.asarray(table)).reshape(n, -1).T
    codes = np.stack([_codes(column.tolist()) for column in columns], axis=1)
    places = np.zeros(n, int)
    for column in codes.T:
        _, firsts, places = np.unique(places * n + column, return_index=True, return_inverse=True)
    return places.astype(np.int32), [tuple(row) if len(row) > 1 else row[0] for row in columns.T[firsts]]


def _codes(labels: list[Any]) -> np.ndarray:
    distinct = set(labels)
    if any(map(is_missing, distinct)):
        item = list(map(is_missing, labels)).index(True)
        raise ValueError(f"strata has no label for item {item}. Give it a stratum, or one of its own.")
    ordered = sorted(distinct, key=lambda label: (isinstance(label, str), label))
    return np.array(list(map({label: code for code, label in enumerate(ordered)}.get, labels)))


@compiled()
def _places(table: Array) -> Array:
    order = jnp.lexsort(table.T[::-1])
    is_new = jnp.pad(jnp.any(table[order][1:] != table[order][:-1], axis=1), (1, 0))
    places = jnp.zeros(len(table), jnp.int32).at[order].set(jnp.cumsum(is_new, dtype=jnp.int32))
    return jnp.where(jnp.all(table == table, axis=1), places, -1)

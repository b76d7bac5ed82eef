"""From the labels of strata to their numbers."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base.arguments import is_masked
from jdpp._base.labels import is_missing
from jdpp._base.tracing import compiled, is_concrete


def named_parts(strata: Any, n: int) -> dict[str, Any]:
    """The columns of a list of them, or else the whole, by the names that an error gives them."""
    is_columns = isinstance(strata, list | tuple) and 0 < len(strata) != n and all(np.shape(x) == (n,) for x in strata)
    return {f"strata[{place}]": part for place, part in enumerate(strata)} if is_columns else {"strata": strata}


def as_strata(strata: Any, n: int) -> tuple[Any, list[Any] | None]:
    """Each item's place among the sorted labels, and those labels unless they are traced. Then NaN makes a place -1."""
    if isinstance(strata, Mapping):
        raise ValueError("strata must have a label for each item, not a mapping. Pass [strata[i] for i in range(n)].")
    columns = [column for part in named_parts(strata, n).values() for column in _columns(part, n)]
    codes = [_codes(labels.tolist(), dtype) if is_concrete(labels) else labels for labels, dtype in columns]
    if not is_concrete(codes):
        return _places(codes), None
    places = np.zeros(n, int)
    for column in codes:
        _, firsts, places = np.unique(places * n + column, return_index=True, return_inverse=True)
    rows = zip(*(labels[firsts] for labels, _ in columns), strict=True)
    return places.astype(np.int32), [row if len(row) > 1 else row[0] for row in rows]


def _columns(strata: Any, n: int) -> list[tuple[Any, Any]]:
    """Each with the type that it came in."""
    table = strata if isinstance(strata, jax.Array | np.ndarray) else np.asarray(strata, dtype=object)
    if table.shape[:1] != (n,) or table.ndim > 2 or not table.size:
        raise ValueError(
            f"strata must have a label or a row of them for each of the {n} items, not shape {table.shape}."
        )
    columns = (np.asarray(table) if is_concrete(table) and not is_masked(table) else table).reshape(n, -1).T
    dtypes = strata.dtypes if hasattr(strata, "columns") else [getattr(strata, "dtype", None)] * len(columns)
    return list(zip(columns, dtypes, strict=True))


def _codes(labels: list[Any], dtype: Any) -> np.ndarray:
    distinct = set(labels)
    if any(map(is_missing, distinct)):
        item = list(map(is_missing, labels)).index(True)
        raise ValueError(f"strata has no label for item {item}. Give it a stratum, or one of its own.")
    # A categorical of pandas, or an enum of polars, sorts in the order of its categories.
    if hasattr(getattr(dtype, "categories", None), "to_list"):
        ordered = [label for label in dtype.categories.to_list() if label in distinct]
    else:
        ordered = sorted(distinct, key=lambda label: (isinstance(label, str), label))
    return np.array(list(map({label: code for code, label in enumerate(ordered)}.get, labels)))


@compiled()
def _places(columns: list[Any]) -> Array:
    order = jnp.lexsort(columns[::-1])
    is_new = jnp.pad(jnp.array([column[order][1:] != column[order][:-1] for column in columns]).any(0), (1, 0))
    places = jnp.zeros(len(order), jnp.int32).at[order].set(jnp.cumsum(is_new, dtype=jnp.int32))
    return jnp.where(jnp.array([column == column for column in columns]).all(0), places, -1)

"""The arguments of `select`, checked and padded. Known values are handled by NumPy, where nothing compiles."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdpp._base.arguments import unboxed
from jdpp._base.buckets import host_copy
from jdpp._base.errors import InvalidKernelError
from jdpp._base.tracing import is_known


def as_array(value: Any, name: str) -> Any:
    """Real numbers as a NumPy array in their own type, unless JAX holds them."""
    if isinstance(value, np.ndarray | jax.Array):
        array = value
    else:
        value = unboxed(value)
        try:
            array = np.asarray(value) if is_known(value) else jnp.asarray(value)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from error
    if array.dtype.kind not in "fiub" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(f"{name} must hold real numbers, not {array.dtype} values.")
    return array


def as_number(value: Any, name: str, largest: float) -> Any:
    """One number; if it is known, a finite Python float from 0 to `largest`."""
    if type(value) is not float:
        value = as_array(value, name)
        if value.ndim:
            raise ValueError(f"{name} must be one number, not an array of shape {value.shape}.")
        if isinstance(value, jax.core.Tracer):
            return value
    if not 0 <= (number := float(value)) <= largest or number == np.inf:
        raise ValueError(f"{name} must be finite and lie in [0, {largest:g}], not {number:g}.")
    return number


def per_item(value: Any, name: str, n: int) -> Any:
    array = as_array(value, name)
    if array.shape != (n,):
        raise ValueError(f"{name} must have one entry for each of the {n} rows of features, not shape {array.shape}.")
    return array if isinstance(array, jax.core.Tracer) else np.asarray(array)


def as_allowed(allowed: Any, n: int) -> Any:
    if allowed is None:
        return np.ones(n, bool)
    mask = per_item(allowed, "allowed", n)
    if n and mask.dtype != bool:
        raise TypeError(f"allowed must hold booleans, not {mask.dtype} values. For a 0/1 mask use .astype(bool).")
    return mask if n else np.ones(0, bool)


def as_included(include: Any, allowed: Any, size: int) -> Any:
    """The indices in their order. Traced ones are checked with the merits."""
    if type(include) is tuple and not include:
        return np.zeros(0, np.int32)
    items = as_array(sorted(include) if isinstance(include, set | frozenset) else include, "include")
    items, n = items if isinstance(items, jax.core.Tracer) else np.asarray(items), len(allowed)
    if items.ndim > 1 or (items.size and items.dtype.kind not in "iu"):
        raise TypeError(f"include must be a list of indices, not {items.dtype} values of shape {items.shape}.")
    if len(items := items.reshape(-1)) > size:
        raise ValueError(f"include has {len(items)} items, more than size={size}, which counts them. Raise size.")
    if isinstance(items, np.ndarray):
        if len(outside := items[(items < 0) | (items >= n)]):
            raise ValueError(f"include has the index {outside[0]}, but indices run from 0 to {n - 1}.")
        items = items.astype(np.int32)
        if len(repeated := np.flatnonzero(np.bincount(items) > 1)):
            raise ValueError(f"include has the index {repeated[0]} twice. List each once.")
        if isinstance(allowed, np.ndarray) and len(barred := items[~allowed[items]]):
            raise ValueError(f"include has the index {barred[0]}, which allowed rules out. Allow it or leave it out.")
    return items


def padded(array: Any, n: int, dtype: np.dtype, fill: Any) -> Any:
    """`array` with n rows, in one copy that a CPU device can then read in place."""
    if len(array) == n and not isinstance(array, np.ndarray):
        return array if array.dtype == dtype else array.astype(dtype)
    if not isinstance(array, np.ndarray):
        return jnp.concatenate([array.astype(dtype), jnp.full((n - len(array), *array.shape[1:]), fill, dtype)])
    return host_copy(array, dtype, (n,), fill)


def with_scales(features: np.ndarray, allowed: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Finite rows in `dtype` with the directions of the allowed ones, and their inverse lengths; 0 for a zero row."""
    with np.errstate(over="ignore", invalid="ignore"):
        rows = np.ascontiguousarray(features, dtype)
        squares, limits = np.vecdot(rows, rows), np.finfo(dtype)
    if limits.tiny / limits.eps < squares.min() and squares.max() <= limits.max:
        return rows, squares**-0.5
    require_finite(features, allowed)
    odd = np.flatnonzero(~((limits.tiny / limits.eps < squares) & (squares <= limits.max)))
    mended = np.where(allowed[odd, None], features[odd], 0).astype(np.float64)
    largest = np.max(np.abs(mended), axis=1, keepdims=True, initial=0)
    mended /= np.where(largest > 0, largest, 1)
    squares[odd] = np.where(largest[:, 0] > 0, np.vecdot(mended, mended), np.inf)
    if rows[odd].any() or largest.any():
        rows = rows.copy()
        rows[odd] = mended
    return rows, squares**-0.5


def require_finite(values: np.ndarray, allowed: np.ndarray, name: str = "features") -> None:
    rows = values.reshape(len(values), -1)
    if (wrong := allowed & ~np.isfinite(rows).all(axis=1)).any():
        row = np.argmax(wrong)
        value = rows[row][~np.isfinite(rows[row])][0]
        raise InvalidKernelError(
            f"{name} has {'NaN' if np.isnan(value) else value} in row {row}. Every entry must be finite: mend that "
            "row, or rule it out with allowed=."
        )

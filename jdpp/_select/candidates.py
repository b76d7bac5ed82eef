"""The arguments of `select`, checked and padded. Concrete values are handled by NumPy, where nothing compiles."""

import math
import statistics
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdpp._base import tolerances
from jdpp._base.arguments import is_masked, is_sparse, unboxed
from jdpp._base.buckets import host_copy
from jdpp._base.errors import InvalidKernelError
from jdpp._base.pytree import Pytree, static
from jdpp._base.tracing import is_concrete
from jdpp._matrices import Dense, Gram, Matrix
from jdpp._matrices.wrapping import half_type, wrap

# The base in which an item's number is a point.
DIGIT = 4096


def as_array(value: Any, name: str) -> Any:
    """Real numbers as a NumPy array in their own type, unless JAX holds them. An entry or a row of None is NaN."""
    array = unboxed(value)
    if not isinstance(array, np.ndarray | jax.Array):
        try:
            array = np.asarray(array) if is_concrete(array) else jnp.asarray(array)
        except (TypeError, ValueError):
            array = _stacked(list(array), name)
    if array.dtype == object and array.ndim:
        array = _stacked(array.tolist(), name)
    if array.dtype.kind not in "fiub" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(f"{name} must hold real numbers, not {array.dtype} values.")
    return array


def _stacked(rows: list[Any], name: str) -> np.ndarray:
    arrays = []
    for number, row in enumerate(rows):
        try:
            arrays.append(np.asarray(unboxed(row), float))
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must hold real numbers, and row {number} does not: {error}") from error
    present = {number: row for number, row in enumerate(arrays) if row.ndim or not np.isnan(row)}
    shape = statistics.mode([row.shape for row in present.values()] or [()])
    if odd := [number for number, row in present.items() if row.shape != shape]:
        raise TypeError(f"{name} must be rectangular, but row {odd[0]} has shape {arrays[odd[0]].shape}, not {shape}.")
    return np.stack([np.broadcast_to(row, shape) for row in arrays])


def as_rows(features: Any, name: str, *, on_a_line: bool) -> Any:
    """One row an item. A sparse matrix stays sparse, and a masked array shows what lies under its mask."""
    features = unboxed(features) if is_sparse(features) and not all(features.shape) else features
    rows = features.tocsr() if is_sparse(features) else as_array(_under_mask(features), name)
    if rows.ndim != 2 and not (rows.ndim == 1 and (on_a_line or not rows.size)):
        raise ValueError(f"{name} must have shape (n, dimension), not {rows.shape}. For a batch use jax.vmap.")
    if rows.dtype.kind == "c":
        raise TypeError(f"{name} must hold real numbers, not {rows.dtype} values.")
    return rows


class Lookup(Pytree):
    """The kernel of given similarities. Its points are the digits of item numbers, which float32 holds exactly."""

    matrix: Matrix
    # The ε of entries that came in half precision.
    unit: float = static(default=0.0)

    def __call__(self, x: jax.Array, y: jax.Array) -> jax.Array:
        row, column = (digits[:1].astype(jnp.int32) * DIGIT + digits[1:].astype(jnp.int32) for digits in (x, y))
        return self.matrix.block(row, column)[0, 0]


def with_kernel(features: Any, kernel: Any) -> tuple[Any, Any]:
    """Rows and a kernel on them, also for similarities that the user has computed."""
    if isinstance(kernel, str) and kernel != "precomputed":
        raise ValueError(f'kernel must be a function of two rows or "precomputed", not {kernel!r}.')
    if not isinstance(features, Matrix) and not isinstance(kernel, str):
        return features, kernel
    if callable(kernel):
        raise ValueError("features is already a matrix of similarities. Leave kernel out.")
    if isinstance(features, Gram) and features.weights is None:
        return features.given_values("points"), features.kernel
    matrix, kind = wrap(features, "features"), half_type(features)
    unit = tolerances.epsilon(kind) if kind else 0.0
    return np.stack(np.divmod(np.arange(matrix.n), DIGIT), axis=1).astype(np.float32), Lookup(matrix, unit)


def default_ridge(kernel: Any) -> float:
    """Relative to the diagonal. Past their rank, given similarities are indefinite by a few units of their rounding."""
    return max(tolerances.DEFAULT_RIDGE, 8 * kernel.unit if isinstance(kernel, Lookup) else 0.0)


def added_ridges(kernel: Any, size: int) -> Iterator[float]:
    """For each try of a search: none, and then what given similarities need if they were rounded to a few decimals."""
    yield 0.0
    if not (isinstance(kernel, Lookup) and isinstance(kernel.matrix, Dense) and is_concrete(kernel)):
        return
    array = np.asarray(kernel.matrix.array)
    own, entries = (x[np.isfinite(x) & (x > 0)].astype(float) for x in (np.diagonal(array), np.abs(array[:64])))
    for decimals in range(2, 6) if len(own) else ():
        unit = 10.0 ** (round(math.log10(np.median(own))) - decimals)
        counts = np.round(entries / unit)
        uses_last_digit = len(np.unique(counts[counts % 10 > 0])) >= tolerances.ROUNDED_ENTRIES
        if uses_last_digit and np.all(np.abs(entries / unit - counts) < 0.05):
            # Independent errors of up to unit / 2 move an eigenvalue of the picks' block by about 0.6 of this.
            yield unit * math.sqrt(size)


def require_traceable(kernel: Any, rows: Any) -> None:
    """Name the two common reasons for which a kernel cannot run on these rows."""
    if not callable(kernel) or isinstance(kernel, type | Pytree):
        return
    try:
        jax.eval_shape(
            lambda x: kernel(x, x), jax.ShapeDtypeStruct(rows.shape[1:], np.float32 if rows.dtype != bool else bool)
        )
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            'kernel must be written with jax.numpy. Or compute S yourself, with kernel="precomputed".'
        ) from error
    except TypeError as error:
        if rows.dtype.kind in "iu":
            raise TypeError(
                f"Integer rows reach kernel as floats, so convert them with .astype there: {error}"
            ) from error


def _under_mask(value: Any) -> Any:
    return value.data if is_masked(value) else value


def as_number(value: Any, name: str, largest: float) -> Any:
    """One number; if it is concrete, a finite Python float from 0 to `largest`."""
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
    array = as_array(_under_mask(value), name)
    if array.shape != (n,):
        raise ValueError(f"{name} must have one entry for each of the {n} rows of features, not shape {array.shape}.")
    return array if isinstance(array, jax.core.Tracer) else np.asarray(array)


def as_allowed(allowed: Any, n: int, *others: Any) -> Any:
    """A row with a masked entry, here or in the `others`, is not allowed."""
    mask = np.ones(n, bool) if allowed is None else per_item(allowed, "allowed", n)
    if n and mask.dtype != bool:
        raise TypeError(f"allowed must hold booleans, not {mask.dtype} values. For a 0/1 mask use .astype(bool).")
    for given in filter(is_masked, (allowed, *others) if n else ()):
        mask = mask & ~np.ma.getmaskarray(given).reshape(n, -1).any(axis=1)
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
            raise ValueError(
                f"include has the index {barred[0]}, which allowed rules out, or a mask. Allow it or leave it out."
            )
    return items


def padded(array: Any, n: int, dtype: np.dtype, fill: Any) -> Any:
    """`array` with n rows, in one copy that a CPU device can then read in place."""
    if len(array) == n and not isinstance(array, np.ndarray):
        return array if array.dtype == dtype else array.astype(dtype)
    if not isinstance(array, np.ndarray):
        return jnp.concatenate([array.astype(dtype), jnp.full((n - len(array), *array.shape[1:]), fill, dtype)])
    with np.errstate(over="ignore"):
        return host_copy(array, dtype, (n,), fill)


def with_scales(features: np.ndarray, allowed: np.ndarray, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Finite rows in `dtype` with the directions of the allowed ones, and their inverse lengths; 0 for a zero row."""
    if is_sparse(features):
        return _sparse_with_scales(features, allowed, dtype)
    with np.errstate(over="ignore", invalid="ignore"):
        rows = np.ascontiguousarray(features, dtype)
        squares, limits = np.vecdot(rows, rows), tolerances.limits(dtype)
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


def _sparse_with_scales(features: Any, allowed: np.ndarray, dtype: np.dtype) -> tuple[Any, np.ndarray]:
    rows = features.astype(float)
    rows.sum_duplicates()
    require_finite(rows, allowed)
    counts, largest = np.diff(rows.indptr), abs(rows).max(axis=1).toarray().ravel()
    rows.data[~np.repeat(allowed, counts)] = 0
    rows.data /= np.repeat(np.where(allowed & (largest > 0), largest, 1), counts)
    rows.eliminate_zeros()
    squares = rows.power(2) @ np.ones(rows.shape[1])
    return rows.astype(dtype, copy=False), (np.where(squares > 0, squares, np.inf) ** -0.5).astype(dtype)


def require_finite(values: Any, allowed: np.ndarray, name: str = "features") -> None:
    # Of a sparse row, the sum shows a NaN or an infinity.
    rows = (values @ np.full(values.shape[1], 2.0**-64) if is_sparse(values) else values).reshape(len(allowed), -1)
    if (wrong := allowed & ~np.isfinite(rows).all(axis=1)).any():
        row = np.argmax(wrong)
        value = rows[row][~np.isfinite(rows[row])][0]
        remedy = "leave it out" if name == "targets" else "rule it out with allowed="
        raise InvalidKernelError(
            f"{name} has {'NaN' if np.isnan(value) else value} in row {row}. Every entry must be present and finite: "
            f"mend that row, or {remedy}."
        )

"""Conversion and checks of the plain arguments that public functions share."""

import functools
import math
import operator
import os
from collections.abc import Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jdpp._base.buckets import host_copy
from jdpp._base.limit import require_dense_fits
from jdpp._base.pytree import Pytree
from jdpp._base.rounding import NARROWER, WIDER, Float64Copy, needs_more_range
from jdpp._base.tracing import eagerly_if_concrete, is_concrete, off_mesh, unguarded

PathLike: TypeAlias = str | os.PathLike[str]

_SPARSE_REMEDY = (
    "A sparse matrix stays sparse only in jdpp.graphs, and in jdpp.select outside jit without kernel, key or window. "
    "Reduce its dimension, as by a truncated SVD"
)


def is_sparse(value: Any) -> bool:
    """Whether this is one of SciPy's sparse matrices or arrays."""
    return hasattr(value, "toarray")


def is_masked(value: Any) -> bool:
    return isinstance(value, np.ndarray) and hasattr(value, "mask")


def unboxed(value: Any) -> Any:
    """A table, sparse matrix or foreign tensor as a NumPy array, and anything else as it is. What is missing is NaN."""
    if (type(value) is np.ndarray and value.dtype != object) or isinstance(value, jax.Array | np.generic | Pytree):
        return value
    if isinstance(value, list | tuple):
        has_boxes = any(is_masked(entry) or hasattr(entry, "detach") for entry in value)
        return [unboxed(entry) for entry in value] if has_boxes else value
    # A parameter of Flax.
    if hasattr(type(value), "__jax_array__"):
        return value.__jax_array__()
    if is_sparse(value):
        require_dense_fits(value.shape[0], math.prod(value.shape[1:]), jnp.result_type(float), _SPARSE_REMEDY)
        return value.toarray()
    if is_masked(value):
        return np.where(value.mask, np.nan, value.data) if value.mask.any() else value.data
    # A tensor of PyTorch, whose short floats NumPy does not know.
    if hasattr(value, "detach"):
        return (value.float() if value.is_floating_point() and value.element_size() < 4 else value).numpy(force=True)
    if not hasattr(value, "__array__"):
        return value
    array = np.asarray(value)
    if array.dtype != object:
        return array
    # Nullable or mixed columns: the entries decide the type.
    entries = value.to_numpy(dtype=object, na_value=np.nan) if hasattr(value, "isna") else array
    is_nested = any(isinstance(entry, Iterable) and not isinstance(entry, str) for entry in entries.flat)
    return unboxed(entries.tolist()) if is_nested else np.array(entries.tolist())


def as_inexact(value: Any, name: str) -> Array:
    """`value` as a real or complex array of 32 bits or more. Integers and booleans become JAX's default float."""
    if isinstance(value, jax.Array) and (value.dtype in WIDER or value.dtype in NARROWER):
        return value
    return off_mesh(rounded(as_numbers(value, name))[0])


@unguarded()
def as_numbers(value: Any, name: str) -> Any:
    """`as_inexact` before JAX rounds anything: what came from the host, integers too, is a NumPy array."""
    if isinstance(value, str | bytes) or value is None:
        raise TypeError(f"{name} must be an array of numbers, not {type(value).__name__}.")
    given = unboxed(value)
    is_jax = type(given) in (float, complex) or (isinstance(given, jax.Array) and given.dtype.kind not in "iu")
    try:
        with eagerly_if_concrete(given), np.errstate(over="ignore"):
            array: Any = jnp.asarray(given) if is_jax or not is_concrete(given) else np.asarray(given)
            if array.dtype.kind in "biu":
                return array.astype(jnp.result_type(float) if array.dtype == bool else float)
            if not jnp.issubdtype(array.dtype, jnp.inexact):
                raise TypeError(f"it holds {array.dtype} values")
            # In the machine's byte order too.
            kind, size = ("c", 8) if array.dtype.kind == "c" else ("f", 4)
            dtype = np.dtype(f"{kind}{size if array.dtype.itemsize <= size else 2 * size}")
            return array if array.dtype == dtype else array.astype(dtype)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a rectangular array of numbers, and this {type(value).__name__} is not: {error}"
        ) from error


@unguarded()
def rounded(numbers: Any, dtype: DTypeLike | None = None, keep: bool = False) -> tuple[Array, Float64Copy | None]:
    """A result of `as_numbers` as a JAX array of our own, which stays concrete inside `jit` if it was.

    With `keep`, also a copy of float64 numbers that had to be rounded.
    """
    dtype = jax.dtypes.canonicalize_dtype(numbers.dtype) if dtype is None else np.dtype(dtype)
    signals = []
    with eagerly_if_concrete(numbers):
        if isinstance(numbers, jax.Array):
            return numbers if numbers.dtype == dtype else numbers.astype(dtype), None
        # What overflows is found, and named, by the checks of the function that uses it.
        with np.errstate(all="call", call=lambda kind, _: signals.append(kind)):
            # `jnp.asarray` would compile a conversion for each new shape, or share the memory.
            array = jax.device_put(host_copy(numbers, dtype))
    if not (keep and dtype in WIDER and numbers.dtype in NARROWER):
        return array, None
    return array, Float64Copy(
        numbers.astype(np.promote_types(dtype, np.float64)), bool(signals) and needs_more_range(numbers)
    )


def without_wrapping(value: Any, name: str) -> Any:
    """An array in a type that JAX takes as it is, or an error for an integer that it would wrap round."""
    given = unboxed(value)
    if isinstance(given, jax.Array) or not is_concrete(given):
        return jnp.asarray(given)
    host = np.asarray(given)
    if host.dtype.kind not in "iu":
        return (
            as_numbers(host, name)
            if host.dtype.kind in "fc" and (host.itemsize > 2 or not host.dtype.isnative)
            else host
        )
    cast = host.astype(jax.dtypes.canonicalize_dtype(host.dtype.newbyteorder("=")))
    if len(lost := host[cast != host]):
        raise ValueError(
            f"{name} holds {lost[0]}, which JAX's {cast.dtype} cannot. Convert it with .astype(float), keep it in "
            "NumPy, or call jax.config.update('jax_enable_x64', True)."
        )
    return cast


def as_count(value: Any, name: str, minimum: int = 0) -> int:
    """`value` as a Python integer, which can set a shape."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} sets a shape, so it cannot be traced. Mark it static (static_argnames).")
    if isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, not {value!r}.") from None
    if count < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {count}.")
    return count


def as_shape(shape: Any) -> tuple[int, ...]:
    """A batch shape from an integer or a sequence of integers."""
    return tuple(as_count(size, "shape") for size in (shape if isinstance(shape, tuple | list) else [shape]))


def as_key(key: Any, name: str = "The first argument") -> Array:
    """One key of the default kind, from any kind, the older `jax.random.PRNGKey` included."""
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.ndim:
        key = jax.random.wrap_key_data(jnp.asarray(key))
    elif dtype is None or not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(f"{name} must be a key such as jax.random.key(0), not {type(key).__name__}.")
    if key.shape:
        raise ValueError(f"Expected one key, not a batch of shape {key.shape}. Use shape= or jax.vmap.")
    return key if jax.random.key_impl(key) == "threefry2x32" else _as_threefry(key)


@jax.jit
def _as_threefry(key: Array) -> Array:
    """With `rbg` the bits depend on the batch and the platform, and `unsafe_rbg` folds in i, j as it does j, i."""
    return functools.reduce(jax.random.fold_in, jax.random.key_data(key), jax.random.key(0, impl="threefry2x32"))


def as_real(value: Any, name: str, *shapes: tuple[int, ...]) -> Array:
    """A real array, of one of `shapes` if any are given."""
    array = as_inexact(value, name)
    if shapes and (array.shape not in shapes or jnp.iscomplexobj(array)):
        allowed = " or ".join("one real number" if not shape else f"{shape[0]} real numbers" for shape in shapes)
        raise ValueError(f"{name} must be {allowed}, not {jax.typeof(array)}.")
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, not {array.dtype}.")
    return array


def as_points(value: Any, dim: int | None = None, name: str = "points") -> Array:
    """Points (..., dim), or without `dim` one cloud (n, d). On a line the last axis may be left out."""
    if dim is None:
        cloud = as_inexact(value, name)
        if cloud.ndim not in (1, 2) or not cloud.size or jnp.iscomplexobj(cloud):
            raise ValueError(
                f"{name} must be real with shape (n, d) or (n,), and not empty, not {jax.typeof(cloud)}. Map over a "
                "stack of point clouds with jax.vmap."
            )
        return cloud.reshape(len(cloud), -1)
    points = as_real(value, name)
    if points.shape[-1:] == (dim,):
        return points
    if dim == 1:
        with jax.ensure_compile_time_eval():
            return points[..., None]
    raise ValueError(f"{name} must have shape (..., {dim}), one row for each point, not {points.shape}.")

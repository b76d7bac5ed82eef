"""Float64 inside a float32 call whose values are known, and what such a call can know about its input's rounding."""

import contextlib
import functools
import weakref
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base import attempt, tolerances
from jdpp._base.errors import InvalidKernelError
from jdpp._base.pytree import Pytree
from jdpp._base.tracing import is_known, is_staging

P = ParamSpec("P")
T = TypeVar("T")

_WIDER = {np.dtype(np.float32): np.dtype(np.float64), np.dtype(np.complex64): np.dtype(np.complex128)}
_NARROWER = {wide: narrow for narrow, wide in _WIDER.items()}

# By the id of a float32 array, the float64 values that it was rounded from, for as long as it lives.
_originals: dict[int, Any] = {}


def remember(array: Array, original: Any) -> Array:
    """`array`, after noting the wider values that it was rounded from. They are not copied."""
    if array.dtype in _WIDER and is_known(array):
        _originals[id(array)] = original
        weakref.finalize(array, _originals.pop, id(array), None)
    return array


def has_original(array: Any) -> bool:
    return id(array) in _originals


def original(array: Array) -> np.ndarray | None:
    """The float64 values behind `array`, unless there are none or their owner has changed them since."""
    if not has_original(array):
        return None
    values = np.asarray(_originals[id(array)])
    with np.errstate(over="ignore"):
        unchanged = np.array_equal(values.astype(array.dtype), np.asarray(array), equal_nan=True)
    return values.astype(_WIDER[array.dtype], copy=False) if unchanged else None


def rounding_unit(array: Array) -> float:
    """ε of the coarsest type that the entries of a float32 array went through, or 0 if they are float64's."""
    source = original(array)
    values = np.asarray(array) if source is None else source
    for coarse in (jnp.bfloat16, np.float16, np.float32):
        if _was_rounded_to(np.real(values), coarse):
            return tolerances.epsilon(coarse)
    return tolerances.epsilon(array.dtype) if source is None else 0.0


def _was_rounded_to(values: np.ndarray, dtype: Any) -> bool:
    """All entries fit the type, and enough use its last bit that they cannot be round numbers typed by hand."""
    with np.errstate(over="ignore"):
        if not all(np.array_equal(part.astype(dtype), part) for part in (values.ravel()[:64], values)):
            return False
    bits = values.astype(dtype).view(f"u{np.dtype(dtype).itemsize}")
    odd = values[(bits % 2 == 1) & (values != np.round(values))]
    return len(np.unique(odd[:4096])) >= tolerances.ROUNDED_ENTRIES


def can_widen(arguments: Any) -> bool:
    """Whether the process among these known arguments, or else their first array, is float32 beside a float64 unit."""
    parts = jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, Pytree))
    typed = [part for part in parts if jnp.issubdtype(getattr(part, "dtype", int), jnp.inexact)]
    dtype = jax.dtypes.canonicalize_dtype(typed[0].dtype if typed else float)
    arrays = [leaf for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array)]
    return dtype in _WIDER and not any(device.platform == "tpu" for leaf in arrays for device in leaf.devices())


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """The setting in which to call `widened`, and to compute with its result."""
    with jax.enable_x64(True), attempt.changed(widened=True):
        yield


def allowing(dtype: Any) -> contextlib.AbstractContextManager[Any]:
    """The setting in which to trace a core on arrays that a set-up left in this type, whatever the caller's is."""
    return jax.enable_x64(True) if dtype in _NARROWER else contextlib.nullcontext()


def widened(tree: T) -> T:
    """`tree` in float64. A `Pytree` may have a method `widened(wide)` that amends its wide copy."""

    def widen(node: Any) -> Any:
        if isinstance(node, Pytree):
            wide = jax.tree.map(widened, node, is_leaf=lambda child: child is not node)
            return node.widened(wide) if hasattr(node, "widened") else wide
        if not isinstance(node, jax.Array | np.ndarray) or node.dtype not in _WIDER:
            return node
        source = original(node) if isinstance(node, jax.Array) else None
        return jnp.asarray(node if source is None else source, _WIDER[node.dtype])

    return jax.tree.map(widen, tree, is_leaf=lambda node: isinstance(node, Pytree))


def narrowed(tree: T) -> T:
    """A result of `float64()` in the caller's types. A process keeps its wide arrays for later calls."""

    def narrow(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
        dtype = _NARROWER.get(leaf.dtype, jax.dtypes.canonicalize_dtype(leaf.dtype))
        if dtype == leaf.dtype:
            return leaf
        with jax.enable_x64(True):
            result = leaf.astype(dtype)
        return result if hasattr(tree, "status") or leaf is tree else remember(result, leaf)

    return jax.tree.map(narrow, tree)


def in_float64_if_needed(function: Callable[P, T]) -> Callable[P, T]:
    """Repeat a float32 call on known values in float64 if it refuses them."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return function(*args, **kwargs)
        except InvalidKernelError:
            if not is_known(args, kwargs) or is_staging() or not can_widen((args, kwargs)):
                raise
        with float64():
            wide_args, wide_kwargs = widened((args, kwargs))
            result = function(*wide_args, **wide_kwargs)
        return narrowed(result)

    return wrapped

"""From float32 trees to float64 ones and back."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from jdpp._base import limit, tolerances
from jdpp._base.errors import PrecisionError
from jdpp._base.lanes import axes_of
from jdpp._base.precision import Precision, Rounded, map_rounded
from jdpp._base.remainders import WIDER, Remainder
from jdpp._base.tracing import is_known, is_staging, is_tracing
from jdpp._base.versions import HAS_FLOAT64_BRANCHES, enable_x64

# An array counts as rounded to a coarser type if it fits that type and this many distinct entries need its last bit.
ROUNDED_ENTRIES = 8

T = TypeVar("T")
R = TypeVar("R", bound=Rounded)

_NARROWER = {wide: narrow for narrow, wide in WIDER.items()} | {np.dtype(np.int64): np.dtype(np.int32)}


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """The setting in which to compute with widened trees. The limit on a matrix is on what the caller asked for."""
    with enable_x64(True), limit.doubled():
        yield


def widened(tree: T) -> T:
    """`tree` in float64, with the digits that the remainders of its known arrays hold."""

    def widen(node: Any) -> Any:
        if not isinstance(node, Rounded):
            return jnp.asarray(node, WIDER[node.dtype]) if getattr(node, "dtype", None) in WIDER else node
        fields = {name: widened(part) for name, part in vars(node._replace(_remainders=None)).items()}
        exact = {name: node.values_behind(name) for name in node.arrays()}
        fields |= {name: jnp.array(values) for name, values in exact.items() if values is not None}
        return node.widened(node._replace(**fields))

    with enable_x64(True):
        return jax.tree.map(widen, tree, is_leaf=lambda node: isinstance(node, Rounded))


def narrowed(tree: T) -> T:
    """Known results of `float64()` in the caller's types. `Rounded` trees keep what that takes from them."""

    def with_remainders(node: Rounded) -> Rounded:
        if not node.keeps_remainders:
            return node
        wide = {name: np.asarray(array) for name, array in node.arrays().items() if array.dtype in _NARROWER}
        narrow = {name: cast_down(getattr(node, name)) for name in wide}
        return node._replace(
            **narrow, _remainders=jax.device_put({name: Remainder.of(wide[name], narrow[name]) for name in wide})
        )

    return cast_down(map_rounded(lambda node: node.mapped(with_remainders), tree))


def cast_down(tree: T) -> T:
    """`tree` in 32 bits."""
    with enable_x64(True):
        return jax.tree.map(
            lambda x: x.astype(_NARROWER[x.dtype]) if getattr(x, "dtype", None) in _NARROWER else x, tree
        )


def drawing_from(tree: Rounded) -> contextlib.AbstractContextManager[Any]:
    """The setting in which an old JAX can compile an eager `in_precision_of`."""
    is_needed = not HAS_FLOAT64_BRANCHES and tree._remainders is not None and not is_staging()
    return enable_x64(True) if is_needed else contextlib.nullcontext()


def in_precision_of(tree: R, function: Callable[..., T], *arguments: Any) -> T:
    """`function(tree, *arguments)` for the result of a set-up, known or traced, in the precision of that set-up."""

    def joined(node: Rounded) -> Rounded:
        wide = {name: remainder.added_to(getattr(node, name)) for name, remainder in (node._remainders or {}).items()}
        return node._replace(**wide, _remainders=None, _precision=Precision(is_widened=True))

    if tree._remainders is None:
        return function(tree, *arguments)
    _require_float64_branches()
    return in_float64(lambda tree, *arguments: function(tree.mapped(joined), *arguments))(tree, *arguments)


def _require_float64_branches() -> None:
    if not (HAS_FLOAT64_BRANCHES or jax.config.jax_enable_x64):  # type: ignore[attr-defined]
        raise PrecisionError(
            "This call needs float64, which under jit takes JAX 0.8 or later. Make it outside jit, or call "
            "jax.config.update('jax_enable_x64', True)."
        )


def through_float64(function: Callable[..., T], *arguments: Any) -> T:
    """`function` of float32 arguments, with its value and its reverse derivative found in float64."""
    leaves, structure = jax.tree.flatten(arguments)
    is_moving = [not is_known(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves]

    def run(function: Callable[..., Any], *arguments: Any) -> Any:
        if is_tracing():
            _require_float64_branches()
            return in_float64(lambda *arguments: function(*widened(arguments)))(*arguments)
        with float64():
            return cast_down(function(*widened(arguments)))

    def pull_back(leaves: list[Any], cotangent: T) -> list[Any]:
        def of(moving: list[Any]) -> T:
            merged = (old if new is None else new for old, new in zip(leaves, moving, strict=True))
            return function(*jax.tree.unflatten(structure, merged))

        return jax.vjp(of, [leaf if moves else None for leaf, moves in zip(leaves, is_moving, strict=True)])[1](
            cotangent
        )

    wrapped: Any = jax.custom_vjp(lambda leaves: run(function, *jax.tree.unflatten(structure, leaves)))
    wrapped.defvjp(lambda leaves: (wrapped(leaves), leaves), functools.partial(run, pull_back))
    return wrapped(leaves) if any(is_moving) else run(function, *arguments)


def in_float64(function: Callable[..., T]) -> Callable[..., T]:
    """`function` within `float64()`, cast down. A later `vmap` enters that again, where JAX would batch it outside."""

    @custom_vmap
    def wrapped(*arguments: Any) -> T:
        with float64():
            return cast_down(function(*arguments))

    @wrapped.def_vmap
    def _(axis_size: int, batched: list[Any], *arguments: Any) -> tuple[T, T]:
        results = in_float64(jax.vmap(function, axes_of(batched), axis_size=axis_size))(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def rounding_unit(tree: Rounded, name: str) -> float:
    """ε of the coarsest type that the entries of a known float32 field went through, or 0 if they are float64's."""
    exact = tree.values_behind(name)
    values = np.asarray(getattr(tree, name)) if exact is None else exact
    for coarse in (jnp.bfloat16, np.float16, np.float32):
        if _was_rounded_to(np.real(values), coarse):
            return tolerances.epsilon(coarse)
    return tolerances.epsilon(np.float32) if exact is None else 0.0


def _was_rounded_to(values: np.ndarray, dtype: Any) -> bool:
    """All entries fit the type, and enough use its last bit that they cannot be round numbers typed by hand."""
    with np.errstate(over="ignore"):
        if not all(np.array_equal(part.astype(dtype), part) for part in (values.ravel()[:64], values)):
            return False
    bits = values.astype(dtype).view(f"u{np.dtype(dtype).itemsize}")
    odd = values[(bits % 2 == 1) & (values != np.round(values))]
    return len(np.unique(odd[:4096])) >= ROUNDED_ENTRIES

"""From float32 trees to float64 ones and back."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from jdpp._base import limit
from jdpp._base.batching import axes_of
from jdpp._base.errors import PrecisionError
from jdpp._base.precision import Precision, Prepared, Rounded, with_precision
from jdpp._base.rounding import NARROWER, WIDER, Float64Copy, Float64Only, LowBits
from jdpp._base.tracing import is_concrete, is_staging, is_tracing
from jdpp._base.versions import HAS_FLOAT64_BRANCHES, enable_x64

T = TypeVar("T")
P = TypeVar("P", bound=Prepared)

_IN_32_BITS = NARROWER | {np.dtype(np.int64): np.dtype(np.int32)}


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """The setting in which to compute with widened trees. The limit on a matrix is on what the caller asked for."""
    with enable_x64(True), limit.doubled():
        yield


def widened(tree: T) -> T:
    """`tree` in float64, from the float64 copies where it has them."""

    def widen(node: Any) -> Any:
        if not isinstance(node, Rounded):
            return jnp.asarray(node, WIDER[node.dtype]) if getattr(node, "dtype", None) in WIDER else node
        fields = {name: widened(x) for name, x in vars(node).items() if name not in ("_float64", *node._float64)}
        for name, kept in node._float64.items():
            array = jnp.asarray(kept.values)
            fields[name] = Float64Only(array) if getattr(node, name) is None else array
        return node.widened(node._replace(**fields))

    with enable_x64(True):
        return jax.tree.map(widen, tree, is_leaf=Rounded.__instancecheck__)


def narrowed(tree: T) -> T:
    """Concrete results of `float64()` in the caller's types. `Rounded` trees keep what that takes from them."""

    def narrow(node: Any) -> Any:
        if isinstance(node, Prepared) and node.keeps_low_bits:
            leaves = jax.tree.leaves_with_path(node, is_leaf=lambda part: not getattr(part, "keeps_low_bits", True))
            wide = {jax.tree_util.keystr(path): np.asarray(x) for path, x in leaves if _is_wide(x)}
            return cast_down(node)._replace(_low_bits=jax.device_put({key: LowBits.of(x) for key, x in wide.items()}))
        if isinstance(node, Prepared) or not isinstance(node, Rounded):
            return cast_down(node)
        extra = {name: x.array for name, x in vars(node).items() if isinstance(x, Float64Only)}
        fields = {name: None if name in extra else narrowed(x) for name, x in vars(node).items() if name != "_float64"}
        copies = {name: Float64Copy.of(x) for name, x in (vars(node) | extra).items() if _is_wide(x)}
        return node._replace(**fields, _float64=copies)

    return jax.tree.map(narrow, tree, is_leaf=Rounded.__instancecheck__)


def _is_wide(value: Any) -> bool:
    return isinstance(value, jax.Array | np.ndarray) and value.dtype in NARROWER


def cast_down(tree: T) -> T:
    """`tree` in 32 bits."""
    with enable_x64(True):
        return jax.tree.map(
            lambda x: x.astype(_IN_32_BITS[x.dtype]) if getattr(x, "dtype", None) in _IN_32_BITS else x, tree
        )


def drawing_from(tree: Prepared) -> contextlib.AbstractContextManager[Any]:
    """The setting in which an old JAX can compile an eager `in_precision_of`."""
    is_needed = not HAS_FLOAT64_BRANCHES and tree._low_bits is not None and not is_staging()
    return enable_x64(True) if is_needed else contextlib.nullcontext()


def in_precision_of(tree: P, function: Callable[..., T], *arguments: Any) -> T:
    """`function(tree, *arguments)` for the result of a set-up, concrete or traced, in the precision of that set-up."""

    def joined(tree: Any, *arguments: Any) -> T:
        def join(path: Any, leaf: Any) -> Any:
            low_bits = tree._low_bits.get(jax.tree_util.keystr(path))
            return leaf if low_bits is None else low_bits.added_to(leaf)

        wide = jax.tree.map_with_path(join, tree._replace(_low_bits=None))
        return function(with_precision(wide, Precision(is_widened=True)), *arguments)

    if tree._low_bits is None:
        return function(tree, *arguments)
    _require_float64_branches()
    return in_float64(joined)(tree, *arguments)


def _require_float64_branches() -> None:
    if not (HAS_FLOAT64_BRANCHES or jax.config.jax_enable_x64):  # type: ignore[attr-defined]
        raise PrecisionError(
            "This call needs float64, which under jit takes JAX 0.8 or later. Make it outside jit, or call "
            "jax.config.update('jax_enable_x64', True)."
        )


def through_float64(function: Callable[..., T], *arguments: Any) -> T:
    """`function` of float32 arguments, with its value and its reverse derivative found in float64."""
    leaves, structure = jax.tree.flatten(arguments)
    is_moving = [not is_concrete(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves]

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

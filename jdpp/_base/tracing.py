"""Helpers that make one piece of code behave well eagerly, under `jit` and under `vmap`."""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh

from jdpp._base import compilation, meshes
from jdpp._base.versions import QUICK_EMITTERS, enable_x64, get_opaque_trace_state

P = ParamSpec("P")
T = TypeVar("T")

# For a CPU, by `Compilation.optimization_level`.
_UNOPTIMIZED = {"xla_backend_optimization_level": 0, "xla_llvm_disable_expensive_passes": True}
_OPTIONS: tuple[Any, ...] = (QUICK_EMITTERS | _UNOPTIMIZED, QUICK_EMITTERS or None, None)
_TRANSFERS = ("host_to_device", "device_to_device", "device_to_host")
with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()


def precise(function: Callable[P, T], *, is_outermost: bool = False) -> Callable[P, T]:
    """Run `function` under the settings that the library is written for, whatever the caller's are.

    Above all that is full-precision matrix products; accelerators default to bfloat16 or TF32. Custom derivative and
    batching rules are traced later, outside the call, so each needs its own.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"), unguarded(), meshes.varying_like((args, kwargs), is_outermost):
            return function(*args, **kwargs)

    return wrapped


@contextlib.contextmanager
def unguarded() -> Iterator[None]:
    """Lift the guards that users set for their own code. Inside a call, masks are counted and NaN marks a doubt."""
    config: Any = jax.config
    transfers = {getattr(config, f"jax_transfer_guard_{way}") for way in _TRANSFERS}
    # Entering the settings takes as long as a small program runs.
    if config.jax_numpy_dtype_promotion == "standard" and not config.jax_debug_nans and transfers <= {None, "allow"}:
        yield
        return
    with jax.numpy_dtype_promotion("standard"), jax.transfer_guard("allow"), jax.debug_nans(False):
        yield


def compiled(*static_names: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`jax.jit` of a `precise` implementation, with the named arguments static. It fits into any sharded program."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def traced(*args: P.args, **kwargs: P.kwargs) -> T:
            with compilation.changed(optimization_level=2):
                return meshes.call_on_any_mesh(function, args, kwargs)

        body = precise(traced, is_outermost=True)
        levels = [jax.jit(body, static_argnames=static_names, compiler_options=options) for options in _OPTIONS]

        @functools.wraps(function)
        def jitted(*args: P.args, **kwargs: P.kwargs) -> T:
            if is_tracing():
                # Only an outermost call takes options.
                return levels[2](*off_mesh(args), **kwargs)
            return levels[compilation.current().optimization_level](*args, **kwargs)

        return jitted

    return decorate


def is_concrete(*trees: Any) -> bool:
    """Whether every leaf is a concrete value that Python can branch on."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def concrete(tree: T) -> T | None:
    """The values in `tree`, if they are concrete. An eager `grad` only wraps them in tracers."""
    values = tree if is_concrete(tree) else lax.stop_gradient(tree)
    return values if is_concrete(values) else None


def on_host(array: Array) -> Any:
    """A small array as NumPy's if it is concrete, where each operation on it need not be compiled. No derivative."""
    values = concrete(array)
    return lax.stop_gradient(array) if values is None else np.asarray(values)


def is_tracing() -> bool:
    """Whether the caller runs inside any transformation."""
    return get_opaque_trace_state() != _NO_TRACE


def is_staging() -> bool:
    """Whether the caller runs inside `jit` or a loop body, where even constants become tracers."""
    return is_tracing() and not is_concrete(lax.iota(jnp.int32, 1))


def eagerly_if_concrete(*trees: Any) -> contextlib.AbstractContextManager[Any]:
    """Within the block, operations on these values give concrete results even inside `jit`, if they are concrete."""
    return outside_trace() if is_tracing() and is_concrete(*trees) else contextlib.nullcontext()


@contextlib.contextmanager
def outside_trace() -> Iterator[None]:
    """Within the block, operations run at once, as if no `jit` or `shard_map` were being traced."""
    is_manual = jax.sharding.get_abstract_mesh().manual_axes
    with (
        jax.core.eval_context(),
        jax.sharding.use_abstract_mesh(AbstractMesh((), ())) if is_manual else contextlib.nullcontext(),
    ):
        yield


def off_mesh(tree: T) -> T:
    """Concrete arrays as a `shard_map` can close over them. `outside_trace` puts them on the mesh that is set."""

    def moved(leaf: Any) -> Any:
        is_array = isinstance(leaf, jax.Array) and is_concrete(leaf) and isinstance(leaf.dtype, np.dtype)
        if not is_array or jax.typeof(leaf).sharding.mesh.empty:
            return leaf
        with outside_trace(), enable_x64(True):
            return jax.device_put(np.asarray(leaf))

    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    leaves, structure = jax.tree.flatten(tree)
    placed = list(map(moved, leaves))
    # Rebuilding a tree would drop its float64 copies.
    return tree if all(map(operator.is_, placed, leaves)) else jax.tree.unflatten(structure, placed)


def nan_unless(valid: Array | bool, tree: T) -> T:
    """`tree` with NaN in every floating-point leaf where the scalar `valid` is false.

    This is how a failure travels under a trace. It multiplies, so that gradients turn NaN too.
    """

    def poison(leaf: Any) -> Any:
        if not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
            return leaf
        return leaf * jnp.where(valid, jnp.ones((), jnp.finfo(jnp.result_type(leaf)).dtype), jnp.nan)

    return jax.tree.map(poison, tree)


def round_up(count: int) -> int:
    """The next power of two, so that similar sizes share compiled code."""
    return 1 << (count - 1).bit_length() if count else 0


def with_derivative_of(fast: Callable[..., T], smooth: Callable[..., T]) -> Callable[..., T]:
    """A function that takes its value from `fast` and its derivatives from `smooth`, which equals it."""

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        return function(*primals), jax.jvp(precise(smooth), primals, tangents)[1]

    function: Any = jax.custom_jvp(precise(fast))
    function.defjvp(rule)
    return function


def with_curvature_of(fast: Callable[..., Array], smooth: Callable[..., Array]) -> Callable[..., Array]:
    """A real scalar function with the value and gradient of `fast`, and the higher derivatives of `smooth`."""

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        def value_and_gradient(of: Callable[..., Array]) -> Callable[..., tuple[Array, list[Array]]]:
            def evaluate(*arguments: Any) -> tuple[Array, list[Array]]:
                value, slopes = jax.value_and_grad(lambda arguments: of(*arguments), allow_int=True)(arguments)
                return value, _inexact_leaves(slopes)

            return evaluate

        value, slopes = with_derivative_of(value_and_gradient(fast), value_and_gradient(smooth))(*primals)
        terms = (jnp.real(jnp.sum(a * b)) for a, b in zip(slopes, _inexact_leaves(tangents), strict=True))
        return value, sum(terms, jnp.zeros_like(value))

    function: Any = jax.custom_jvp(precise(fast))
    function.defjvp(rule)
    return function


def _inexact_leaves(tree: Any) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(leaf.dtype, jnp.inexact)]

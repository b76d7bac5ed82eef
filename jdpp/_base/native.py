"""Compiling a small computation for the CPU as one routine, with its loops inside.

XLA otherwise makes a kernel of every few operations. Each takes about 15 ms to compile, and longer to launch than
small arrays take to compute. XLA joins the kernels of its own smallest loops by marking a call; this marks larger
ones. A marked call fails to compile if it holds anything that XLA hands to a library, so the mark is set while
lowering, after every transformation, and only on a call whose operations are all known to be plain.
"""

import functools
import math
import os
import re
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.interpreters.mlir import ir

from jdpp._base import attempt, loops, meshes, tuning
from jdpp._base.tracing import precise

T = TypeVar("T")

# The mark is no documented part of XLA, so it is set only for the versions that it was tested with.
_TESTED_VERSIONS = ("0.10.2", "0.12.1")
_PLAIN = re.compile(
    "abs|add|and|bitcast_convert|broadcast_in_dim|case|ceil|clamp|compare|complex|concatenate|constant|convert|divide|"
    "dynamic_slice|dynamic_update_slice|exponential|floor|gather|imag|iota|is_finite|log|log_plus_one|logistic|maximum|"
    "minimum|multiply|negate|not|optimization_barrier|or|pad|real|remainder|reshape|return|reverse|rsqrt|select|"
    "shift_left|shift_right_arithmetic|shift_right_logical|sign|slice|sqrt|square|subtract|transpose|while|xor"
)


def is_available(*arguments: Any) -> bool:
    """Whether a routine on these arguments can expect to be joined."""
    return (
        jaxlib.__version__ in _TESTED_VERSIONS
        and jax.default_backend() == "cpu"
        and os.environ.get("JDPP_ROUTINES") != "0"
        and not re.search("ynn|xnn|onednn", os.environ.get("XLA_FLAGS", ""))
        and jax.sharding.get_abstract_mesh().empty
        and all(meshes.devices_behind(leaf) == 1 for leaf in jax.tree.leaves(arguments))
    )


def joined(function: Callable[..., T]) -> Callable[..., T]:
    """`function` of arrays that carry no derivative, as one routine wherever it is still small after any `vmap`."""

    @jax.jit
    def one_routine(*arguments: Any) -> tuple[T, Any]:
        return function(*arguments), lax.optimization_barrier(arguments)

    def marked(*arguments: Any) -> T:
        if attempt.current().native or not is_available(arguments):
            return function(*arguments)
        leaves, structure = jax.tree.flatten(one_routine(*lax.optimization_barrier(arguments)))
        return jax.tree.unflatten(structure, _mark.bind(*leaves))[0]

    return marked


def routine(function: Callable[..., T]) -> Callable[..., T]:
    """`joined`, for a function that branches and loops. On a CPU a `vmap` of it is a loop inside the routine."""
    function = precise(function)

    def alone(*arguments: Any) -> T:
        with attempt.changed(on_cpu=True, native=True):
            return function(*arguments)

    single = custom_vmap(joined(alone))

    @single.def_vmap
    def _(axis_size: int, batched: list[Any], *arguments: Any) -> tuple[T, T]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        in_turn = routine(functools.partial(_in_turn, function, tuple(batched)))
        together = jax.vmap(function, axes, axis_size=axis_size)
        is_looped = any(jax.tree.leaves(batched)) and is_available(arguments)
        results = loops.by_platform(*arguments, cpu=in_turn, default=together) if is_looped else together(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    def dispatch(*arguments: Any) -> T:
        return (function if attempt.current().native or not is_available(arguments) else single)(*arguments)

    return dispatch


def map_rows(function: Callable[[Any], T], rows: Any) -> T:
    """`vmap`, or inside a routine a loop, since a product of matrices would go to a library."""
    return lax.map(function, rows) if attempt.current().native else jax.vmap(function)(rows)


def total(array: Array, axis: int) -> Array:
    """The sums of a matrix. Inside a routine they are a product with ones, which XLA keeps to itself for longer."""
    if not attempt.current().native:
        return jnp.sum(array, axis=axis)
    return jnp.tensordot(array, jnp.ones(array.shape[axis], array.dtype), (axis, 0))


def _in_turn(function: Callable[..., T], batched: Any, *arguments: Any) -> T:
    def lane(own: Any) -> T:
        return function(*jax.tree.map(lambda flag, x, shared: x if flag else shared, batched, own, arguments))

    return lax.map(lane, jax.tree.map(lambda flag, x: x if flag else None, batched, arguments))


def _lower_mark(context: Any, *values: Any) -> Any:
    """Marks the call that made `values`. An export may meet another XLA, and a sharded program needs collectives."""
    call, module = values[-1].owner, context.module_context
    if (
        not isinstance(call, ir.Block)
        and call.operation.name == "func.call"
        and tuple(module.platforms) == ("cpu",)
        and getattr(module.axis_context, "num_devices", None) == 1
        and not module.lowering_parameters.for_export
        and _reads_all_parameters(call, module.symbol_table)
        and _is_plain(call.operation, module.symbol_table, {})
    ):
        marks = {"xla_cpu_small_call": "true", "inlineable": "false"}
        attributes: dict[str, Any] = {name: ir.StringAttr.get(text) for name, text in marks.items()}
        call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(attributes)
    return values


def _reads_all_parameters(call: Any, functions: Any) -> bool:
    """XLA aborts on a parameter that nothing reads, so none may be optimised away.

    One barrier before the call keeps a constant from being copied in, and one inside hands each parameter back, which
    copies nothing. An empty array would become a constant all the same.
    """

    def is_barrier(owner: Any) -> bool:
        return not isinstance(owner, ir.Block) and owner.operation.name == "stablehlo.optimization_barrier"

    parameters = functions[call.attributes["callee"].value].arguments
    return all(
        math.prod(given.type.shape) and is_barrier(given.owner) and any(is_barrier(use.owner) for use in parameter.uses)
        for given, parameter in zip(call.operands, parameters, strict=True)
    )


def _is_plain(operation: Any, functions: Any, seen: dict[str, bool]) -> bool:
    """Whether XLA writes the code of this operation itself, and of all that it holds or calls."""
    dialect, _, name = operation.name.partition(".")
    if (dialect, name) == ("func", "call"):
        callee = operation.attributes["callee"].value
        if callee not in seen:
            seen[callee] = _is_plain(functions[callee].operation, functions, seen)
        return seen[callee]
    if name in ("reduce", "reduce_window", "dot_general"):
        shapes = [operand.type.shape for operand in operation.operands]
        largest = max(map(math.prod, shapes))
        is_by_vector = sorted(map(len, shapes)) in ([1, 1], [1, 2]) and largest <= tuning.NATIVE_MATRIX
        if not (is_by_vector if name == "dot_general" else largest <= tuning.NATIVE_REDUCTION):
            return False
    elif dialect != "func" and not _PLAIN.fullmatch(name):
        return False
    inner = (each.operation for region in operation.regions for block in region.blocks for each in block.operations)
    return all(_is_plain(each, functions, seen) for each in inner)


_mark = Primitive("jdpp_routine")
_mark.multiple_results = True
_mark.def_impl(lambda *values: values)
_mark.def_abstract_eval(lambda *values: values)
ad.primitive_jvps[_mark] = lambda values, tangents: (values, tangents)
batching.primitive_batchers[_mark] = lambda values, axes: (values, axes)
# A cached rule would see its argument as a parameter, and not as the result of a call.
mlir.register_lowering(_mark, _lower_mark, cacheable=False)

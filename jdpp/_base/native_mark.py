"""The mark by which XLA compiles a call for the CPU as one routine, as it does its own smallest loops.

A marked call fails to compile if it holds anything that XLA hands to a library. So `mark` is an identity on the results
of a call, which decides while lowering, after every transformation, whether all its operations are known to be plain.
"""

import math
import re
from typing import Any

from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.interpreters.mlir import ir

from jdpp._base import tuning

# The mark is no documented part of XLA, so it is set only for the versions of jaxlib that it was tested with.
TESTED_VERSIONS = ("0.10.2", "0.12.1")
_PLAIN = re.compile(
    "abs|add|and|bitcast_convert|broadcast_in_dim|case|ceil|clamp|compare|complex|concatenate|constant|convert|divide|"
    "dynamic_slice|dynamic_update_slice|exponential|floor|gather|imag|iota|is_finite|log|log_plus_one|logistic|maximum|"
    "minimum|multiply|negate|not|optimization_barrier|or|pad|real|remainder|reshape|return|reverse|rsqrt|select|"
    "shift_left|shift_right_arithmetic|shift_right_logical|sign|slice|sqrt|square|subtract|transpose|while|xor"
)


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


mark = Primitive("jdpp_routine")
mark.multiple_results = True
mark.def_impl(lambda *values: values)
mark.def_abstract_eval(lambda *values: values)
ad.primitive_jvps[mark] = lambda values, tangents: (values, tangents)
batching.primitive_batchers[mark] = lambda values, axes: (values, axes)
# A cached rule would see its argument as a parameter, and not as the result of a call.
mlir.register_lowering(mark, _lower_mark, cacheable=False)

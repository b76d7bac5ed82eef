"""All that differs between the supported versions of JAX, from 0.7.2 on."""

import importlib
from typing import Any

import jax
from jax import lax


def _first_of(name: str, *modules: str) -> Any:
    """The newer home comes first, because reading a name from its old one warns."""
    return next(getattr(module, name) for module in map(importlib.import_module, modules) if hasattr(module, name))


enable_x64 = _first_of("enable_x64", "jax", "jax.experimental")
get_opaque_trace_state = _first_of("get_opaque_trace_state", "jax.extend.core", "jax.core")

# Before 0.8, JAX cannot lower a float64 part of a program while x64 is off.
HAS_FLOAT64_BRANCHES = jax.__version_info__ >= (0, 8)

# The newer fusion emitters for a CPU are slow to compile, above all without optimisation. 0.10 can do without.
QUICK_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else {}


def varying_axes(leaf: Any) -> frozenset[str]:
    """The axes of a `shard_map` over which this value differs."""
    kind = jax.typeof(leaf)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def as_varying(leaf: Any, axes: tuple[str, ...]) -> Any:
    return lax.pcast(leaf, axes, to="varying") if hasattr(lax, "pcast") else lax.pvary(leaf, axes)  # type: ignore


def jet(*arguments: Any) -> Any:
    """JAX's Taylor mode, which is slow to import."""
    return importlib.import_module("jax.experimental.jet").jet(*arguments)

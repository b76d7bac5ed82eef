"""Running an implementation inside a sharded program: under `shard_map`, or on a mesh with explicit axes.

Both put sharding into the types of arrays. Implementations ignore it, so it is settled here.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

from jdpp._base import compilation, tuning
from jdpp._base.versions import as_varying, varying_axes

T = TypeVar("T")


def _tracers(tree: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]


def varying_like(arguments: Any, alone: bool) -> AbstractContextManager[Any]:
    """Within the block, `varied` follows these arguments: `alone`, or together with those of the caller."""
    is_manual = bool(jax.sharding.get_abstract_mesh().manual_axes)
    axes = frozenset().union(*map(varying_axes, _tracers(arguments))) if is_manual else frozenset()
    inherited = compilation.current().varying_axes if is_manual and not alone else frozenset()
    return compilation.changed(varying_axes=axes | inherited)


def varied(tree: T) -> T:
    """`tree`, typed as differing between devices wherever the implementation's arguments do. No data moves."""
    if not (axes := compilation.current().varying_axes):
        return tree

    def vary(leaf: Any) -> Any:
        missing = tuple(sorted(axes - varying_axes(leaf)))
        return as_varying(leaf, missing) if missing else leaf

    return jax.tree.map(vary, tree)


def devices_behind(array: Any) -> int:
    """Over how many devices the compiler may have spread this array."""
    mesh = jax.typeof(array).sharding.mesh
    return math.prod(mesh.shape[axis] for axis in mesh.axis_names if axis not in mesh.manual_axes)


def is_spread(tree: Any) -> bool:
    """Whether some array is split over devices, or might be: a traced one on automatic axes does not tell."""

    def is_split(leaf: Any) -> bool:
        if isinstance(leaf, jax.core.Tracer):
            sharding = jax.typeof(leaf).sharding
            return any(sharding.spec) or (
                bool(sharding.mesh.auto_axes) and leaf.ndim > 1 and len(leaf) > tuning.SMALL_GATHER
            )
        return isinstance(leaf, jax.Array) and not leaf.sharding.is_fully_replicated

    return any(map(is_split, jax.tree.leaves(tree)))


def call_on_any_mesh(function: Callable[..., T], args: Any, kwargs: Any) -> T:
    """`function(*args, **kwargs)`, where the compiler shards the inside even if the caller's mesh has explicit axes."""
    arguments = args, kwargs = jax.tree.map(
        lambda x: varied(x) if isinstance(x, jax.core.Tracer) else x, (args, kwargs)
    )
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(leaf).sharding.mesh for leaf in _tracers(arguments))]
    mesh = next((mesh for mesh in meshes if not mesh.empty), meshes[0])
    if not mesh.explicit_axes:
        return function(*args, **kwargs)
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))

    def release(leaf: Any) -> Any:
        return jax.sharding.reshard(leaf, PartitionSpec()) if isinstance(leaf, jax.core.Tracer) else leaf

    with jax.sharding.use_abstract_mesh(automatic):
        args, kwargs = jax.tree.map(release, arguments)
        result = function(*args, **kwargs)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.tree.map(lambda leaf: jax.sharding.reshard(leaf, _spec_like(leaf, arguments, mesh)), result)


def _spec_like(leaf: Any, arguments: Any, mesh: AbstractMesh) -> PartitionSpec:
    """A result is sharded as asked, or like an argument with as many rows. So is a table as large as that argument."""
    shape = jnp.shape(leaf)
    for asked in jax.tree.leaves(arguments):
        if isinstance(asked, NamedSharding) and len(shape) >= len(asked.spec):
            return asked.spec
    for argument in _tracers(arguments):
        axis = next(iter(jax.typeof(argument).sharding.spec), None)
        if axis is not None and shape:
            is_table = len(shape) > 2 and jnp.size(leaf) >= len(argument) and jnp.issubdtype(leaf.dtype, jnp.inexact)
            if shape[0] == len(argument) or (is_table and shape[0] % mesh.size == 0):
                return PartitionSpec(axis)
            if shape[1:] == (len(argument),) and len(argument) > tuning.SMALL_GATHER:
                return PartitionSpec(None, axis)
    return PartitionSpec()

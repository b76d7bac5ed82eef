"""Real arrays and points as arguments."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jdpp._base.arguments import as_inexact


def as_real(value: Any, name: str, *shapes: tuple[int, ...]) -> Array:
    """A real array, of one of `shapes` if any are given. Constants stay known inside `jit`, so they can set shapes."""
    with jax.ensure_compile_time_eval():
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

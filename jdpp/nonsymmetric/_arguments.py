"""Checks of the arguments that the functions of this package share."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jdpp._base.arguments import as_inexact
from jdpp._base.checks import Check
from jdpp._processes import Process, require_process


def as_vector(value: Any, name: str) -> Array:
    """A real or complex vector that is not empty."""
    array = as_inexact(value, name)
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} must be a vector of one number or more, not of shape {array.shape}.")
    return array


def require_dpp(dpp: Any, function: str) -> Process:
    """One process that has a marginal kernel."""
    if require_process(dpp).traits.fixed_size is not None:
        raise ValueError(f"{function} needs a DPP, and a fixed-size process is not one. Pass its inner process `.dpp`.")
    return dpp


def require_symmetric(dpp: Any, function: str) -> Process:
    """One Hermitian DPP."""
    if not require_dpp(dpp, function).hermitian:
        raise ValueError(
            f"{function} is built on the eigenvectors of a Hermitian kernel, but this has hermitian=False."
        )
    return dpp


def require_real(dpp: Process, function: str) -> None:
    if jnp.issubdtype(dpp.dtype, jnp.complexfloating):
        raise ValueError(
            f"{function} needs a real kernel, not {dpp.dtype}: a small norm does not keep a complex one's minors real."
        )


def within(values: Array, name: str, low: float = 0, high: float = 1) -> Check:
    """Every entry is finite and lies in [low, high]."""
    inside = jnp.atleast_1d((values >= low) & (values <= high) & jnp.isfinite(values))

    def message() -> str:
        return f"{name} must be finite and lie in [{low}, {high}], not {jnp.atleast_1d(values)[~inside][0]:g}."

    return Check(jnp.all(inside), message, ValueError)

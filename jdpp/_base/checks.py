"""Validity checks that serve twice: as a flag under a trace, and as an exception with concrete values."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jdpp._base.errors import InvalidKernelError
from jdpp._base.tracing import compiled, is_concrete, nan_unless, precise

T = TypeVar("T")


class Check(NamedTuple):
    """A scalar condition, and the message for its failure, which is only built from concrete values."""

    holds: Array | bool
    message: Callable[[], str]
    error: type[Exception] = InvalidKernelError


def all_hold(checks: Iterable[Check]) -> Array:
    """Whether every check holds."""
    return jnp.all(jnp.array([check.holds for check in checks], dtype=bool))


@precise
def enforce(checks: Iterable[Check]) -> None:
    """Raise for the first check that fails; later ones of a generator are never computed."""
    for check in checks:
        if not check.holds:
            raise check.error(check.message())


def finite(array: Array, name: str) -> Check:
    """No entry is NaN or infinite."""

    def message() -> str:
        position = jnp.argwhere(~jnp.isfinite(array))[0].tolist()
        value = array[tuple(position)]
        if jnp.isnan(value):
            return f"{name} has NaN at {position}. Every entry must be finite."
        return (
            f"{name} has {value} at {position}. Every entry must be finite. If it overflowed float32, build it in "
            "float64 after jax.config.update('jax_enable_x64', True)."
        )

    return Check(_is_finite(array), message)


@compiled()
def _is_finite(array: Array) -> Array:
    """A sum needs no array of flags as large as the kernel. Not x - x: XLA may fuse a product into one side of it."""
    return jnp.sum(array * 0) == 0


def undecided(checks: Iterable[Check]) -> list[Check]:
    """For a construction whose values choose shapes: raise for a concrete check that fails; return traced ones."""
    traced = []
    for check in checks:
        if is_concrete(check.holds):
            enforce([check])
        else:
            traced.append(check)
    return traced


def guarded(result: T, checks: Iterable[Check]) -> T:
    """`result`, after raising for a concrete check that fails. It turns NaN if a traced one does."""
    traced = undecided(checks)
    return nan_unless(all_hold(traced), result) if traced else result

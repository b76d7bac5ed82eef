"""Exceptions for concrete values, and the status codes that replace them under a trace."""

import enum

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike


class InvalidKernelError(ValueError):
    """The matrices do not define a point process, or the requested size or condition is impossible."""


class PrecisionError(InvalidKernelError):
    """The problem cannot be resolved in the given floating-point type."""


class LimitError(ValueError):
    """A capacity or a loop bound was reached. The message names the argument to raise."""


class Status(enum.IntEnum):
    """Outcome of a computation that may run under `jit`, where nothing can be raised.

    Attributes:
        OK: 0, no failure.
        INVALID_KERNEL: the process is not valid, or the size is impossible.
        OVERFLOW: the draw has more than `max_size` items.
        LOOP_LIMIT: a rejection loop reached its bound.
        IMPRECISE: the floating-point type cannot resolve the problem.
        INVALID_SUBSET: an index repeats or is out of range.
    """

    OK = 0
    INVALID_KERNEL = 1
    OVERFLOW = 2
    LOOP_LIMIT = 3
    IMPRECISE = 4
    INVALID_SUBSET = 5

    def error(self) -> ValueError:
        """The exception that this status stands for."""
        kind, message = _FAILURES[self]
        return kind(message)


_FAILURES: dict[Status, tuple[type[ValueError], str]] = {
    Status.OK: (ValueError, "Status.OK is not a failure."),
    Status.INVALID_KERNEL: (
        InvalidKernelError,
        "The process is not valid, or the size or condition is impossible. "
        "Repeat the call outside jit, or call jdpp.validate, to see the cause.",
    ),
    Status.OVERFLOW: (LimitError, "A subset has more items than fit. Raise max_size."),
    Status.LOOP_LIMIT: (LimitError, "A rejection loop reached its bound. Raise max_tries."),
    Status.IMPRECISE: (
        PrecisionError,
        "The kernel spans more orders of magnitude than its floating-point type resolves. "
        "Prepare it outside jit, where float64 steps in for float32, pass its factor as jdpp.LowRank, "
        "or sample it with method='spectral', which removes rounding noise.",
    ),
    Status.INVALID_SUBSET: (ValueError, "A subset has an index that repeats or is out of range."),
}


def precision_advice(dtype: DTypeLike) -> str:
    """A sentence, after a space, on how to get more digits than this computation had."""
    if jnp.finfo(dtype).bits == 32:
        return " On a CPU or GPU, float64 resolves more: jax.config.update('jax_enable_x64', True)."
    return (
        " If the kernel was computed in float32 or less, or JAX has rounded it to that, build it in float64 after "
        "jax.config.update('jax_enable_x64', True)."
    )


def status_of(valid: Array) -> Array:
    return jnp.where(valid, int(Status.OK), int(Status.INVALID_KERNEL)).astype(jnp.int32)


def first_failure(status: Array, *failures: tuple[Array, Status]) -> Array:
    """`status`, or if that is OK the status of the first condition that holds."""
    for failed, reason in failures:
        status = jnp.where((status == Status.OK) & failed, int(reason), status)
    return status

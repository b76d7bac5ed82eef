"""The one door from a public function to its compiled core."""

import contextlib
import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, NoReturn, ParamSpec, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base import attempt, tuning, widening
from jdpp._base.buckets import bucket
from jdpp._base.checks import Check, enforce
from jdpp._base.errors import Status
from jdpp._base.pytree import Pytree
from jdpp._base.tracing import eagerly_if_known, is_known, is_staging, known, outside_trace, precise, unguarded

P = ParamSpec("P")
T = TypeVar("T")


class Subject(Pytree):
    """A first argument that a call is about: it can be widened to float64, and can say what is wrong with it."""

    @abstractmethod
    def has_exact_entries(self) -> bool:
        """Whether it is defined by a function, and not by rounded numbers."""

    @abstractmethod
    def padded(self, n: int) -> Self | None:
        """The same with n items, of which the new ones never occur; None if that cannot be. Made on the host."""

    @abstractmethod
    def diagnose(self, other_causes: Callable[[], None]) -> NoReturn:
        """Raise the error behind a failure. `other_causes` may raise its own once the cheap checks have passed."""


@unguarded()
def call(
    core: Callable[..., T],
    *arguments: Any,
    checks: Callable[..., Iterable[Check]] = lambda *_: (),
    error: Callable[..., Exception] | None = None,
    cut: Callable[[T], T] | None = None,
    at_once: bool = False,
    **static: Any,
) -> T:
    """`core(*arguments, **static)`, which marks a failure with a `status`, or else with NaN.

    Under a trace that is the result. On a known `Subject` a first try fails wherever it is in doubt, and a second
    settles the matter, in float64 if the first was in float32. A failure that remains is raised.

    Args:
        core: a compiled function.
        arguments: its pytree arguments.
        checks: of the known arguments, to name a cause that the subject cannot.
        error: makes the exception for a status from the result and the arguments, in place of the checks.
        cut: if given, a small subject is first tried with its items padded, and this takes them off the result.
        at_once: compute on known arguments even inside `jit`, where nothing is raised.
        static: its static arguments.
    """
    is_subject = isinstance(arguments[0], Subject)
    is_exact, is_staged = is_subject and arguments[0].has_exact_entries(), is_subject and is_staging()

    def last_try(arguments: Any) -> T:
        with attempt.changed(exact_entries=is_exact):
            result = core(*arguments, **static)
            if not is_staged and _failure(result) and (values := known(arguments)) is not None:
                _raise(result, values, checks, error)
        return result

    if not is_subject or not is_known(arguments) or (is_staged and not at_once):
        return last_try(arguments)
    with outside_trace() if is_staged else contextlib.nullcontext():
        if cut is not None and not is_staged and (padded := _padded(arguments)) is not None:
            result = _shortcut(core, arguments, padded, static)
            if result is not None:
                return cut(result)
        with _first_try(arguments), attempt.changed(haste=int(cut is not None and attempt.current().on_cpu)):
            result = core(*arguments, **static)
        # A kernel function may close over a tracer.
        failure = _failure(result) if is_known(result) else None
        if failure == Status.OK:
            return result
        if failure not in _RETRIED or not widening.can_widen(arguments):
            return last_try(arguments)
        del result
        with widening.float64():
            result = last_try(widening.widened(arguments))
        return widening.narrowed(result)


@unguarded()
def by_shortcut(core: Callable[..., T], *arguments: Any, **static: Any) -> T | None:
    """The cheapest try of a call for which `is_local_call` holds, padded if it is small. None if that fails."""
    return _shortcut(core, arguments, _padded(arguments) or arguments, static)


def _shortcut(core: Callable[..., T], arguments: Any, padded: Any, static: dict[str, Any]) -> T | None:
    with _first_try(arguments), attempt.changed(shortcut=True, haste=haste_for(*padded)):
        result = core(*padded, **static)
    return result if is_known(result) and not _failure(result) else None


def _first_try(arguments: Any) -> contextlib.AbstractContextManager[Any]:
    subject = arguments[0]
    has_originals = any(widening.has_original(leaf) and leaf.ndim > 1 for leaf in jax.tree.leaves(subject))
    is_exact = has_originals or subject.has_exact_entries()
    return attempt.changed(provisional=True, exact_entries=is_exact, on_cpu=is_on_cpu(arguments))


def unchanged(result: T) -> T:
    """The `cut` of a result that does not show the items."""
    return result


def is_on_cpu(arguments: Any) -> bool:
    """Whether these known values are on one CPU device, with no mesh in sight."""
    devices = {
        device for leaf in jax.tree.leaves(arguments) if isinstance(leaf, jax.Array) for device in leaf.devices()
    }
    return [device.platform for device in devices] == ["cpu"] and jax.sharding.get_abstract_mesh().empty


def is_local_call(arguments: Any) -> bool:
    """Whether a call on these arguments runs now, on one CPU device."""
    return is_known(arguments) and is_on_cpu(arguments) and not is_staging()


def haste_for(subject: Any, *others: Any) -> int:
    """Small arguments run for far less time than it takes to optimise their code."""
    entries = sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves((subject, others)))
    is_batch = any(math.prod(getattr(other, "shape", ())) >= tuning.SWEPT_FROM for other in others)
    # A lazy matrix reads all its points for each row.
    return 1 if is_batch or entries * (subject.n if subject.has_exact_entries() else 1) > tuning.BRIEF_ENTRIES else 2


def _padded(arguments: Any) -> tuple[Any, ...] | None:
    """The arguments on a bucket of items, if they are small enough that padding on the host costs next to nothing."""
    n = arguments[0].n
    if n > tuning.COARSE_BUCKETS[-1] or not is_on_cpu(arguments):
        return None
    padded = tuple(part.padded(bucket(n)) if hasattr(part, "padded") else part for part in arguments)
    return None if padded[0] is None else padded


_RETRIED = (Status.INVALID_KERNEL, Status.IMPRECISE)


def _failure(result: Any) -> Status:
    """What is known to have gone wrong."""
    if hasattr(result, "status"):
        return Status(np.max(np.asarray(result.status), initial=0)) if is_known(result.status) else Status.OK
    values = known(result)
    if values is None:
        return Status.OK
    leaves = [leaf for leaf in jax.tree.leaves(values) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    # On a CPU the host reads them in place, and nothing need be compiled.
    nan = any(np.isnan(np.asarray(leaf)).any() for leaf in leaves) if is_on_cpu(leaves) else _has_nan(leaves)
    return Status.INVALID_KERNEL if is_known(nan) and nan else Status.OK


@jax.jit
def _has_nan(tree: Any) -> Array:
    return jnp.any(jnp.array([jnp.any(jnp.isnan(leaf)) for leaf in jax.tree.leaves(tree)], bool))


@precise
def _raise(result: Any, arguments: Any, checks: Callable[..., Any], error: Callable[..., Exception] | None) -> NoReturn:
    if error is not None:
        raise error(result, *arguments)
    if isinstance(arguments[0], Subject):
        arguments[0].diagnose(lambda: enforce(checks(*arguments)))
    enforce(checks(*arguments))
    raise _failure(result).error()


def construction(function: Callable[P, T]) -> Callable[P, T]:
    """For a function whose values choose the shapes of its cores: known arguments stay known, even inside `jit`."""

    @functools.wraps(function)
    @precise
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with eagerly_if_known(args, kwargs):
            return function(*args, **kwargs)

    return wrapped

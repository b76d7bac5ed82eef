"""The one door from a public function to its compiled core."""

import functools
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from typing import Any, NoReturn, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jdpp._base import tries, widening
from jdpp._base.checks import Check, enforce
from jdpp._base.closures import closed_over, has_failed
from jdpp._base.compilation import is_on_cpu
from jdpp._base.errors import InvalidKernelError, Status
from jdpp._base.precision import with_placeholders, with_precision
from jdpp._base.tracing import (
    eagerly_if_known,
    is_known,
    is_staging,
    known,
    off_mesh,
    outside_trace,
    precise,
    unguarded,
)
from jdpp._base.tries import Subject, Try

P = ParamSpec("P")
T = TypeVar("T")


@unguarded()
def call(
    core: Callable[..., T],
    *arguments: Any,
    checks: Callable[..., Iterable[Check]] = lambda *_: (),
    error: Callable[..., Exception] | None = None,
    unpad: Callable[[T], T] | None = None,
    **static: Any,
) -> T:
    """`core(*arguments, **static)`, which marks a failure with a `status`, with NaN, or by an `InvalidKernelError`.

    A known `Subject` goes through `tries.tries` until one succeeds. A failure that remains is raised, except under a
    trace, where it is the result.

    Args:
        core: a compiled function, or on known values any.
        arguments: its pytree arguments.
        checks: of the known arguments, to name a cause that the subject cannot.
        error: makes the exception for a status from the result and the arguments, in place of the checks.
        unpad: takes padded items off the result. It marks a call whose time goes into compiling, if it is small.
        static: its static arguments.
    """
    subject, others, run, is_staged = arguments[0], arguments[1:], functools.partial(core, **static), is_staging()
    # A call within a core stays in the try of that core.
    is_outermost, eager_under_jit = isinstance(subject, Subject) and not subject.is_in_try, False
    attempts: Iterable[Try]
    if not is_outermost:
        attempts = [Try(arguments)]
    elif not subject.is_known():
        attempts = [Try((tries.final(subject), *others))]
    elif not is_known(others):
        attempts, run = [Try(arguments)], functools.partial(closed_over, run)
    else:
        attempts, eager_under_jit = tries.tries(subject, others, unpad), is_staged

    with outside_trace() if eager_under_jit else nullcontext():
        failure = Status.OK
        for attempt in attempts:
            if failure and failure not in attempt.mends:
                continue
            with attempt.setting:
                try:
                    result = run(*attempt.arguments)
                except InvalidKernelError:
                    if attempt.is_last:
                        raise
                    continue
                failure = _failure(result)
                if failure in tries.RETRIED and not attempt.is_last:
                    del result
                    continue
                if failure and not is_staged and (values := known(attempt.arguments)) is not None:
                    _raise(result, values, checks, error)
            break
        result = attempt.finish(result)
    if not is_outermost:
        return result
    has_remainders = subject.has_remainders or attempt.finish is widening.narrowed
    return off_mesh(with_precision(with_placeholders(result) if has_remainders else result, None))


def _failure(result: Any) -> Status:
    """What is known to have gone wrong."""
    if hasattr(result, "status"):
        return Status(np.max(np.asarray(result.status), initial=0)) if is_known(result.status) else Status.OK
    values = known(result)
    if values is None:
        return Status.OK
    leaves = [leaf for leaf in jax.tree.leaves(values) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    # On a CPU the host reads them in place, and nothing need be compiled.
    nan = any(np.isnan(np.asarray(leaf)).any() for leaf in leaves) if is_on_cpu(leaves) else has_failed(leaves)
    return Status.INVALID_KERNEL if is_known(nan) and nan else Status.OK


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

"""From a public function to its compiled implementation."""

import functools
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from typing import Any, NoReturn, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jdpp._base import attempts
from jdpp._base.attempts import Attempt, Subject
from jdpp._base.checks import Check, enforce
from jdpp._base.closures import closed_over, has_failed
from jdpp._base.compilation import is_on_cpu
from jdpp._base.errors import InvalidKernelError, Status
from jdpp._base.failures import with_failures_contained
from jdpp._base.precision import PLAIN, with_precision
from jdpp._base.tracing import (
    concrete,
    eagerly_if_concrete,
    is_concrete,
    is_staging,
    off_mesh,
    outside_trace,
    precise,
    unguarded,
)

P = ParamSpec("P")
T = TypeVar("T")


@unguarded()
def dispatch(
    function: Callable[..., T],
    *arguments: Any,
    checks: Callable[..., Iterable[Check]] = lambda *_: (),
    error: Callable[..., Exception] | None = None,
    unpad: Callable[[T], T] | None = None,
    routes: Callable[[Any], Iterable[Mapping[str, Any]]] | None = None,
    **static: Any,
) -> T:
    """`function(*arguments, **static)`, which marks a failure with a `status`, with NaN, or by `InvalidKernelError`.

    A concrete `Subject` goes through `attempts.on_concrete` until one succeeds. A failure that remains is raised,
    except under a trace, where it is the result.

    Args:
        function: a compiled implementation, or on concrete values any function.
        arguments: its pytree arguments.
        checks: of the concrete arguments, to name a cause that the subject cannot.
        error: makes the exception for a status from the result and the arguments, in place of the checks.
        unpad: takes padded items off the result. It marks a call whose time goes into compiling, if it is small.
        routes: gives, for the subject of an attempt, the further static arguments to try in turn.
        static: its static arguments.
    """
    subject, others, is_staged = arguments[0], arguments[1:], is_staging()
    run: Callable[..., T] = functools.partial(function, **static)
    setting: Callable[[], Any] = nullcontext
    # A call within an implementation stays in the attempt of that one.
    is_outermost = isinstance(subject, Subject) and subject.precision is PLAIN
    plan: Iterable[Attempt] = [Attempt(arguments)]
    if is_outermost and not subject.is_concrete():
        plan = [Attempt((attempts.final(subject), *others))]
        # Those options mark draws and chains, which have no derivative.
        run = run if routes or error else with_failures_contained(run, may_close_over=subject.has_exact_entries())
    elif is_outermost and not is_concrete(others):
        run = functools.partial(closed_over, run)
    elif is_outermost:
        plan, setting = attempts.on_concrete(subject, others, unpad), outside_trace if is_staged else nullcontext

    with setting():
        failure = None
        for attempt in plan if routes is None else attempts.by_routes(plan, routes):
            if failure is not None and failure not in attempt.retry_on:
                continue
            # A failed result may be as large as the next.
            last, result = attempt, None
            with attempt.setting():
                try:
                    failure = _failure(result := run(*attempt.arguments, **attempt.options))
                except InvalidKernelError:
                    if not (is_outermost and attempt.arguments[0].precision.is_provisional):
                        raise
                    failure = Status.IMPRECISE
            if failure not in attempts.RETRIED:
                break
        if failure and not is_staged and (values := concrete(last.arguments)) is not None:
            with last.setting():
                _raise(result, values, checks, error)
        finished: T = last.finish(result)
    return off_mesh(with_precision(finished, None)) if is_outermost else finished


def _failure(result: Any) -> Status:
    """What is known to have gone wrong."""
    if hasattr(result, "status"):
        return Status(np.max(np.asarray(result.status), initial=0)) if is_concrete(result.status) else Status.OK
    values = concrete(result)
    if values is None:
        return Status.OK
    leaves = [leaf for leaf in jax.tree.leaves(values) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    # On a CPU the host reads them in place, and nothing need be compiled.
    nan = any(np.isnan(np.asarray(leaf)).any() for leaf in leaves) if is_on_cpu(leaves) else has_failed(leaves)
    return Status.INVALID_KERNEL if is_concrete(nan) and nan else Status.OK


@precise
def _raise(result: Any, arguments: Any, checks: Callable[..., Any], error: Callable[..., Exception] | None) -> NoReturn:
    if error is not None:
        raise error(result, *arguments)
    if isinstance(arguments[0], Subject):
        arguments[0].diagnose(lambda: enforce(checks(*arguments)))
    enforce(checks(*arguments))
    raise _failure(result).error()


def construction(function: Callable[P, T]) -> Callable[P, T]:
    """For a function whose values choose shapes: concrete arguments stay concrete, even inside `jit`."""

    @functools.wraps(function)
    @precise
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with eagerly_if_concrete(args, kwargs):
            return function(*args, **kwargs)

    return wrapped

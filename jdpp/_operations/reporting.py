"""Calling the compiled core of a verb, and naming the cause if it fails."""

from collections.abc import Callable
from typing import Any, TypeVar

from jdpp._base.calls import _has_failed, call
from jdpp._base.tracing import known
from jdpp._processes import Process, explain

T = TypeVar("T")


def answer(
    core: Callable[..., T], dpp: Process, *arguments: Any, cause: Callable[[Process], None] | None = None, **static: Any
) -> T:
    """`call` for a core of a process. An error names what is wrong with `dpp`; if nothing is, `cause` may raise."""
    is_lazy = dpp._matrix._is_lazy
    return call(core, dpp, *arguments, explain=lambda known, *_: explain(known, cause), is_lazy=is_lazy, **static)


def reported(result: T, dpp: Process, other_cause: Callable[[Process], None] | None = None) -> T:
    """`result`, unless it is known to hold NaN."""
    if _has_failed(result) and (process := known(dpp)) is not None:
        explain(process, other_cause)
    return result

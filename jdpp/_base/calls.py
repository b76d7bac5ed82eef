"""The door from a public function to its compiled core."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base import attempt, widening
from jdpp._base.errors import Status
from jdpp._base.tracing import is_known, is_staging, known, precise

T = TypeVar("T")


def call(
    core: Callable[..., T], *arguments: Any, explain: Callable[..., None] | None, is_lazy: bool = False, **static: Any
) -> T:
    """`core(*arguments, **static)`, which marks a failure with a `status` or else with NaN.

    Under a trace that is the result. On known values a first try fails wherever it is in doubt, and a second
    settles the matter, in float64 if the first was in float32. If that fails too, `explain(*arguments)` raises.
    """

    def last_try(arguments: Any) -> T:
        with attempt.changed(exact_entries=is_lazy):
            result = core(*arguments, **static)
            if explain is not None and _has_failed(result) and (values := known(arguments)) is not None:
                precise(explain)(*values)
        return result

    if not is_known(arguments) or is_staging():
        return last_try(arguments)
    has_originals = any(widening.has_original(leaf) and leaf.ndim > 1 for leaf in jax.tree.leaves(arguments))
    with attempt.changed(provisional=True, exact_entries=is_lazy or has_originals):
        result = core(*arguments, **static)
    if is_known(result) and not _has_failed(result):
        return result
    # A kernel function may close over a tracer.
    if not is_known(result) or not widening.can_widen(arguments):
        return last_try(arguments)
    del result
    with widening.float64():
        result = last_try(widening.widened(arguments))
    return widening.narrowed(result)


def _has_failed(result: Any) -> bool:
    if hasattr(result, "status"):
        return is_known(result.status) and bool(np.any(np.asarray(result.status) != Status.OK))
    values = known(result)
    return values is not None and is_known(failed := has_nan(values)) and bool(failed)


@jax.jit
def has_nan(tree: Any) -> Array:
    return jnp.any(jnp.array([jnp.any(jnp.isnan(leaf)) for leaf in jax.tree.leaves(tree)], bool))

"""A concrete subject beside traced arguments. Its attempts become a branch of the traced program."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdpp._base import attempts, loops, widening
from jdpp._base.batching import any_in_batch
from jdpp._base.precision import with_precision
from jdpp._base.tracing import compiled, is_concrete, is_staging, outside_trace, with_derivative_of
from jdpp._base.versions import HAS_FLOAT64_BRANCHES

T = TypeVar("T")


def closed_over(run: Callable[..., T], subject: attempts.Subject, *others: Any) -> T:
    """`run(subject, *others)`, and again in float64 where that fails. Derivatives stay in float32."""
    with outside_trace():
        first, last, can_widen = attempts.provisional(subject), attempts.final(subject), subject.can_widen()

    def plainly(*others: Any) -> T:
        return with_precision(run(last, *others), None)

    def in_two_attempts(*others: Any) -> T:
        result = with_precision(run(first, *others), None)
        failed = has_failed(result) | attempts.is_beyond_range(subject)

        def second(*others: Any) -> T:
            with outside_trace():
                wide = attempts.in_float64(subject)
            # It may have a `Float64Only` field, which the first result lacks.
            leaves = dict(jax.tree.leaves_with_path(run(wide, *widening.widened(others))))
            return jax.tree.map_with_path(lambda path, _: leaves[path], result)

        def retried() -> T:
            return jax.tree.map(
                lambda new, old: jnp.where(failed, new.astype(old.dtype), old),
                widening.in_float64(second)(*others),
                result,
            )

        if is_concrete(is_needed := any_in_batch(failed)):
            return retried() if is_needed else result
        return loops.cond(is_needed, retried, lambda: result)

    @compiled()
    def on_platform(*others: Any) -> T:
        return lax.platform_dependent(*others, cpu=in_two_attempts, cuda=in_two_attempts, default=plainly)

    if not can_widen or (is_staging() and not HAS_FLOAT64_BRANCHES):
        return plainly(*others)
    return with_derivative_of(on_platform if is_staging() else in_two_attempts, plainly)(*others)


@jax.jit
def has_failed(result: Any) -> Array:
    """Whether a result calls for another attempt."""
    if hasattr(result, "status"):
        return jnp.any(jnp.isin(result.status, np.array(attempts.RETRIED, np.int32)))
    leaves = [leaf for leaf in jax.tree.leaves(result) if jnp.issubdtype(leaf.dtype, jnp.inexact)]
    return jnp.any(jnp.array([jnp.any(jnp.isnan(leaf)) for leaf in leaves], bool))

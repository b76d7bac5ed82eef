"""The routes from a process to a sampler. With known values, an imprecise one gives way to one that resolves more."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jdpp._base import widening
from jdpp._base.errors import Status
from jdpp._base.tracing import compiled, is_known, round_up
from jdpp._processes import Process
from jdpp._sampling.batches import draw_shaped
from jdpp._sampling.eigenvectors.dual import Dual
from jdpp._sampling.eigenvectors.mixture import Diagonalized
from jdpp._sampling.sampler import Method, Sampler
from jdpp._subset import Subset

# The fastest method for the draws at hand, and that for an open-ended number.
Methods = tuple[Method, Method]


def set_up(dpp: Process, methods: Methods, is_one_shot: bool) -> Sampler:
    """The core of `prepare`."""
    fixed = dpp if is_known(dpp) else lax.stop_gradient(dpp)
    sampler = _first_precise(dpp, methods, is_one_shot, functools.partial(_prepared, fixed))
    if not is_known(sampler) or dpp.traits.fixed_size is not None:
        return sampler
    return sampler.fitted_to(min(round_up(int(sampler._size_bound)), sampler.max_size))


def set_up_and_draw(dpp: Process, key: Array, methods: Methods, shape: tuple[int, ...]) -> Subset:
    """The core of a few draws from a known Hermitian process of fixed size, whose shapes no value chooses."""
    return _first_precise(dpp, methods, True, functools.partial(_in_one_program, dpp, key, shape))


def _first_precise(dpp: Process, methods: Methods, is_one_shot: bool, attempt: Callable[[Any, bool], Any]) -> Any:
    fastest, safest = methods
    has_dual = (
        is_one_shot and dpp.precision.is_provisional and isinstance(fastest, type) and issubclass(fastest, Diagonalized)
    )
    routes = [(fastest, True)] * (has_dual and Dual.applies_to(dpp))
    routes += [(fastest, False)] * (fastest is not safest and not dpp.precision.is_widened) + [(safest, False)]
    for method, is_dual in routes:
        result = attempt(method, is_dual)
        if not is_known(result) or Status.IMPRECISE not in np.asarray(result.status):
            break
    return result


def _prepared(dpp: Process, method: Any, is_dual: bool) -> Sampler:
    return Dual.prepare(dpp, method) if is_dual else method.prepare(dpp)


@compiled("shape", "method", "is_dual")
def _in_one_program(dpp: Process, key: Array, shape: tuple[int, ...], method: Method, is_dual: bool) -> Subset:
    sampler = dpp.derived(_prepared(dpp, method, is_dual))
    # As `prepare` would hand it over.
    sampler = widening.cast_down(sampler) if dpp.precision.is_widened else sampler
    return draw_shaped(sampler, jax.random.split(key, shape) if shape else key)

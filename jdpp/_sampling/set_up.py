"""The routes from a process to a sampler. An imprecise one gives way to one that resolves more."""

from typing import Any

import jax
from jax import Array, lax

from jdpp._base.tracing import compiled, is_concrete, round_up
from jdpp._processes import Process
from jdpp._sampling.batches import draw_shaped
from jdpp._sampling.eigenvectors.dual import Dual
from jdpp._sampling.eigenvectors.mixture import Diagonalized
from jdpp._sampling.sampler import Method, Sampler
from jdpp._subset import Subset


def routes(dpp: Process, *, fastest: Method, safest: Method, is_one_shot: bool) -> list[dict[str, Any]]:
    """The options of `set_up` for one attempt. `safest` is the method for an open-ended number of draws."""
    may_be_dual = is_one_shot and dpp.precision.is_provisional and isinstance(fastest, type)
    is_dual = may_be_dual and issubclass(fastest, Diagonalized) and Dual.applies_to(dpp)  # type: ignore[arg-type]
    methods = [fastest] * (fastest is not safest and not dpp.precision.is_widened) + [safest]
    return [{"method": fastest, "is_dual": True}] * is_dual + [{"method": each, "is_dual": False} for each in methods]


def set_up(dpp: Process, method: Any, is_dual: bool) -> Sampler:
    """The implementation of `prepare`."""
    fixed = dpp if is_concrete(dpp) else lax.stop_gradient(dpp)
    sampler = Dual.prepare(fixed, method) if is_dual else method.prepare(fixed)
    if not is_concrete(sampler) or dpp.traits.fixed_size is not None:
        return sampler
    return sampler.fitted_to(min(round_up(int(sampler._size_bound)), sampler.max_size))


@compiled("shape", "method", "is_dual")
def set_up_and_draw(dpp: Process, key: Array, shape: tuple[int, ...], method: Method, is_dual: bool) -> Subset:
    """A few draws from a Hermitian process of fixed size, whose shapes no value chooses, in one program."""
    sampler = set_up(dpp, method, is_dual).for_draws(dpp.precision)
    return draw_shaped(sampler, jax.random.split(key, shape) if shape else key)

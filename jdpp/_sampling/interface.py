"""`prepare` and `sample`."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding
from jaxtyping import Array, PRNGKeyArray

from jdpp._base import compilation, meshes, tuning, widening
from jdpp._base.arguments import as_count, as_key, as_shape
from jdpp._base.attempts import is_local_call, optimization_level, unchanged
from jdpp._base.dispatch import dispatch
from jdpp._base.errors import LimitError, Status
from jdpp._base.tracing import compiled, concrete
from jdpp._processes import Process, require_process
from jdpp._processes.traced_size import filled
from jdpp._sampling.batches import draw_shaped, draw_sharded
from jdpp._sampling.intermediate.planning import Intermediate
from jdpp._sampling.methods import choose_method, prepared_by_values
from jdpp._sampling.sampler import Sampler
from jdpp._sampling.set_up import routes, set_up, set_up_and_draw
from jdpp._subset import Subset


def prepare(
    dpp: Process, *, method: str = "auto", max_size: int | None = None, max_tries: int | None = None
) -> Sampler:
    """Validate and decompose `dpp` once, for any number of calls to `sample`.

    Args:
        dpp: any process.
        method: "spectral" (the chain rule, O(n size²) a draw), "rejection" (a draw does not depend on n),
            "intermediate" (a set-up linear in n for a kernel of any rank, which must be concrete and not traced),
            "thinning" or "sequential" (no eigendecomposition), "ridge" (for a `Ridge` over a `LowRank`), or "auto" for
            the fastest over many draws.
        max_size: the padded length of the draws. A draw exceeds the default with probability below 1e-12. For a traced
            process the default is the largest size that its shapes allow.
        max_tries: the most proposals in a draw, for "intermediate" and for a nonsymmetric process by rejection or of
            fixed size. A draw exceeds the default with probability below 1e-12. If a nonsymmetric process needs more
            than 10,000 on average, a draw fails at once unless you pass this.

    Returns:
        What `sample` takes in place of the process.

    Raises:
        InvalidKernelError: if the process is not valid, or cannot have its fixed size.
        ValueError: if the method is unknown, or cannot serve this process.
        LimitError: if the set-up or the draws are out of reach.

    Cost:
        O(n³) for a dense kernel, O(n r²) at rank r, and linear in n for "intermediate".

    >>> import jax.numpy as jnp, jdpp
    >>> jdpp.prepare(jdpp.FixedSize(jdpp.LEnsemble(jnp.eye(5)), 2))
    Sampler(method='spectral', n=5, max_size=2)
    """
    return _sampler(require_process(dpp), method, max_size, max_tries, draws=None)


def sample(
    key: PRNGKeyArray,
    dpp_or_prepared: Process | Sampler,
    *,
    shape: int | tuple[int, ...] = (),
    method: str = "auto",
    max_size: int | None = None,
    max_tries: int | None = None,
    sharding: NamedSharding | None = None,
) -> Subset:
    """Independent exact draws, as a `Subset` with batch axes `shape`.

    Given a process, this prepares it first, by the method that is fastest for so many draws. Before mapping over many
    keys, call `prepare`. With concrete values a failure raises; under a trace it shows in `status`.

    Args:
        key: a JAX key of either kind.
        dpp_or_prepared: a process, or the result of `prepare`.
        shape: the batch shape.
        method: as for `prepare`.
        max_size: as for `prepare`.
        max_tries: as for `prepare`.
        sharding: spreads the axes of `shape` over devices. The draws are the same as on one device.

    Returns:
        The draws. `.to_list()` gives their items.

    Raises:
        InvalidKernelError: if the process is not valid, or cannot have its fixed size.
        LimitError: if a draw outgrows `max_size` or `max_tries`.

    Cost:
        That of `prepare` unless it is done, and then that of the method for each draw.

    >>> import jax, jax.numpy as jnp, jdpp
    >>> dpp = jdpp.FixedSize(jdpp.LEnsemble(jnp.eye(5)), 2)
    >>> jdpp.sample(jax.random.key(0), dpp, shape=(3,))
    Subset(shape=(3,), sizes 2 to 2, n=5)
    """
    key, shape = as_key(key), as_shape(shape)
    if sharding is not None and not isinstance(sharding, NamedSharding):
        raise TypeError(f"sharding must be a jax.sharding.NamedSharding, not {type(sharding).__name__}.")
    if static := filled(dpp_or_prepared):
        options: Any = {"method": method, "max_tries": max_tries, "shape": shape, "sharding": sharding}
        return static.without_spares(sample(key, static.dpp, **options))
    source, count = dpp_or_prepared, math.prod(shape)
    is_local = bool(shape or isinstance(source, Process)) and sharding is None and is_local_call((key, source))
    # A few draws from a new process take less time than their program takes to compile.
    is_one_shot = is_local and isinstance(source, Process) and 0 < count <= tuning.FEW_DRAWS
    if (
        is_one_shot
        and max_size is max_tries is None
        and isinstance(source, Process)
        and _needs_no_values(source, method)
    ):
        unpad = functools.partial(Subset._replace, n=source.n)
        return dispatch(
            set_up_and_draw, source, key, unpad=unpad, routes=_routes(source, method, count, True), shape=shape
        )
    sampler = _sampler(source, method, max_size, max_tries, count, is_one_shot)
    is_spread, level = (
        sharding is not None and meshes.is_spread(source),
        optimization_level(source) if is_one_shot else 2,
    )
    with compilation.locally(is_local, level), widening.drawing_from(sampler):
        subsets = dispatch(
            _sample, sampler, key, error=_error, shape=shape, sharding=sharding, is_spread=is_spread
        ).subsets
    return subsets if sampler.n == source.n else subsets.padded(source.n, None if max_size is not None else source.n)


class _Draws(NamedTuple):
    subsets: Subset
    status: Array  # the worst


@compiled("shape", "sharding", "is_spread")
def _sample(
    sampler: Sampler, key: Array, shape: tuple[int, ...], sharding: NamedSharding | None, is_spread: bool
) -> _Draws:
    keys = jax.random.split(key, shape) if shape else key
    subsets = draw_shaped(sampler, keys) if sharding is None else draw_sharded(sampler, keys, sharding, is_spread)
    return _Draws(subsets, jnp.max(subsets.status, initial=0))


def _needs_no_values(dpp: Process, method: str) -> bool:
    """Whether shapes alone decide the sampler and the length of its draws."""
    traits = require_process(dpp).traits
    is_plain = dpp.hermitian and not (traits.is_lazy or traits.is_ridged)
    return is_plain and traits.fixed_size is not None and method != Intermediate.method


def _routes(dpp: Process, method: str, draws: int | None, is_one_shot: bool) -> Callable[[Process], Any]:
    fastest, safest = (choose_method(dpp, method, count) for count in (draws, None))
    return functools.partial(routes, fastest=fastest, safest=safest, is_one_shot=is_one_shot)


def _error(draws: _Draws, sampler: Sampler, key: Array) -> Exception:
    return sampler.error(Status(int(draws.status)))


def _sampler(
    source: Process | Sampler,
    method: str,
    max_size: int | None,
    max_tries: int | None,
    draws: int | None,
    is_one_shot: bool = False,
) -> Sampler:
    """The sampler that these arguments ask for. `draws` is how many will be made, if that is known."""
    if isinstance(source, Sampler):
        if method not in ("auto", source.method):
            raise ValueError(f"This sampler was prepared for method={source.method!r}. Pass {method!r} to prepare.")
        if source.status.ndim:
            raise ValueError("This is a stack of samplers. Map over it with jax.vmap.")
    else:
        size = require_process(source).traits.fixed_size
        if max_size is not None and as_count(max_size, "max_size") < (size or 0):
            raise LimitError(f"max_size={max_size} is below the fixed size {size}. Raise max_size.")
        # A process that a jitted function closes over is prepared once, while tracing, not in every call.
        options = _routes(source, method, draws, is_one_shot)
        dpp, unpad = concrete(source) or source, unchanged if is_one_shot else None
        source = prepared_by_values(dpp, method, draws) or dispatch(set_up, dpp, unpad=unpad, routes=options)
    source = source if max_size is None else source._replace(max_size=as_count(max_size, "max_size"))
    return source if max_tries is None else source.limited_to(as_count(max_tries, "max_tries", minimum=1))

"""`prepare` and `sample`."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import NamedSharding
from jaxtyping import Array, PRNGKeyArray

from jdpp._base.arguments import as_count, as_key, as_shape
from jdpp._base.calls import call
from jdpp._base.errors import LimitError, Status
from jdpp._base.tracing import compiled, is_known, is_staging, round_up
from jdpp._processes import Process, explain, require_process
from jdpp._sampling.batches import draw_shaped, draw_sharded
from jdpp._sampling.methods import choose_method
from jdpp._sampling.sampler import Sampler
from jdpp._subset import Subset


def prepare(
    dpp: Process, *, method: str = "auto", max_size: int | None = None, max_tries: int | None = None
) -> Sampler:
    """Validate and decompose `dpp` once, for any number of calls to `sample`.

    Args:
        dpp: any process.
        method: "spectral" (the chain rule, O(n size²) a draw), "rejection" (a draw does not depend on n),
            "thinning" or "sequential" (no eigendecomposition), or "auto" for the fastest over many draws.
        max_size: the padded length of the draws. By default a bound that a draw passes with probability
            below 1e-12, rounded up; for a traced process, its rank bound.
        max_tries: for a nonsymmetric process of fixed size, the most sequential passes in a draw. The sampler's
            `expected_tries` is their mean. By default a bound passed with probability below 1e-12, unless the
            mean is above 10,000: then a draw fails at once.

    >>> import jax.numpy as jnp, jdpp
    >>> jdpp.prepare(jdpp.FixedSize(jdpp.LEnsemble(jnp.eye(5)), 2))
    Sampler(method='spectral', n=5, max_size=2)
    """
    return _limited(_prepare(dpp, method, max_size, draws=None), max_tries)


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

    Given a process, this prepares it first, and "auto" then counts the set-up too: a few draws from a dense
    kernel of varying size use no eigendecomposition. Before mapping over many keys, call `prepare`. With known
    values a failure raises; under a trace it shows in `status`.

    Args:
        key: a JAX key of either kind.
        dpp_or_prepared: a process, or the result of `prepare`.
        shape: the batch shape.
        method: as for `prepare`.
        max_size: as for `prepare`.
        max_tries: as for `prepare`.
        sharding: spreads the axes of `shape` over devices. The draws are the same as on one device.

    >>> import jax, jax.numpy as jnp, jdpp
    >>> dpp = jdpp.FixedSize(jdpp.LEnsemble(jnp.eye(5)), 2)
    >>> jdpp.sample(jax.random.key(0), dpp, shape=(3,))
    Subset(shape=(3,), sizes 2 to 2, n=5)
    """
    key, shape = as_key(key), as_shape(shape)
    if sharding is not None and not isinstance(sharding, NamedSharding):
        raise TypeError(f"sharding must be a jax.sharding.NamedSharding, not {type(sharding).__name__}.")
    if isinstance(dpp_or_prepared, Sampler):
        sampler = _as_requested(dpp_or_prepared, method, max_size)
    else:
        sampler = _prepare(dpp_or_prepared, method, max_size, math.prod(shape))
    sampler = _limited(sampler, max_tries)
    subsets, worst = _sample(key, sampler, shape, sharding)
    if is_known(worst) and int(worst) != Status.OK:
        if worst == Status.OVERFLOW:
            raise LimitError(
                f"A draw has more than max_size={sampler.max_size} items. Raise max_size; "
                f"{sampler._size_bound} is enough for this process."
            )
        raise sampler._error(Status(int(worst)))
    return subsets


@compiled("shape", "sharding")
def _sample(
    key: Array, sampler: Sampler, shape: tuple[int, ...], sharding: NamedSharding | None
) -> tuple[Subset, Array]:
    keys = jax.random.split(key, shape) if shape else key
    subsets = draw_shaped(sampler, keys) if sharding is None else draw_sharded(sampler, keys, sharding)
    return subsets, jnp.max(subsets.status, initial=0)


def _prepare(dpp: Process, method: str, max_size: int | None, draws: int | None) -> Sampler:
    require_process(dpp)
    if max_size is not None and as_count(max_size, "max_size") < (dpp._fixed_size or 0):
        raise LimitError(f"max_size={max_size} is below the fixed size {dpp._fixed_size}. Raise max_size.")
    dpp, is_lazy = dpp if is_known(dpp) else lax.stop_gradient(dpp), dpp._matrix._is_lazy
    if not is_known(dpp):
        sampler = call(choose_method(dpp, method, draws)._prepare, dpp, explain=None, is_lazy=is_lazy)
        return _as_requested(sampler, "auto", max_size)
    # A process that a jitted function closes over is prepared once, while tracing, not in every call.
    on_failure = None if is_staging() else explain
    with jax.core.eval_context():
        sampler = call(_prepare_known, dpp, explain=on_failure, is_lazy=is_lazy, method=method, draws=draws)
    return _as_requested(sampler, "auto", max_size)


def _prepare_known(dpp: Process, method: str, draws: int | None) -> Sampler:
    algorithm = choose_method(dpp, method, draws)
    sampler = algorithm._prepare(dpp)
    if int(sampler.status) == Status.IMPRECISE and choose_method(dpp, method, None) is not algorithm:
        # Eigenvalues can tell the rounding noise of a huge kernel from its small directions.
        return _prepare_known(dpp, method, None)
    if dpp._fixed_size is not None:
        return sampler
    return sampler._fitted_to(min(round_up(int(sampler._size_bound)), sampler.max_size))


def _limited(sampler: Sampler, max_tries: int | None) -> Sampler:
    return sampler if max_tries is None else sampler._limited_to(as_count(max_tries, "max_tries", minimum=1))


def _as_requested(sampler: Sampler, method: str, max_size: int | None) -> Sampler:
    if method not in ("auto", sampler.method):
        raise ValueError(f"This sampler was prepared for method={sampler.method!r}. Pass {method!r} to prepare.")
    if sampler.status.ndim:
        raise ValueError("This is a stack of samplers. Map over it with jax.vmap.")
    return sampler if max_size is None else sampler._replace(max_size=as_count(max_size, "max_size"))

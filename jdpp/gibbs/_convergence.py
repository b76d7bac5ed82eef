"""Whether several chains agree."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jdpp._base import tuning
from jdpp._base.batching import map_in_chunks
from jdpp._base.dispatch import dispatch
from jdpp._base.errors import InvalidKernelError, Status
from jdpp._base.tracing import compiled, nan_unless
from jdpp._processes import Process, require_process
from jdpp._subset import Subset, SubsetLike, as_subset


def rhat(dpp: Process, subsets: SubsetLike) -> Float[Array, ""]:
    """The potential scale reduction R̂ of some chains, which is near 1 once they have converged. Be wary above 1.05.

    This is the rank-normalised split R̂, and the larger of its values for two statistics. One is the log-weight of a
    subset. The other is a fixed random sum over its items, which shows whether some items never leave. Chains that all
    miss the same subsets go unnoticed. It costs one determinant a sample, and never builds a lazy kernel.

    Args:
        dpp: the process that the chains ran on.
        subsets: of shape (num_chains, num_samples), from `run`; at least 4 samples, and better 20 or more.

    Returns:
        One number.

    Raises:
        ValueError: if `subsets` has another shape.

    >>> import jax.numpy as jnp, jdpp
    >>> dpp = jdpp.FixedSize(jdpp.LEnsemble(jnp.eye(4)), 1)
    >>> bool(jdpp.gibbs.rhat(dpp, [[[0], [0], [1], [0]], [[2], [2], [2], [2]]]) > 1.05)
    True
    """
    samples = as_subset(subsets, require_process(dpp).n, "subsets", tight=True)
    if len(samples.shape) != 2 or samples.shape[1] < 4 or not samples.shape[0]:
        raise ValueError(
            f"subsets must have shape (num_chains, num_samples) with 4 samples or more, not {samples.shape}. Pass "
            "num_chains to gibbs.run."
        )
    unweighable = InvalidKernelError("One of the subsets has a weight that is negative or NaN under this process.")
    return dispatch(_rhat, dpp, samples, error=lambda *_: unweighable)


@compiled()
def _rhat(dpp: Process, subsets: Subset) -> Array:
    dpp, indices = lax.stop_gradient(dpp), subsets.indices.reshape(subsets.size.size, subsets.max_size)
    log_weights = map_in_chunks(dpp.log_weight, indices, max(tuning.ENTRIES_IN_CACHE // (1 + indices.shape[1] ** 2), 1))
    marks = jax.random.normal(jax.random.key(jnp.uint32(0), impl="threefry2x32"), (dpp.n,), jnp.float32)
    sums = jnp.sum(marks.at[indices].get(mode="fill", fill_value=0), axis=1)
    worst = jnp.maximum(*(_split_rhat(values.reshape(subsets.shape)) for values in (log_weights, sums)))
    return nan_unless(jnp.all(subsets.status == Status.OK) & ~jnp.any(jnp.isnan(log_weights)), worst)


def _split_rhat(values: Array) -> Array:
    length = values.shape[1] // 2
    halves = values[:, -2 * length :].reshape(-1, length)
    ordered = jnp.sort(halves.ravel())
    twice_ranks = jnp.searchsorted(ordered, halves, side="left") + jnp.searchsorted(ordered, halves, side="right")
    scores = jax.scipy.special.ndtri(twice_ranks.astype(values.dtype) / (2 * halves.size))
    within, between = jnp.mean(jnp.var(scores, axis=1, ddof=1)), jnp.var(jnp.mean(scores, axis=1), ddof=1)
    ratio = jnp.where(within > 0, between / jnp.where(within > 0, within, 1), jnp.inf)
    return jnp.where(ordered[0] == ordered[-1], 1, jnp.sqrt((length - 1) / length + ratio))

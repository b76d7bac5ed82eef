"""Where the last item of a sample falls, given the others."""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jdpp._base.dispatch import dispatch
from jdpp._base.errors import InvalidKernelError, Status
from jdpp._base.tracing import compiled, nan_unless
from jdpp._operations.batching import map_over_indices
from jdpp._processes import Process, require_process
from jdpp._subset import Subset, SubsetLike, as_subset


def conditional_density(dpp: Process, given: SubsetLike) -> Float[Array, "*batch n"]:
    """For each item x, P(X = given ∪ {x}) divided by its sum over x (Flat, equation 23).

    For an L-ensemble this is proportional to L_xx - L_xY L_Y⁻¹ L_Yx. It takes any process, flat limits included, and
    needs no normaliser, so a lazy matrix stays lazy. To draw it as a function of x, make the ground set the given
    points followed by a grid.

    Args:
        dpp: any process.
        given: a `Subset`, a boolean mask or indices, with any leading batch axes.

    Returns:
        n probabilities for each subset.

    Raises:
        InvalidKernelError: if no sample consists of `given` and one more item.

    Cost:
        O(n size³).

    >>> import jdpp
    >>> dpp = jdpp.flat_limit_expand(jdpp.kernels.Gaussian(), [0.0, 1.0, 3.0], size=2)
    >>> (10 * jdpp.flat.conditional_density(dpp, [0])).round(3).tolist()
    [0.0, 1.0, 9.0]
    """
    subset = as_subset(given, require_process(dpp).n, "given", tight=True)

    def impossible(concrete: Process, *_: Any) -> NoReturn:
        raise InvalidKernelError(
            f"No sample consists of {subset} and one more item, up to rounding in {concrete.dtype}. Give distinct "
            "points, one item fewer than a sample can have."
        )

    return dispatch(_conditional_density, dpp, subset, checks=impossible)


@compiled()
def _conditional_density(dpp: Process, given: Subset) -> Array:
    if given.shape:
        return jax.vmap(_conditional_density, (None, 0))(dpp, given)

    def log_weight(item: Array) -> Array:
        repeated = jnp.any(given.indices == item[0])
        return jnp.where(repeated, -jnp.inf, dpp.log_weight(jnp.sort(jnp.concatenate([given.indices, item]))))

    entries = max(dpp.traits.entries_per_weight, 4 * (given.max_size + 1) ** 2)
    log_weights = map_over_indices(log_weight, entries, jnp.arange(dpp.n, dtype=jnp.int32)[:, None])
    valid = (given.status == Status.OK) & dpp.varying.is_valid(affordably=True)
    return nan_unless(valid, jax.nn.softmax(log_weights))

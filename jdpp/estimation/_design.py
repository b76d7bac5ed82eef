"""`design`."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jdpp._base.arguments import as_count, as_points, as_real
from jdpp._base.calls import call
from jdpp._base.checks import Check, all_hold, finite
from jdpp._base.coordinates import centred
from jdpp._base.tracing import compiled, eagerly_if_known, known, nan_unless
from jdpp._numerics.hilbert import hilbert_order
from jdpp._processes import Design
from jdpp._processes.design import largest_size


def design(probabilities: ArrayLike, points: ArrayLike | None = None, *, max_size: int | None = None) -> Design:
    """A DPP with P(i in X) = probabilities[i], whose samples are spread evenly over the points.

    The items are sorted along a Hilbert curve, and every stretch of it gets its expected number of items to within
    two. The size is the sum of the probabilities, or one of the two integers next to it. A sum that misses an integer
    by rounding alone counts as that integer. The law is that of ordered pivotal sampling, and the kernel that of
    Loonis and Mary: Determinantal sampling designs.

    It costs one sort and O(n) memory. A prepared draw costs O(size log n). `log_prob`, `inclusion_probabilities`, the
    moments of the size and this module's functions cost O(n); other functions build an n × size factor of K.

    Args:
        probabilities: (n,), each in [0, 1].
        points: (n, d) or (n,), in units in which Euclidean distance makes sense. Of more than three coordinates the
            six leading principal components count. Without points, the items repel in the order given.
        max_size: the padded length of a sample. By default the sum rounded up, or n if the probabilities are traced.

    Returns:
        A process. Under a trace, bad input makes one whose draws fail and whose numbers are NaN.

    Raises:
        InvalidKernelError: for a probability outside [0, 1], or a coordinate that is not finite.
        LimitError: if the sum is above `max_size`.

    Example:
        >>> import jax, jdpp
        >>> dpp = jdpp.estimation.design([0.5, 0.5, 0.5, 0.5], points=[0.0, 5.0, 0.1, 5.1])
        >>> sorted(set(map(tuple, jdpp.sample(jax.random.key(0), dpp, shape=100).to_list())))
        [(0, 1), (0, 3), (1, 2), (2, 3)]
    """
    chances = as_real(probabilities, "probabilities")
    if chances.ndim != 1 or not chances.size:
        raise ValueError(f"probabilities must have shape (n,), one for each item, not {jax.typeof(chances)}.")
    cloud = None if points is None else as_points(centred(points))
    if cloud is not None and len(cloud) != len(chances):
        raise ValueError(f"points must have one row for each of the {len(chances)} items, not shape {cloud.shape}.")
    values = known(chances)
    with eagerly_if_known(chances):
        size, is_whole = largest_size(chances)
    if max_size is None:
        max_size = len(chances) if values is None else max(int(size), 1)

    def checks(chances: Array, is_whole: Array, cloud: Array | None) -> Iterator[Check]:
        yield from () if cloud is None else [finite(cloud, "points")]
        yield from Design(chances, jnp.arange(len(chances)), is_whole, max_size).checks()

    return call(_design, chances, is_whole, cloud, checks=checks, max_size=as_count(max_size, "max_size", 1))


@compiled("max_size")
def _design(probabilities: Array, is_whole: Array, points: Array | None, max_size: int) -> Design:
    order = jnp.arange(len(probabilities), dtype=jnp.int32) if points is None else hilbert_order(points)
    result = Design(probabilities, order, is_whole, max_size)
    return nan_unless(all_hold([*result.checks(), *([] if points is None else [finite(points, "points")])]), result)

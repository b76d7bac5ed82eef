"""`design`."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jdpp._base.arguments import as_count, as_points, as_real
from jdpp._base.checks import Check, all_hold, finite
from jdpp._base.coordinates import centred
from jdpp._base.dispatch import dispatch
from jdpp._base.labels import require_aligned
from jdpp._base.tracing import compiled, concrete, eagerly_if_concrete, nan_unless
from jdpp._numerics.hilbert import hilbert_order
from jdpp._processes import Design
from jdpp._processes.design import Strata, largest_size
from jdpp.estimation._strata import as_strata, named_parts


def design(
    probabilities: ArrayLike, points: ArrayLike | None = None, *, strata: Any = None, max_size: int | None = None
) -> Design:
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
        strata: a label for each item, or a table or list of columns of labels whose combinations are the strata. Traced
            labels are numbers. The strata are sampled independently, and what is said of the size holds for each.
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
    require_aligned(probabilities=probabilities, points=points, **named_parts(strata, len(chances)))
    cloud = None if points is None else as_points(centred(points))
    if cloud is not None and len(cloud) != len(chances):
        raise ValueError(f"points must have one row for each of the {len(chances)} items, not shape {cloud.shape}.")
    labels = None if strata is None else as_strata(strata, len(chances))[0]
    with eagerly_if_concrete(chances, labels):
        size, is_whole, firsts = _sizes(chances, labels)
    if max_size is None:
        max_size = len(chances) if concrete(size) is None else max(int(size), 1)

    def checks(unsorted: Design, labels: Array | None, cloud: Array | None) -> Iterator[Check]:
        yield from () if cloud is None else [finite(cloud, "points")]
        yield from _along_curve(unsorted, labels, None, check=False).checks()

    unsorted = Design(chances, None, is_whole, as_count(max_size, "max_size", 1), firsts)  # type: ignore[arg-type]
    return dispatch(lambda parts: _along_curve(*parts), (unsorted, labels, cloud), checks=lambda parts: checks(*parts))


@compiled()
def _sizes(probabilities: Array, labels: Array | None) -> tuple[Array, Array, Array | None]:
    """The largest size, whether the sums are whole, and where the strata begin once the items are sorted by them."""
    if labels is None:
        size, is_whole = largest_size(probabilities, Strata(jnp.zeros(len(probabilities), jnp.int32)))
        return size, is_whole[0], None
    firsts = jnp.searchsorted(ordered := jnp.sort(labels), ordered).astype(jnp.int32)
    return *largest_size(probabilities[jnp.argsort(labels)], Strata(firsts)), firsts


@compiled("check")
def _along_curve(unsorted: Design, labels: Array | None, points: Array | None, check: bool = True) -> Design:
    order = jnp.arange(unsorted.n, dtype=jnp.int32) if points is None else hilbert_order(points)
    result = unsorted._replace(order=order if labels is None else order[jnp.argsort(labels[order])])
    checks = [*result.checks(), *([] if points is None else [finite(points, "points")])]
    is_labelled = True if labels is None else jnp.all(labels >= 0)
    return nan_unless(all_hold(checks) & is_labelled, result) if check else result

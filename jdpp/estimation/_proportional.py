"""`proportional`."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jdpp._base.arguments import as_real
from jdpp._base.batching import while_any
from jdpp._base.checks import Check, all_hold
from jdpp._base.dispatch import dispatch
from jdpp._base.labels import require_aligned
from jdpp._base.tracing import compiled, nan_unless
from jdpp._processes.design import Strata, nearest_size
from jdpp.estimation._strata import as_strata, named_parts


def proportional(sizes: ArrayLike, size: Any, *, strata: Any = None) -> Float[Array, " n"]:
    """Inclusion probabilities in proportion to `sizes`, for `design`.

    An item whose probability would pass 1 is always drawn, and the others share what is left of the sample.

    Args:
        sizes: (n,) measures that are not negative, such as areas or turnovers, in any unit.
        size: the number of items in a sample. With `strata` it is the number in each stratum: one for all, a mapping
            from labels to numbers, or an array in the order of the sorted labels. A categorical sorts by its
            categories, as in pandas.
        strata: as for `design`.

    Returns:
        (n,) probabilities that sum to `size`, in each stratum. Under a trace they are NaN for input that would raise.

    Raises:
        ValueError: if a measure is negative or not finite, or fewer than `size` items have a positive one.

    >>> import jdpp
    >>> jdpp.estimation.proportional([100, 6, 2], 2).round(6).tolist()
    [1.0, 0.75, 0.25]
    """
    measures = as_real(sizes, "sizes")
    if measures.ndim != 1 or not measures.size:
        raise ValueError(f"sizes must have shape (n,), one for each item, not {jax.typeof(measures)}.")
    n = len(measures)
    require_aligned(sizes=sizes, **named_parts(strata, n))
    places, labels = (np.zeros(n, np.int32), [None]) if strata is None else as_strata(strata, n)
    if hasattr(size, "items"):
        if strata is None or labels is None:
            raise TypeError("size can be a mapping only beside strata that are not traced. Pass a number or an array.")
        if absent := [label for label in labels if label not in size]:
            raise ValueError(f"size has no number for the stratum {absent[0]!r}.")
        if empty := list({label for label, count in size.items() if count} - set(labels)):
            raise ValueError(f"size asks for {size[empty[0]]} of the stratum {empty[0]!r}, which has no item.")
        size = [size[label] for label in labels]
    wanted = as_real(size, "size", *() if labels is None else ((), (len(labels),)))

    def checks(parts: tuple[Array, Array, Array]) -> Iterator[Check]:
        return _checks(*parts, None if strata is None else labels)

    return dispatch(_proportional, (measures, wanted.astype(measures.dtype), places), checks=checks)


def _for_items(wanted: Array, places: Array) -> Array:
    return wanted.at[places].get(mode="fill") if wanted.ndim else jnp.broadcast_to(wanted, places.shape)


def _checks(measures: Array, wanted: Array, places: Array, labels: list[Any] | None = None) -> Iterator[Check]:
    is_measure = (measures >= 0) & (measures < np.inf) & (places >= 0)
    yield Check(
        jnp.all(is_measure),
        lambda: (
            f"sizes has {measures[is_measure.argmin()]} for item {is_measure.argmin()}. Each must be finite and not "
            "negative."
        ),
        ValueError,
    )
    wanted, counts = _for_items(wanted, places), jnp.zeros_like(places).at[places].add(measures > 0)[places]
    fits = (wanted >= 0) & (wanted <= counts)

    def message() -> str:
        item = int(fits.argmin())
        where = "" if labels is None else f" in the stratum {labels[int(places[item])]!r}"
        return f"size={wanted[item]:g} is not between 0 and the {counts[item]} items of positive size{where}."

    yield Check(jnp.all(fits), message, ValueError)


@compiled()
def _proportional(parts: tuple[Array, Array, Array]) -> Array:
    measures, wanted, places = parts
    order = jnp.argsort(places)
    measures, wanted = measures[order], _for_items(wanted, places)[order]
    strata = Strata(jnp.searchsorted(places[order], places[order]).astype(jnp.int32))

    def shared(measures: Array, wanted: Array, is_certain: Array) -> Array:
        free = jnp.where(is_certain, 0, measures)
        unit = lax.stop_gradient(jnp.zeros_like(free).at[strata.firsts].max(free)[strata.firsts])
        free, left = free / jnp.where(unit > 0, unit, 1), wanted - strata.total(is_certain.astype(free.dtype))
        rate = jnp.maximum(left, 0) / jnp.maximum(strata.total(free), 1)
        chances = jnp.where(is_certain, 1, rate * free)
        # A plain sum of many terms is too rough for `design` to take the total for an integer.
        whole, excess = nearest_size(lax.stop_gradient(jnp.minimum(chances, 1)), strata)
        missing = wanted - whole.astype(free.dtype) + excess - strata.total(jnp.maximum(chances - 1, 0))
        correction = lax.stop_gradient(missing / jnp.where(left > missing, left - missing, 1))
        return jnp.where(is_certain, 1, chances * (1 + correction))

    def capped(state: tuple[Array, Array]) -> tuple[Array, Array]:
        is_over = shared(*lax.stop_gradient((measures, wanted)), state[0]) > 1
        return state[0] | is_over, jnp.any(is_over)

    is_certain = while_any(lambda state: state[1], capped, (jnp.zeros(len(order), bool), jnp.array(True)))[0]
    chances = jnp.zeros_like(measures).at[order].set(jnp.minimum(shared(measures, wanted, is_certain), 1))
    return nan_unless(all_hold(_checks(*parts)), chances)

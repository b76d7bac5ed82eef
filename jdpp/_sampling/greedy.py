"""Greedy search for the likeliest subset of a given size."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from jdpp._base.arguments import as_count
from jdpp._base.calls import call
from jdpp._base.checks import Check, all_hold, enforce
from jdpp._base.errors import InvalidKernelError, Status, precision_advice
from jdpp._base.pytree import Pytree, static
from jdpp._base.tracing import any_lane, compiled
from jdpp._processes import Process, require_process
from jdpp._processes.process import Pair
from jdpp._sampling.picking import Picks, pick
from jdpp._sampling.sampler import status_of
from jdpp._sampling.shortlist import is_worthwhile, shortlist
from jdpp._subset import Subset, from_items

# Up to this many items the whole kernel is validated; beyond, that would cost more than the search.
_VALIDATED_ITEMS = 128


class GreedyOrder(Pytree):
    """The picks of `greedy_order`.

    Attributes:
        items: in the order picked. Past the rank, which only a traced call returns, they are n.
        gains: the factor by which each pick multiplied the determinant, and 0 past the rank. The first p picks
            of an extended process gain their leverage in V.
        status: `Status.OK`, or `Status.INVALID_KERNEL` for an invalid kernel or a size above the rank.
        n: the size of the ground set.
    """

    items: Int32[Array, " size"]
    gains: Float[Array, " size"]
    status: Int32[Array, ""]
    n: int = static()


def greedy_map(dpp: Process, size: int | None = None) -> Subset:
    """A likely subset of `size` items: each pick multiplies the probability by as much as one item can.

    Incremental Cholesky, O(n size²), reading `size` rows of L, so a lazy kernel is never built. Beyond 128 items
    only what it reads is validated. A `Marginal` is converted to its likelihood form first. `size` defaults to
    that of a `FixedSize`. The search is a heuristic: finding the likeliest subset is NP-hard.

    >>> import jdpp
    >>> jdpp.greedy_map(jdpp.LEnsemble([[3.0, 2.9, 0.0], [2.9, 2.9, 0.0], [0.0, 0.0, 1.0]]), 2)
    Subset([0, 2], n=3)
    """
    return _as_subset(greedy_order(dpp, size))


@compiled()
def _as_subset(order: GreedyOrder) -> Subset:
    return from_items(order.items, order.n, order.status)


def greedy_order(dpp: Process, size: int | None = None) -> GreedyOrder:
    """The picks of `greedy_map` in their order, with their gains.

    >>> import jdpp
    >>> order = jdpp.greedy_order(jdpp.LEnsemble([[1.0, 1.0], [1.0, 4.0]]), 2)
    >>> order.items.tolist(), order.gains.tolist()
    ([1, 0], [4.0, 0.75])
    """
    fixed = require_process(dpp)._fixed_size
    if size is None and fixed is None:
        raise TypeError("Give a size, or a FixedSize process.")
    size = as_count(fixed if size is None else size, "size")
    if size > dpp.n or fixed not in (None, size):
        limit = (
            f"the process has fixed size {fixed}" if size <= dpp.n else f"there are {dpp.n} items, so the rank is less"
        )
        raise InvalidKernelError(f"size={size} is impossible: {limit}.")

    def explain(known: Process) -> None:
        enforce(known._affordable_checks())
        enforce(search_checks(known, pick(known, known._pair(), size), size))

    return call(_greedy_order, dpp._varying, explain=explain, size=size)


@compiled("size")
def _greedy_order(dpp: Process, size: int) -> GreedyOrder:
    dpp = lax.stop_gradient(dpp)
    pair = dpp._pair()
    if not dpp.hermitian or len(pair.active) or not is_worthwhile(dpp.n, size):
        return _search(dpp, pair, size)
    items, listed, bound = shortlist(pair.L)

    def on_the_list() -> GreedyOrder:
        order = _search(dpp, pair._replace(L=listed, V=pair.V[items]), size)
        return order._replace(items=items[order.items])

    def on_all_items() -> GreedyOrder:
        return _search(dpp, pair, size)

    # Equal qualities, for one, leave the list no chance.
    promising = any_lane(jnp.sum(jnp.real(listed._diagonal()) > bound) >= size)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(on_the_list))
    order = lax.cond(promising, on_the_list, lambda: blank)
    settled = (order.status == Status.OK) & (jnp.min(order.gains) > bound)
    return lax.cond(any_lane(~settled), on_all_items, lambda: order)


def _search(dpp: Process, pair: Pair, size: int) -> GreedyOrder:
    picks = pick(dpp, pair, size)
    valid = all_hold(search_checks(dpp, picks, size)) & jnp.all(jnp.isfinite(picks.gains))
    if dpp.n <= _VALIDATED_ITEMS:
        valid &= dpp._passes_affordable_checks()
    return GreedyOrder(picks.items, picks.gains, status_of(valid), dpp.n)


def search_checks(dpp: Process, picks: Picks, size: int) -> Iterator[Check]:
    """The search met a valid kernel, and found `size` items."""
    yield from picks.checks
    yield Check(
        picks.required <= size,
        lambda: f"size={size} is impossible: every sample of this process has at least {picks.required} items.",
    )
    cause = "the numerical rank" if dpp.hermitian else "the rank, or the end of this path for a nonsymmetric kernel,"
    yield Check(
        picks.taken == size,
        lambda: (
            f"size={size} is above {cause} {picks.taken} in {dpp.dtype}: no further item keeps the probability "
            f"positive. Lower size to {picks.taken} or less, or add features or a small multiple of the identity."
            + precision_advice(dpp.dtype)
        ),
    )

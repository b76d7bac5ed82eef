"""Greedy search for the likeliest subset of a given size."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from jdpp._base import loops, tuning
from jdpp._base.arguments import as_count
from jdpp._base.calls import call
from jdpp._base.checks import Check, all_hold
from jdpp._base.errors import InvalidKernelError, Status, status_of
from jdpp._base.pytree import Pytree, static
from jdpp._base.tracing import any_lane, compiled
from jdpp._greedy.shortlist import is_worthwhile, shortlist
from jdpp._processes import Process, require_process
from jdpp._processes.forms import LikelihoodForm
from jdpp._processes.pivoting import pick, search_checks
from jdpp._subset import Subset, from_items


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
    fixed = require_process(dpp).traits.fixed_size
    if size is None and fixed is None:
        raise TypeError("Give a size, or a FixedSize process.")
    size = as_count(fixed if size is None else size, "size")
    if size > dpp.n or fixed not in (None, size):
        limit = (
            f"the process has fixed size {fixed}" if size <= dpp.n else f"there are {dpp.n} items, so the rank is less"
        )
        raise InvalidKernelError(f"size={size} is impossible: {limit}.")

    def checks(known: Process) -> Iterator[Check]:
        return search_checks(known, pick(known, known.likelihood_form(), size), size)

    return call(_greedy_order, dpp.varying, checks=checks, size=size)


@compiled("size")
def _greedy_order(dpp: Process, size: int) -> GreedyOrder:
    dpp = lax.stop_gradient(dpp)
    pair = dpp.likelihood_form()
    if not dpp.hermitian or len(pair.active) or not is_worthwhile(dpp.n, size):
        return _search(dpp, pair, size)
    items, listed, bound = shortlist(pair.L)

    def on_the_list() -> GreedyOrder:
        order = _search(dpp, pair._replace(L=listed, V=pair.V[items]), size)
        return order._replace(items=items[order.items])

    def on_all_items() -> GreedyOrder:
        return _search(dpp, pair, size)

    # Equal qualities, for one, leave the list no chance.
    promising = any_lane(jnp.sum(jnp.real(listed.diagonal()) > bound) >= size)
    blank = GreedyOrder(jnp.zeros(size, jnp.int32), jnp.zeros(size, bound.dtype), jnp.zeros((), jnp.int32), dpp.n)
    order = loops.cond(promising, on_the_list, lambda: blank)
    settled = (order.status == Status.OK) & (jnp.min(order.gains) > bound)
    return loops.cond(any_lane(~settled), on_all_items, lambda: order)


def _search(dpp: Process, pair: LikelihoodForm, size: int) -> GreedyOrder:
    picks = pick(dpp, pair, size)
    valid = all_hold(search_checks(dpp, picks, size)) & jnp.all(jnp.isfinite(picks.gains))
    if dpp.n <= tuning.VALIDATED_ITEMS:
        valid &= dpp.is_valid(affordably=True)
    return GreedyOrder(picks.items, picks.gains, status_of(valid), dpp.n)

"""Greedy search for the likeliest subset of a given size."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int32

from jdpp._base import tuning
from jdpp._base.arguments import as_count
from jdpp._base.attempts import is_local_call
from jdpp._base.checks import Check, all_hold
from jdpp._base.dispatch import dispatch
from jdpp._base.errors import InvalidKernelError, status_of
from jdpp._base.pytree import Pytree, static
from jdpp._base.tracing import compiled, is_concrete, is_staging
from jdpp._greedy.blocked import search
from jdpp._greedy.pairs import paired_search
from jdpp._greedy.progress import Report, progress
from jdpp._greedy.swaps import local_optimum
from jdpp._matrices.pivoted import Objective, pivot_noise
from jdpp._processes import Extended, Process, require_process
from jdpp._processes.pivoting import Picks, Remainder, search_checks
from jdpp._processes.traced_size import filled
from jdpp._subset import Subset, from_items

# Up to this many items the whole kernel is validated; beyond, that would cost more than the search.
VALIDATED_ITEMS = 128
# Qualities count as equal if the diagonal varies by less than this share.
FLAT_DIAGONAL = 0.01


class GreedyOrder(Pytree):
    """The picks of `greedy_order`.

    Attributes:
        items: in the order picked. Past the rank, which only a traced call returns, they are n.
        gains: the factor by which each pick multiplied the determinant, and 0 past the rank. For the first p picks of
            an extended process it is their leverage in V. If two items were picked as a pair, each has the square root
            of the pair's gain.
        status: `Status.OK`, or `Status.INVALID_KERNEL` for an invalid kernel or a size above the rank.
        n: the size of the ground set.
    """

    items: Int32[Array, " size"]
    gains: Float[Array, " size"]
    status: Int32[Array, ""]
    n: int = static()


def greedy_map(dpp: Process, size: int | None = None, *, refine: bool = False) -> Subset:
    """A likely subset of `size` items: each pick multiplies the probability by as much as one item can.

    It costs O(n size²) and reads about `size` rows of L, so a lazy kernel is never built. Beyond 128 items, only those
    rows are validated. If no single item has a positive gain under a nonsymmetric kernel, it picks a pair. The search
    is a heuristic: finding the likeliest subset is NP-hard.

    Args:
        dpp: any process. A `Marginal` is converted to its likelihood form first.
        size: static; by default that of a `FixedSize`.
        refine: afterwards, swap items until no single swap raises the probability beyond rounding. A swap costs as much
            as the search. This gives D-optimal designs and rows of maximal volume.

    Returns:
        The subset, which under a trace is empty and has a `status` where this would raise.

    Raises:
        InvalidKernelError: if the kernel proves invalid, or `size` is above its rank. `Ridge` lifts the rank.

    >>> import jdpp
    >>> jdpp.greedy_map(jdpp.LEnsemble([[3.0, 2.9, 0.0], [2.9, 2.9, 0.0], [0.0, 0.0, 1.0]]), 2)
    Subset([0, 2], n=3)
    """
    if size is None and (static := filled(dpp)):
        return static.without_spares(greedy_map(static.dpp, refine=refine))
    order = greedy_order(dpp, size)
    if refine and 0 < len(order.items) < order.n:
        order = dispatch(_refined, dpp.varying, order)
    # On the host a new n compiles nothing.
    return Subset.from_lists(np.asarray(order.items), order.n) if is_local_call(order) else _as_subset(order)


@compiled()
def _refined(dpp: Process, order: GreedyOrder) -> GreedyOrder:
    items, status = local_optimum(lax.stop_gradient(dpp), order.items, order.status)
    return order._replace(items=items, status=status)


@compiled()
def _as_subset(order: GreedyOrder) -> Subset:
    return from_items(order.items, order.n, order.status)


def greedy_order(dpp: Process, size: int | None = None) -> GreedyOrder:
    """The picks of `greedy_map` in their order, with their gains.

    Given the earlier picks A, item i gains det L_(A + i) / det L_A. The cost is O(n size²).

    Args:
        dpp: any process.
        size: static; by default that of a `FixedSize`.

    Returns:
        The items, their gains and a status.

    Raises:
        InvalidKernelError: as for `greedy_map`.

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

    def checks(concrete: Process, _: Report | None) -> Iterator[Check]:
        return search_checks(concrete, _picks(concrete, size, None), size)

    # Other forms are converted first, and there rounding would decide ties.
    is_paddable = dpp.varying.traits.is_l_ensemble or isinstance(dpp.varying, Extended)
    # A long search spends its time in XLA's own loops, and so needs all their optimisation.
    is_brief = dpp.n <= tuning.COARSE_BUCKETS[-1]
    unpad = (lambda order: order._replace(n=dpp.n)) if is_paddable and is_brief else None
    with progress("greedy", dpp.n, size, is_concrete(dpp) and not is_staging()) as report:
        return dispatch(_greedy_order, dpp.varying, report, checks=checks, unpad=unpad, size=size)


@compiled("size")
def _greedy_order(dpp: Process, report: Report | None, size: int) -> GreedyOrder:
    dpp = lax.stop_gradient(dpp)
    picks = _picks(dpp, size, report)
    valid = all_hold(search_checks(dpp, picks, size)) & jnp.all(jnp.isfinite(picks.gains))
    if dpp.n <= VALIDATED_ITEMS:
        valid &= dpp.is_valid(affordably=True)
    return GreedyOrder(picks.items, picks.gains, status_of(valid), dpp.n)


def _picks(dpp: Process, size: int, report: Report | None) -> Picks:
    left = Remainder.of(dpp, dpp.likelihood_form(), size)
    if not dpp.hermitian:
        return left.completed(paired_search(left.L, left.magnitude, left.is_open, size, left.limit, report), False)
    diagonal = jnp.real(left.L.diagonal())
    objective = Objective(
        jnp.where(left.is_open, jnp.zeros_like(diagonal), -jnp.inf), pivot_noise(left.magnitude, size)
    )
    is_flat = jnp.min(jnp.where(diagonal > 0, diagonal, jnp.inf)) > (1 - FLAT_DIAGONAL) * jnp.max(diagonal)
    return left.completed(search(left.L, diagonal, objective, size, left.limit, report, is_flat), True)

"""Transforms whose result is nonsymmetric (Poinas, sections 1.3 and 2.1)."""

from collections.abc import Iterator
from typing import Any, NoReturn

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jdpp._base.arguments import as_real
from jdpp._base.checks import Check, all_hold
from jdpp._base.dispatch import dispatch
from jdpp._base.errors import InvalidKernelError, Status
from jdpp._base.labels import require_aligned
from jdpp._base.tracing import compiled, nan_unless
from jdpp._matrices import Dense
from jdpp._numerics import determinants, linalg
from jdpp._operations.conversions import to_l_ensemble
from jdpp._processes import LEnsemble, Marginal, Process
from jdpp._subset import Subset, SubsetLike, as_subset
from jdpp.nonsymmetric._arguments import require_dpp, require_real, within


def one_subset(items: SubsetLike, n: int, name: str) -> Subset:
    subset = as_subset(items, n, name)
    if subset.shape:
        raise ValueError(f"{name} must be one set, not a batch of shape {subset.shape}. For a batch use jax.vmap.")
    return subset


def particle_hole(dpp: Process, items: SubsetLike) -> Marginal:
    """The process with each of `items` taken out if it is in, and put in if it is out (Poinas, proposition 1.6).

    The rows of `items` come from I - K and the others from K. The result is dense.

    Args:
        dpp: a process of varying size.
        items: one subset, as a `Subset`, a boolean mask or indices.

    Returns:
        A nonsymmetric process on the same items.

    Raises:
        ValueError: for a process of fixed size.
        InvalidKernelError: if the process is not valid.
        LimitError: if a dense matrix would exceed `jdpp.dense_limit`.

    Cost:
        That of `jdpp.to_marginal`, and n² entries.

    >>> import jdpp
    >>> jdpp.nonsymmetric.particle_hole(jdpp.Marginal([[0.5, 0.5], [0.5, 0.5]]), [0]).K.tolist()
    [[0.5, -0.5], [0.5, 0.5]]
    """
    subset = one_subset(items, require_dpp(dpp, "particle_hole").n, "items")
    return dispatch(_particle_hole, dpp, subset)


@compiled()
def _particle_hole(dpp: Process, items: Subset) -> Marginal:
    return nan_unless(items.status == Status.OK, _flip(dpp, items.mask))


def flip(dpp: Process, probability: ArrayLike) -> Marginal:
    """The process after each item switches state independently with `probability`, one or one per item.

    Its dense kernel is diag(p)(I - K) + diag(1 - p) K (Poinas, proposition 1.8).

    Args:
        dpp: a process of varying size.
        probability: p, a number in [0, 1] or n of them.

    Returns:
        A process on the same items.

    Raises:
        ValueError: for a fixed size, or a probability outside [0, 1].
        InvalidKernelError: if the process is not valid.

    Cost:
        That of `jdpp.to_marginal`, and n² entries.

    >>> import jdpp
    >>> jdpp.nonsymmetric.flip(jdpp.Marginal([[1.0]]), 0.25).K.tolist()
    [[0.75]]
    """
    require_aligned(dpp=None, probability=probability)
    p = as_real(probability, "probability", (), (require_dpp(dpp, "flip").n,))
    return dispatch(_flip, dpp, p, checks=lambda _, p: [within(p, "probability")])


@compiled()
def _flip(dpp: Process, probability: Array) -> Marginal:
    marginal, p = dpp.marginal_form(), jnp.broadcast_to(probability.astype(dpp.real_dtype), (dpp.n,))
    K = linalg.add_to_diagonal((1 - 2 * p)[:, None] * marginal.matrix.dense(), p)
    noise = marginal.noise_floor + marginal.rounding_near_one * jnp.max(p)
    return nan_unless(within(p, "probability").holds, Marginal.computed(Dense(K), False, noise))


def principal_pivot(dpp: Process, items: SubsetLike) -> LEnsemble:
    """`particle_hole` as an L-ensemble: the principal pivot transform of L (Poinas, proposition 1.11).

    It exists if the process is an L-ensemble under which `items` has positive probability.

    Args:
        dpp: a process of varying size.
        items: one subset, as a `Subset`, a boolean mask or indices.

    Returns:
        A nonsymmetric L-ensemble on the same items.

    Raises:
        InvalidKernelError: if the process is no valid L-ensemble, or `items` has probability zero.

    Cost:
        O(n³).

    >>> import jdpp
    >>> jdpp.nonsymmetric.principal_pivot(jdpp.LEnsemble([[2.0, 1.0], [1.0, 2.0]]), [0]).L.tolist()
    [[0.5, -0.5], [0.5, 1.5]]
    """
    subset = one_subset(items, require_dpp(dpp, "principal_pivot").n, "items")

    def singular(*_: Any) -> NoReturn:
        raise InvalidKernelError(
            f"{subset} has no positive probability, up to rounding in {dpp.dtype}, so L cannot be pivoted on it. "
            "Use particle_hole, whose marginal kernel always exists."
        )

    return dispatch(_principal_pivot, to_l_ensemble(dpp), subset, checks=singular)


@compiled()
def _principal_pivot(dpp: Process, items: Subset) -> LEnsemble:
    L, inside = dpp.matrix.dense(), items.mask[:, None]
    identity = jnp.eye(dpp.n, dtype=L.dtype)
    pivoted = linalg.solve(jnp.where(inside, L, identity).T, jnp.where(inside, identity, L).T).T
    minor = determinants.minor(L, items.mask, determinants.entry_magnitude(L))
    possible = (
        (items.status == Status.OK)
        & (items.size <= dpp.traits.rank_bound)
        & jnp.isfinite(minor.log(False, dpp.precision))
    )
    return LEnsemble(nan_unless(possible, pivoted), hermitian=False)


def shrink(dpp: Process, amount: ArrayLike | None = None) -> Marginal:
    """The dense kernel (1 - amount) K + amount I / 2, which is valid if K is (Poinas, proposition 2.2).

    Without `amount` it takes the least that brings the norm of the parity kernel down to 1, in O(n³). That makes
    any real kernel valid, including one that was not (proposition 2.4). Every item moves toward probability 1 / 2.

    Args:
        dpp: a process of varying size.
        amount: a number in [0, 1].

    Returns:
        A process on the same items.

    Raises:
        ValueError: for a fixed size, an amount outside [0, 1], or a complex nonsymmetric kernel without one.

    >>> import jdpp
    >>> jdpp.nonsymmetric.shrink(jdpp.Marginal([[0.5, 1.0], [-1.0, 0.5]], hermitian=False)).K.round(6).tolist()
    [[0.5, 0.5], [-0.5, 0.5]]
    """
    require_dpp(dpp, "shrink")
    if amount is None and not dpp.hermitian:
        require_real(dpp, "shrink without an amount")
    share = None if amount is None else as_real(amount, "amount", ())
    return dispatch(_shrink, dpp, share, checks=_shrink_checks)


def _shrink_checks(dpp: Process, amount: Array | None) -> Iterator[Check]:
    yield from dpp.explicit().light_checks()
    if amount is not None:
        yield within(amount, "amount")


@compiled()
def _shrink(dpp: Process, amount: Array | None) -> Marginal:
    # The kernel is read without the checks of `_marginal`, because an invalid one is welcome here.
    if isinstance(dpp, LEnsemble) and not dpp.hermitian:
        determinant, resolvent, _ = dpp.factorable.resolvent(1.0)
        K = nan_unless(~determinant.is_zero, resolvent.dense())
    else:
        K = (dpp if isinstance(dpp, Marginal) else dpp.marginal_form()).matrix.dense()
    M = linalg.add_to_diagonal(-2 * K, 1.0)
    if amount is None:
        left, _, right = linalg.svd(M)
        share = 1 - 1 / jnp.maximum(jnp.real(jnp.conj(left[:, 0]) @ M @ jnp.conj(right[0])), 1)
    else:
        share = amount.astype(dpp.real_dtype)
    shrunk = Marginal(linalg.add_to_diagonal((1 - share) * K, share / 2), dpp.hermitian)
    return nan_unless(all_hold(_shrink_checks(dpp, amount)), shrunk)

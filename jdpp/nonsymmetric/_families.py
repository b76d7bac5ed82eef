"""The independent, projection and shared-point couplings (Poinas, section 4.2)."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jax.typing import ArrayLike

from jdpp._base.arguments import as_real
from jdpp._base.checks import Check, all_hold
from jdpp._base.dispatch import dispatch
from jdpp._base.labels import require_aligned
from jdpp._base.limit import require_dense_fits
from jdpp._base.tracing import compiled, nan_unless
from jdpp._matrices import Dense, LowRank, Matrix, validity
from jdpp._numerics import linalg
from jdpp._operations.conversions import to_marginal
from jdpp._processes import Marginal, Process
from jdpp.nonsymmetric._amplitude import amplitude
from jdpp.nonsymmetric._arguments import require_dpp, require_symmetric, within
from jdpp.nonsymmetric._coupling import Coupling


def independent_coupling(first: Process, second: Process | None = None) -> Coupling:
    """Independent draws of two DPPs on the same items, by default two of `first`. Low rank stays low rank.

    Args:
        first: the law of X₁, of varying size.
        second: the law of X₂.

    Returns:
        The coupling, whose joint kernel is block diagonal.

    Raises:
        ValueError: for a fixed size, or different numbers of items.

    Cost:
        That of `jdpp.to_marginal`.

    >>> import jdpp
    >>> jdpp.nonsymmetric.independent_coupling(jdpp.Marginal([[0.5]]), jdpp.Marginal([[0.25]])).joint.K.tolist()
    [[0.5, 0.0], [0.0, 0.25]]
    """
    second = first if second is None else second
    if require_dpp(first, "independent_coupling").n != require_dpp(second, "independent_coupling").n:
        raise ValueError(f"The processes must have the same items, but one has {first.n} and the other {second.n}.")
    return Coupling(_independent(to_marginal(first), to_marginal(second)))


@compiled()
def _independent(first: Marginal, second: Marginal) -> Marginal:
    A, B = first.matrix, second.matrix
    K: Matrix
    if isinstance(A, LowRank) and isinstance(B, LowRank):
        plain = A.core is None and B.core is None
        K = LowRank(block_diag(A.factor, B.factor), None if plain else block_diag(A.full_core, B.full_core))
    else:
        require_dense_fits(2 * A.n, 2 * A.n, A.dtype)
        K = Dense(block_diag(A.dense(), B.dense()))
    return Marginal.computed(K, first.hermitian and second.hermitian, first.noise_floor + second.noise_floor)


def projection_coupling(dpp: Process) -> Coupling:
    """X₁ follows a Hermitian `dpp` and X₂ its complement, with exactly n items together (Poinas, section 4.2).

    The dense joint kernel [[K, S], [S, I - K]] with S = √(K (I - K)) is a projection.

    Args:
        dpp: a Hermitian process of varying size.

    Returns:
        The coupling.

    Raises:
        ValueError: for a fixed size or a nonsymmetric kernel.
        InvalidKernelError: if the process is not valid.

    Cost:
        O(n³).

    >>> import jdpp
    >>> print(jdpp.nonsymmetric.projection_coupling(jdpp.Marginal([[0.2]])).joint.K.round(6))
    [[0.2 0.4]
     [0.4 0.8]]
    """
    return Coupling(dispatch(_projection, require_symmetric(dpp, "projection_coupling")))


@compiled()
def _projection(dpp: Process) -> Marginal:
    require_dense_fits(2 * dpp.n, 2 * dpp.n, dpp.dtype)
    marginal = dpp.marginal_form()
    K = marginal.matrix.dense()
    S = amplitude(K, jnp.zeros_like(marginal.noise_floor), marginal.noise_floor)
    joint = jnp.block([[K, S], [S, linalg.add_to_diagonal(-K, 1.0)]])
    return Marginal.computed(Dense(joint), True, marginal.noise_floor + marginal.rounding_near_one)


def shared_coupling(dpp: Process, probability: ArrayLike) -> Coupling:
    """Two copies of `dpp` in which an item of one is in the other too with `probability`, one or one per item.

    The dense joint kernel is [[K, K - diag(p)], [K, K]] (Poinas, proposition 4.1). At p = 1 the copies are equal, and
    at p = 0 they split one draw at random. Their union has the kernel diag(2 - p) K, which must be valid: that is
    checked in full if `dpp` is Hermitian, and otherwise on the diagonal.

    Args:
        dpp: a process of varying size.
        probability: p, a number in [0, 1] or n of them.

    Returns:
        The coupling.

    Raises:
        ValueError: for a fixed size, or a probability outside [0, 1].
        InvalidKernelError: if the process or the union is not valid.

    Cost:
        O(n³).

    >>> import jdpp
    >>> jdpp.nonsymmetric.cross_covariance(jdpp.nonsymmetric.shared_coupling(jdpp.Marginal([[0.5]]), 0.0)).tolist()
    [[-0.25]]
    """
    require_aligned(dpp=None, probability=probability)
    p = as_real(probability, "probability", (), (require_dpp(dpp, "shared_coupling").n,))
    return Coupling(dispatch(_shared, dpp, p, checks=_union_checks))


def _union_checks(dpp: Process, probability: Array) -> Iterator[Check]:
    yield within(probability, "probability")
    marginal = dpp.marginal_form()
    union = marginal.matrix.weighted(
        jnp.broadcast_to(jnp.sqrt(2 - probability.astype(dpp.real_dtype)), (dpp.n,))
    ).explicit()
    name, floor = "The kernel diag(2 - p) K of the union", 2 * marginal.noise_floor
    if dpp.hermitian:
        check = validity.contraction_check(union, name, floor)
    else:
        check = validity.diagonal_check(union, name, floor, 1)
    remedy = "Raise probability, or thin the process."
    yield Check(check.holds, lambda: f"{check.message().split('. ')[0]}. {remedy}")


@compiled()
def _shared(dpp: Process, probability: Array) -> Marginal:
    require_dense_fits(2 * dpp.n, 2 * dpp.n, dpp.dtype)
    marginal = dpp.marginal_form()
    K = marginal.matrix.dense()
    joint = Dense(jnp.block([[K, linalg.add_to_diagonal(K, -probability)], [K, K]]))
    valid = all_hold(_union_checks(marginal, probability))
    return nan_unless(valid, Marginal.computed(joint, False, 2 * marginal.noise_floor))

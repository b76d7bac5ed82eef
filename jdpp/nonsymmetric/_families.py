"""The independent, projection and shared-point couplings (Poinas, section 4.2)."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag
from jax.typing import ArrayLike

from jdpp._base import linalg
from jdpp._base.checks import Check, all_hold, enforce
from jdpp._base.reals import as_real
from jdpp._base.tracing import compiled, nan_unless
from jdpp._matrices import Dense, LowRank, Matrix, validity
from jdpp._matrices.limit import require_dense_fits
from jdpp._operations.conversions import to_marginal
from jdpp._operations.reporting import reported
from jdpp._processes import Marginal, Process
from jdpp.nonsymmetric._amplitude import amplitude
from jdpp.nonsymmetric._arguments import blamed, require_dpp, require_symmetric, within
from jdpp.nonsymmetric._coupling import Coupling


def independent_coupling(first: Process, second: Process | None = None) -> Coupling:
    """Independent draws of two DPPs on the same items, by default two of `first`. Low rank stays low rank.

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
    A, B = first._matrix, second._matrix
    K: Matrix
    if isinstance(A, LowRank) and isinstance(B, LowRank):
        plain = A.core is None and B.core is None
        K = LowRank(block_diag(A.factor, B.factor), None if plain else block_diag(A._full_core, B._full_core))
    else:
        require_dense_fits(2 * A.n, 2 * A.n, A.dtype)
        K = Dense(block_diag(A._dense(), B._dense()))
    return Marginal._computed(K, first.hermitian and second.hermitian, first._floor + second._floor)


def projection_coupling(dpp: Process) -> Coupling:
    """X₁ follows a Hermitian `dpp` and X₂ its complement, with exactly n items together (Poinas, section 4.2).

    The dense joint kernel [[K, S], [S, I - K]] with S = √(K (I - K)) is a projection. O(n³).

    >>> import jdpp
    >>> print(jdpp.nonsymmetric.projection_coupling(jdpp.Marginal([[0.2]])).joint.K.round(6))
    [[0.2 0.4]
     [0.4 0.8]]
    """
    return Coupling(reported(_projection(require_symmetric(dpp, "projection_coupling")), dpp))


@compiled()
def _projection(dpp: Process) -> Marginal:
    require_dense_fits(2 * dpp.n, 2 * dpp.n, dpp.dtype)
    marginal = dpp._marginal()
    K = marginal._matrix._dense()
    S = amplitude(K, jnp.zeros_like(marginal._floor), marginal._floor)
    joint = jnp.block([[K, S], [S, linalg.add_to_diagonal(-K, 1.0)]])
    return Marginal._computed(Dense(joint), True, marginal._floor + marginal._rounding_near_one)


def shared_coupling(dpp: Process, probability: ArrayLike) -> Coupling:
    """Two copies of `dpp` in which an item of one is in the other too with `probability`, one or one per item.

    The dense joint kernel is [[K, K - diag(p)], [K, K]] (Poinas, proposition 4.1). At p = 1 the copies are equal, and
    at p = 0 they split one draw at random. Their union has the kernel diag(2 - p) K, which must be valid: that is
    checked in full if `dpp` is Hermitian, and otherwise on the diagonal.

    >>> import jdpp
    >>> jdpp.nonsymmetric.cross_covariance(jdpp.nonsymmetric.shared_coupling(jdpp.Marginal([[0.5]]), 0.0)).tolist()
    [[-0.25]]
    """
    p = as_real(probability, "probability", (), (require_dpp(dpp, "shared_coupling").n,))
    joint = blamed(_shared(dpp, p), lambda p: [within(p, "probability")], p)
    return Coupling(reported(joint, dpp, lambda known: enforce(_union_checks(known, lax.stop_gradient(p)))))


def _union_checks(dpp: Process, probability: Array) -> Iterator[Check]:
    marginal = dpp._marginal()
    union = marginal._matrix._weighted(jnp.broadcast_to(jnp.sqrt(2 - probability.astype(dpp._real_dtype)), (dpp.n,)))
    name, floor = "The kernel diag(2 - p) K of the union", 2 * marginal._floor
    if dpp.hermitian:
        check = validity.contraction_check(union, name, floor)
    else:
        check = validity.diagonal_check(union, name, floor, 1)
    remedy = "Raise probability, or thin the process."
    yield Check(check.holds, lambda: f"{check.message().split('. ')[0]}. {remedy}")


@compiled()
def _shared(dpp: Process, probability: Array) -> Marginal:
    require_dense_fits(2 * dpp.n, 2 * dpp.n, dpp.dtype)
    marginal = dpp._marginal()
    K = marginal._matrix._dense()
    joint = Dense(jnp.block([[K, linalg.add_to_diagonal(K, -probability)], [K, K]]))
    valid = within(probability, "probability").holds & all_hold(_union_checks(marginal, probability))
    return nan_unless(valid, Marginal._computed(joint, False, 2 * marginal._floor))

"""Attractive couplings of a repulsive DPP with itself (Poinas, section 4.3)."""

from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import block_diag
from jax.typing import ArrayLike

from jdpp._base import tolerances
from jdpp._base.arguments import as_real
from jdpp._base.checks import Check, all_hold
from jdpp._base.dispatch import dispatch
from jdpp._base.limit import require_dense_fits
from jdpp._base.pytree import assign
from jdpp._base.tracing import compiled, nan_unless
from jdpp._matrices import Dense, LowRank, Matrix
from jdpp._numerics import linalg
from jdpp._processes import Marginal, Process
from jdpp.nonsymmetric._amplitude import amplitude
from jdpp.nonsymmetric._arguments import require_real, require_symmetric, within
from jdpp.nonsymmetric._coupling import Coupling


class AttractiveCoupling(Coupling):
    """What `attractive_coupling` returns: a `Coupling` that also holds the arguments that it was made from.

    Attributes:
        dpp: the law of each copy, before thinning.
        strength: from 0 to 1.
        reach: 1 or more.
        keep: the probability that an item survives, for each copy.
    """

    dpp: Process
    strength: Array
    reach: Array
    keep: Array

    def __init__(self, joint: Process, dpp: Process, strength: Array, reach: Array, keep: Array) -> None:
        assign(self, joint=joint, dpp=dpp, strength=strength, reach=reach, keep=keep)


def attractive_coupling(
    dpp: Process, strength: ArrayLike = 1.0, *, reach: ArrayLike = 1.0, keep: ArrayLike | Sequence[float] = (1.0, 1.0)
) -> AttractiveCoupling:
    """Two copies of a Hermitian DPP that attract each other. It is valid for all arguments in range.

    The joint kernel is [[K, A], [-A, K]] with A² = strength · K (I - K) (K / ‖K‖)^(reach² - 1), and the
    cross-covariance of items i and j is |A_ij|². This is Poinas's proposition 4.4 with μ = ν, where condition (4.3)
    allows the largest product μ ν.

    Args:
        dpp: the law of each copy.
        strength: from 0 (independent) to 1; the cross-covariance is proportional to it. At `reach=1` it is the
            correlation of the two sizes. There is no derivative at exactly 0.
        reach: 1 or more. It damps the fine modes, which for a sparse Gaussian kernel multiplies the range of the
            attraction by `reach`, and weakens it.
        keep: for each copy, the probability that an item survives an independent thinning. Use it for patterns of
            unequal density.

    Returns:
        The coupling, which also holds these arguments.

    Raises:
        ValueError: for a fixed size, a nonsymmetric kernel, or an argument out of range.
        InvalidKernelError: if the process is not valid.

    Cost:
        O(n³), or O(n r²) for low rank, which stays low rank.

    >>> import jdpp
    >>> print(jdpp.nonsymmetric.attractive_coupling(jdpp.Marginal([[0.2]]), 0.25).joint.K.round(6))
    [[ 0.2  0.2]
     [-0.2  0.2]]
    """
    require_symmetric(dpp, "attractive_coupling")
    options = as_real(strength, "strength", ()), as_real(reach, "reach", ()), as_real(keep, "keep", (2,))
    return dispatch(_attractive, dpp, *options, checks=lambda _, *options: _option_checks(*options))


def _option_checks(strength: Array, reach: Array, keep: Array) -> Iterator[Check]:
    yield within(strength, "strength")
    yield within(reach, "reach", 1, jnp.inf)
    yield within(keep, "keep")


@compiled()
def _attractive(dpp: Process, strength: Array, reach: Array, keep: Array) -> AttractiveCoupling:
    strength, reach, keep = (option.astype(dpp.real_dtype) for option in (strength, reach, keep))
    joint = attractive_joint(dpp, jnp.sqrt(strength), (reach**2 - 1) / 2, jnp.sqrt(keep))
    joint = nan_unless(all_hold(_option_checks(strength, reach, keep)), joint)
    return AttractiveCoupling(joint, dpp, strength, reach, keep)


def attractive_joint(dpp: Process, root_strength: Array, exponent: Array, root_keep: Array) -> Marginal:
    """The joint process, in the coordinates in which it is smooth. The signs of the roots do not change its law."""
    marginal = dpp.marginal_form()
    matrix, basis = marginal.matrix, None
    if isinstance(matrix, LowRank):
        basis, triangle = linalg.qr(matrix.factor)
        K = triangle @ matrix.core_times(linalg.adjoint(triangle))
    else:
        K = matrix.dense()
    A = root_strength * root_keep[0] * root_keep[1] * amplitude(K, exponent, marginal.noise_floor)
    return _joint(basis, [[root_keep[0] ** 2 * K, A], [-A, root_keep[1] ** 2 * K]], marginal.noise_floor)


def _joint(basis: Array | None, blocks: list[list[Array]], floor: Array) -> Marginal:
    """The process with these blocks, which are written in `basis` if there is one."""
    order = 2 * len(blocks[0][0])
    require_dense_fits(order, order, blocks[0][0].dtype)
    K: Matrix = Dense(jnp.block(blocks)) if basis is None else LowRank(block_diag(basis, basis), jnp.block(blocks))
    return Marginal.computed(K, False, floor)


def spectral_coupling(dpp: Process, mu: ArrayLike, nu: ArrayLike) -> Coupling:
    """The joint kernel [[K, A], [-B, K]] for a real symmetric K, where A and B share its eigenvectors.

    This is Poinas's proposition 4.4. Its condition (4.3), max(μ² + ν², |μ - ν| + 2 μ ν) ≤ 2 λ (1 - λ) for each
    eigenvalue λ, is checked.

    Args:
        dpp: the law of each copy.
        mu: the eigenvalues of A, zero or more, for the eigenvectors of `jdpp.to_spectral(dpp)`: largest λ first.
        nu: those of B.

    Returns:
        The coupling of two copies of `dpp`.

    Raises:
        ValueError: for a fixed size, or a kernel that is not real and symmetric.
        InvalidKernelError: if the process is not valid, or condition (4.3) fails.

    Cost:
        O(n³), or O(n r²) for low rank.

    >>> import jdpp
    >>> print(jdpp.nonsymmetric.spectral_coupling(jdpp.Marginal([[0.5]]), [0.4], [0.3]).joint.K.round(6))
    [[ 0.5  0.4]
     [-0.3  0.5]]
    """
    require_real(require_symmetric(dpp, "spectral_coupling"), "spectral_coupling")
    shape = (_eigenvalue_count(dpp),)
    mu, nu = as_real(mu, "mu", shape), as_real(nu, "nu", shape)

    def condition(concrete: Process, mu: Array, nu: Array) -> Iterator[Check]:
        return _condition_4_3(concrete.spectral_form().probabilities, mu, nu)

    return Coupling(dispatch(_spectral, dpp, mu, nu, checks=condition))


def _eigenvalue_count(dpp: Process) -> int:
    return jax.eval_shape(_eigenvalues, dpp).shape[0]


@compiled()
def _eigenvalues(dpp: Process) -> Array:
    return dpp.spectral_form().on


def _condition_4_3(probabilities: tuple[Array, Array], mu: Array, nu: Array) -> Iterator[Check]:
    yield within(mu, "mu", 0, jnp.inf)
    yield within(nu, "nu", 0, jnp.inf)
    absent, present = probabilities
    used, allowed = jnp.maximum(mu**2 + nu**2, jnp.abs(mu - nu) + 2 * mu * nu), 2 * present * absent

    def message() -> str:
        i = int(jnp.argmax(used - allowed))
        return (
            f"mu[{i}] = {mu[i]:.4g} and nu[{i}] = {nu[i]:.4g} are too large for the eigenvalue {present[i]:.4g}: "
            f"max(μ² + ν², |μ - ν| + 2μν) is {used[i]:.4g}, above 2λ(1 - λ) = {allowed[i]:.4g}. "
            "Lower them, or use attractive_coupling, which is always valid."
        )

    yield Check(jnp.max(used - allowed) <= tolerances.slack(present.dtype, len(present)) * jnp.max(present), message)


@compiled()
def _spectral(dpp: Process, mu: Array, nu: Array) -> Marginal:
    spectrum, mu, nu = dpp.spectral_form(), mu.astype(dpp.dtype), nu.astype(dpp.dtype)
    vectors, present, factored = spectrum.vectors, spectrum.probabilities[1], len(spectrum.on) < dpp.n

    def block(values: Array) -> Array:
        return jnp.diag(values) if factored else (vectors * values[None, :]) @ vectors.T

    K, floor = block(present), tolerances.rounding(dpp.dtype, len(present)) * jnp.max(present)
    joint = _joint(vectors if factored else None, [[K, block(mu)], [block(-nu), K]], floor)
    return nan_unless(spectrum.is_valid(None) & all_hold(_condition_4_3(spectrum.probabilities, mu, nu)), joint)

"""The same law in another representation."""

from typing import Any, NoReturn, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base.arguments import as_count
from jdpp._base.dispatch import dispatch
from jdpp._base.errors import InvalidKernelError
from jdpp._base.precision import assign_rounded
from jdpp._base.tracing import (
    compiled,
    eagerly_if_concrete,
    is_concrete,
    is_staging,
    nan_unless,
    on_host,
    unguarded,
    with_derivative_of,
)
from jdpp._matrices import Dense, Matrix
from jdpp._numerics import linalg
from jdpp._processes import Extended, FixedSize, LEnsemble, Marginal, Process, Spectral, require_process
from jdpp._processes.forms import LikelihoodForm
from jdpp._processes.process import require_hermitian

P = TypeVar("P", bound=Process)


def validate(dpp: P) -> P:
    """Return `dpp`, or raise `InvalidKernelError` with the cause. Under a trace, an invalid one turns NaN.

    Of a nonsymmetric kernel it checks only the diagonal, and that all is finite: `jdpp.nonsymmetric.check_validity`
    does more.

    Args:
        dpp: any process.

    Returns:
        The same process.

    Raises:
        InvalidKernelError: if the process is not valid.

    Cost:
        One or two Cholesky factorisations, and an eigendecomposition for a fixed size.

    >>> import jdpp
    >>> jdpp.validate(jdpp.Marginal([[1.5]]))
    Traceback (most recent call last):
    jdpp...InvalidKernelError: K has the eigenvalue 1.5, above 1 by 0.5...
    """
    require_process(dpp)
    return _validated(dpp, affordably=False)


def _validated(dpp: P, affordably: bool) -> P:
    """The process itself, with all its digits."""
    flag = dispatch(_validity, dpp, affordably=affordably)
    return dpp if is_concrete(flag) and np.asarray(flag) == 0 else nan_unless(flag == 0, dpp)


@compiled("affordably")
def _validity(dpp: Process, affordably: bool) -> Array:
    return jnp.where(dpp.is_valid(affordably), 0, jnp.nan).astype(dpp.real_dtype)


def to_marginal(dpp: Process) -> Marginal:
    """The marginal kernel K = Q Qᴴ + L (I + L)⁻¹, where Q spans V (Extended L-ensembles, theorem 2.9).

    Args:
        dpp: a process of varying size.

    Returns:
        The same law as a `Marginal`, whose kernel is `.K`.

    Raises:
        ValueError: for a process of fixed size, which has no marginal kernel.
        InvalidKernelError: if the process is not valid.

    Cost:
        O(n³), or O(n r²) for low rank, which stays low rank.

    >>> import jdpp
    >>> jdpp.to_marginal(jdpp.LEnsemble([[3.0]])).K.round(6).tolist()
    [[0.75]]
    """
    return dispatch(_to_marginal, require_process(dpp))


@compiled()
def _to_marginal(dpp: Process) -> Marginal:
    return cast(Marginal, dpp.marginal_form())


def to_spectral(dpp: Process) -> Spectral | FixedSize:
    """Diagonalise a Hermitian process. A `FixedSize` keeps its size.

    Eigenvalues within rounding error of 0 become 0, and those of K within rounding error of 1 become 1. The result has
    no gradient where any other eigenvalue repeats.

    Args:
        dpp: a Hermitian process.

    Returns:
        The same law as a `Spectral`, or a `FixedSize` of one.

    Raises:
        ValueError: for a nonsymmetric kernel.
        InvalidKernelError: if the process is not valid.
        PrecisionError: if the floating-point type cannot resolve the problem.

    Cost:
        O(n³), or O(n r²) at rank r.

    >>> import jdpp
    >>> jdpp.to_spectral(jdpp.Marginal([[1.0, 0.0], [0.0, 0.5]])).log_odds.tolist()
    [inf, 0.0]
    """
    require_hermitian(require_process(dpp), "to_spectral")
    return with_size_of(dpp, dispatch(_to_spectral, dpp))


@compiled()
def _to_spectral(dpp: Process) -> Spectral:
    return Spectral.of(dpp.spectral_form(), dpp.traits.fixed_size)


def to_extended(dpp: Process, *, projection_rank: int | None = None) -> Extended | FixedSize:
    """The pair (L; V) of any Hermitian process (Extended L-ensembles, theorem 2.10).

    V holds K's eigenvectors of eigenvalue 1. Low rank stays low rank, and a `FixedSize` keeps its size.

    Args:
        dpp: a Hermitian process.
        projection_rank: the number of eigenvalues equal to 1, which is checked. Under a trace without it, V is padded
            to the rank bound and `active` marks its real columns, which makes `log_prob` slower.

    Returns:
        The same law as an `Extended`, or a `FixedSize` of one.

    Raises:
        ValueError: for a nonsymmetric kernel.
        InvalidKernelError: if the process is not valid, or `projection_rank` is wrong.

    Cost:
        At most O(n³), or O(n r²) at rank r.

    >>> import jdpp
    >>> extended = jdpp.to_extended(jdpp.Marginal([[1.0, 0.0], [0.0, 0.5]]))
    >>> extended.L.tolist(), abs(extended.V).tolist()
    ([[0.0, 0.0], [0.0, 1.0]], [[1.0], [0.0]])
    """
    require_hermitian(require_process(dpp), "to_extended")
    inner = dpp.varying
    extended = (
        _validated(inner, True).as_extended()
        if isinstance(inner, LEnsemble | Extended)
        else dispatch(_to_extended, inner)
    )
    width = extended.V.shape[1]
    active: Any = np.ones(width, bool) if extended.active is None else extended.active
    if projection_rank is None and not is_concrete(active):
        return with_size_of(dpp, extended)
    count = on_host(active).sum()
    rank = int(count) if projection_rank is None else as_count(projection_rank, "projection_rank")
    if rank > width or (is_concrete(count) and count != rank and not is_staging()):
        found = int(count) if is_concrete(count) else f"at most {width}"
        raise InvalidKernelError(f"projection_rank={rank}, but K has {found} eigenvalues equal to 1.")
    columns = (~on_host(active)).argsort(stable=True)[:rank]
    with unguarded(), eagerly_if_concrete(extended):
        trimmed = extended._replace(V=None, active=None)
        assign_rounded(trimmed, extended.dtype, V=extended.given_values("V")[:, columns])
    return with_size_of(dpp, trimmed if is_concrete(count) and count == rank else nan_unless(count == rank, trimmed))


@compiled()
def _to_extended(dpp: Process) -> Extended:
    L, V, active, _ = _to_pair(dpp)
    return Extended(L, V, active=active)


@compiled()
def _to_pair(dpp: Process) -> LikelihoodForm:
    return nan_unless(dpp.is_valid(affordably=True), dpp.likelihood_form())


def to_l_ensemble(dpp: Process) -> LEnsemble | FixedSize:
    """The likelihood kernel L = K (I - K)⁻¹, which exists unless K has the eigenvalue 1.

    Low rank stays low rank, and a `FixedSize` keeps its size.

    Args:
        dpp: any process.

    Returns:
        The same law as an `LEnsemble`, whose kernel is `.L`, or a `FixedSize` of one.

    Raises:
        InvalidKernelError: if the process is not valid, or never draws the empty set.

    Cost:
        At most O(n³), or O(n r²) at rank r.

    >>> import jdpp
    >>> jdpp.to_l_ensemble(jdpp.Marginal([[0.75]])).L.tolist()
    [[3.0]]
    """

    def never_empty(concrete: Process, *_: Any) -> NoReturn:
        required = (
            f"{jnp.sum(concrete.likelihood_form().active)} eigenvalue(s)" if concrete.hermitian else "an eigenvalue"
        )
        raise InvalidKernelError(
            f"This process is not an L-ensemble: K has {required} equal to 1, up to rounding, so the empty set "
            "is never drawn. Use to_extended, which every Hermitian process has, or keep the marginal kernel."
        )

    if isinstance(inner := require_process(dpp).varying, LEnsemble):
        return with_size_of(dpp, _validated(inner, affordably=True))
    return with_size_of(dpp, dispatch(_to_l_ensemble, inner, checks=never_empty))


@compiled()
def _to_l_ensemble(dpp: Process) -> LEnsemble:
    def by_solve(dpp: Process) -> Matrix:
        determinant, L, _ = dpp.marginal_form().factorable.resolvent(-1.0)
        return nan_unless(jnp.isfinite(determinant.log(dpp.hermitian, dpp.precision)), L)

    def by_pair(dpp: Process) -> Matrix:
        L, _, active, _ = _to_pair(dpp)
        return nan_unless(~jnp.any(active), L)

    if not dpp.hermitian:
        return LEnsemble(by_solve(dpp), hermitian=False)
    if isinstance(dpp, Marginal) and not dpp.traits.is_factored:
        smooth = with_derivative_of(
            by_pair, lambda dpp: dpp.inherit_precision(Dense(linalg.hermitian_part(by_solve(dpp).dense())))
        )
        return LEnsemble(smooth(dpp))
    return LEnsemble(by_pair(dpp))


def with_size_of(original: Process, converted: P) -> P | FixedSize:
    """`converted`, at the fixed size of `original` if it has one."""
    return converted if original.traits.fixed_size is None else FixedSize(converted, original.traits.fixed_size)

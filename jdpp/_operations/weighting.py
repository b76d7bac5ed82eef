"""Processes from the qualities of items, and from the rows of a design matrix."""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jdpp._base import tolerances
from jdpp._base.arguments import as_count, as_real, unboxed
from jdpp._base.dispatch import construction, dispatch
from jdpp._base.errors import InvalidKernelError, PrecisionError
from jdpp._base.labels import require_aligned
from jdpp._base.limit import dense_fits
from jdpp._base.tracing import compiled, is_concrete, nan_unless
from jdpp._matrices import LowRank, Ridge
from jdpp._numerics import linalg
from jdpp._operations.conversions import to_extended, to_l_ensemble, with_size_of
from jdpp._processes import Extended, FixedSize, LEnsemble, Process, require_process
from jdpp._processes.reweighted import Reweighted, reweighted


def reweight(dpp: Process, log_qualities: ArrayLike) -> Process:
    """The process in which each subset's weight is multiplied by exp(2 Σ log_qualities) over its items.

    For a Hermitian `LEnsemble`, at a fixed size or not, the log-qualities may span hundreds, as a network's logits can.
    For other processes, and for matrices beyond `dense_limit`, the kernel is multiplied by the qualities, and the
    floating-point type must resolve the product. Under a trace, items that the type cannot tell apart count as copies.

    Args:
        dpp: any process.
        log_qualities: (n,). An item with -inf is never drawn.

    Returns:
        A process of the same size, differentiable in both arguments.

    Raises:
        InvalidKernelError: if the process is not valid, or a log-quality is NaN or +inf.

    Cost:
        O(n r²) at rank r, and otherwise O(n³).

    >>> import jax.numpy as jnp, jdpp
    >>> dpp = jdpp.reweight(jdpp.FixedSize(jdpp.LEnsemble(jnp.eye(3)), 2), [300.0, -200.0, -200.0])
    >>> jdpp.inclusion_probabilities(dpp).round(3).tolist()
    [1.0, 0.5, 0.5]
    """
    require_aligned(dpp=None, log_qualities=log_qualities)
    if isinstance(dpp, FixedSize) and not isinstance(dpp.size, int):
        return FixedSize(reweight(dpp.dpp, log_qualities), dpp.size, max_size=dpp.max_size)
    logs = as_real(log_qualities, "log_qualities", (require_process(dpp).n,))
    inner = dpp.dpp if isinstance(dpp, FixedSize) else dpp
    if isinstance(inner, Reweighted):
        logs, inner = logs + inner.log_qualities, inner.base
    if not isinstance(inner, LEnsemble | Extended):
        inner = (to_extended if dpp.hermitian else to_l_ensemble)(inner)

    def not_finite(*_: Any) -> NoReturn:
        values = np.asarray(lax.stop_gradient(logs))
        if is_capped and np.all(values < np.inf):
            raise PrecisionError(
                f"With these log_qualities the process needs directions of its kernel that {inner.dtype} cannot "
                f"resolve. Lower the size or the qualities, or pass the kernel as a LowRank."
            )
        raise InvalidKernelError(
            f"log_qualities must be below infinity and not NaN, and in reach of {inner.dtype} for this kind of "
            f"process. They go from {values.min():g} to {values.max():g}."
        )

    has_factor = isinstance(inner.matrix, LowRank) or dense_fits(inner.n, inner.n, inner.dtype)
    is_capped = isinstance(inner, LEnsemble) and inner.hermitian and has_factor
    size = dpp.traits.fixed_size
    return with_size_of(dpp, dispatch(_reweight, inner, logs, checks=not_finite, size=size, is_capped=is_capped))


@compiled("size", "is_capped")
def _reweight(dpp: Any, logs: Array, size: int | None, is_capped: bool) -> Process:
    logs = logs.astype(dpp.real_dtype)
    if is_capped:
        varying = reweighted(dpp, logs, None)
        return varying if size is None else varying.prepared_for(size)
    qualities = jnp.exp(logs)
    changes = {"V": dpp.V * qualities[:, None]} if isinstance(dpp, Extended) else {}
    is_finite = jnp.all((qualities**2 < jnp.inf) & ((qualities**2 > 0) | (logs == -jnp.inf)))
    return nan_unless(is_finite, dpp.with_matrix(dpp.matrix.weighted(qualities), qualities**2, **changes))


@construction
def volume_sampling(X: ArrayLike, size: int) -> FixedSize:
    """The process on the rows of X with P(S) ∝ det(X_Sᵀ X_S), in memory linear in their number.

    Least squares on a draw is an unbiased estimate of least squares on all rows (Dereziński and Warmuth, Unbiased
    estimates for linear regression via volume sampling). `greedy_map(..., refine=True)` of it is a D-optimal design,
    and `condition` fixes runs. Nothing depends on the units of the columns.

    Args:
        X: (n, p), real. Concrete columns that depend on others are left out; traced ones give NaN.
        size: from the rank of X to n; static.

    Returns:
        A `FixedSize` of the `Extended` process of the identity and an orthonormal basis of the columns.

    Raises:
        InvalidKernelError: if X is not finite, or the size is impossible.

    >>> import numpy as np, jdpp
    >>> X = np.vander(np.linspace(150, 250, 11), 3)
    >>> jdpp.greedy_map(jdpp.volume_sampling(X, 3), refine=True).to_list()
    [0, 5, 10]
    """
    rows, size = as_real(X, "X"), as_count(size, "size")
    if rows.ndim != 2 or not rows.size:
        raise ValueError(f"X must have shape (n, p), not {rows.shape}.")
    basis = _column_basis(unboxed(X), rows.dtype) if is_concrete(rows) else _traced_basis(rows)
    if size < basis.shape[1]:
        raise InvalidKernelError(f"size={size} is below the rank of X, {basis.shape[1]}, so every volume is zero.")
    return FixedSize(Extended(Ridge(LowRank(np.zeros((len(rows), 1), rows.dtype)), 1.0), basis), size)


def _column_basis(given: Any, dtype: np.dtype) -> np.ndarray:
    """From all the digits that were given."""
    unit = tolerances.epsilon(given.dtype if jnp.issubdtype(getattr(given, "dtype", int), jnp.floating) else float)
    X = np.asarray(given, float)
    if not np.isfinite(X).all():
        raise InvalidKernelError(f"Row {np.argmin(np.isfinite(X).all(axis=1))} of X is not finite.")
    vectors, values, _ = np.linalg.svd(X / np.maximum(np.abs(X).max(axis=0), np.finfo(float).tiny), full_matrices=False)
    return vectors[:, values > values[0] * max(2 * unit, tolerances.rounding(float, len(X)))].astype(dtype)


@compiled()
def _traced_basis(X: Array) -> Array:
    Q, R = linalg.qr(X / jax.lax.stop_gradient(jnp.max(jnp.abs(X), axis=0, keepdims=True)))
    shares = jnp.abs(jnp.diagonal(R)) / jnp.sqrt(jnp.sum(R**2, axis=0))
    return nan_unless(jnp.all(shares * tolerances.LOST_MASS > tolerances.epsilon(X.dtype)), Q)

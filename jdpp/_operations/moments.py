"""Inclusion probabilities and the law of the size."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Inexact

from jdpp._base import tolerances
from jdpp._base.arguments import as_inexact
from jdpp._base.attempts import unchanged
from jdpp._base.buckets import with_rows
from jdpp._base.dispatch import dispatch
from jdpp._base.labels import require_aligned
from jdpp._base.tracing import compiled, is_concrete, nan_unless, with_derivative_of
from jdpp._matrices import Dense, LowRank, Matrix, Ridge
from jdpp._numerics import linalg, polynomials
from jdpp._processes import Design, Process, require_process, size_law
from jdpp._processes.traced_size import filled


def inclusion_probabilities(dpp: Process) -> Float[Array, " n"]:
    """P(i in X) for each item: the diagonal of K, or at a fixed size the exact value, not an asymptotic one.

    Args:
        dpp: any process.

    Returns:
        (n,) probabilities, which sum to the expected size.

    Raises:
        InvalidKernelError: if the process is not valid.

    Cost:
        O(n³), or O(n r²) at rank r.

    >>> import jdpp
    >>> dpp = jdpp.FixedSize(jdpp.LEnsemble([[3.0, 0.0], [0.0, 1.0]]), 1)
    >>> jdpp.inclusion_probabilities(dpp).round(6)
    Array([0.75, 0.25], dtype=float...)
    """
    if static := filled(dpp):
        return inclusion_probabilities(static.dpp)[: static.n]
    return dispatch(_inclusion_probabilities, require_process(dpp), unpad=lambda p: with_rows(p, dpp.n))


def _singles(z: Array, R: Matrix) -> Array:
    return z * R.diagonal()


def _pairs(z: Array, R: Matrix) -> Array:
    K = z * R.dense()
    diagonal = jnp.diagonal(K)
    return jnp.where(jnp.eye(R.n, dtype=bool), K, jnp.outer(diagonal, diagonal) - K * K.T)


def _probability(dpp: Process, statistic: size_law.Statistic) -> Array:
    """A probability that `statistic` reads off a marginal kernel, for any process."""
    size = dpp.traits.fixed_size
    if size is None:
        return jnp.real(statistic(jnp.ones((), dpp.real_dtype), dpp.marginal_form().matrix))

    def smooth(inner: Process) -> Array:
        return size_law.given_size(inner, size, statistic)

    def fast(inner: Process) -> Array:
        if statistic is not _singles:
            return size_law.given_size_by_spectrum(inner, size, statistic)
        # A sum of positive terms, which keeps the digits of tiny probabilities.
        spectrum = inner.spectral_form(size)
        on = spectrum.on / jnp.sqrt(jnp.max(spectrum.on, initial=tolerances.limits(spectrum.on.dtype).tiny))
        used = on * polynomials.log_coefficient_and_slopes(spectrum.off, on, size)[2]
        return nan_unless(spectrum.is_valid(size), linalg.abs_squared(spectrum.vectors) @ used)

    if dpp.hermitian and not dpp.traits.is_ridged:
        return with_derivative_of(fast, smooth)(dpp.varying.explicit())
    return smooth(dpp.varying.explicit())


def pairs_among(dpp: Process, items: Array) -> tuple[Array, Array]:
    """For each row of `items`, its block of pair probabilities. Also each item's covariance with the size."""

    def of_kernel(z: Array, R: Matrix) -> Array:
        return jax.vmap(lambda row: _pairs(z, Dense(R.block(row, row))))(items)

    if dpp.traits.fixed_size is not None:
        return _probability(dpp, of_kernel), jnp.zeros(dpp.n, dpp.real_dtype)
    K = dpp.marginal_form().factorable
    return jnp.real(of_kernel(jnp.ones((), dpp.real_dtype), K)), size_covariances(K)


def size_covariances(K: Matrix) -> Array:
    """The diagonal of K - K²."""

    def of_square(K: Matrix) -> Array:
        if isinstance(K, Ridge):
            shifts = K.shifts.astype(K.dtype)
            return of_square(K.base) + shifts * (2 * K.base.diagonal() + shifts)
        if isinstance(K, LowRank):
            return LowRank(K.factor, K.core_times(linalg.gram(K.factor) @ K.full_core)).diagonal()
        return jnp.sum(K.dense() * K.dense().T, axis=1)

    return jnp.real(K.diagonal() - of_square(K))


def _within_unit_interval(probabilities: Array) -> Array:
    """Clip rounding away without cutting the gradient."""
    return with_derivative_of(lambda p: jnp.clip(p, 0, 1), lambda p: p)(probabilities)


@compiled()
def _inclusion_probabilities(dpp: Process) -> Array:
    probabilities = dpp.inclusion() if isinstance(dpp, Design) else _probability(dpp, _singles)
    return _within_unit_interval(probabilities) if dpp.hermitian else probabilities


def pair_inclusion_probabilities(dpp: Process) -> Float[Array, "n n"]:
    """P(i and j in X) = K_ii K_jj - K_ij K_ji, with P(i in X) on the diagonal. Exact at a fixed size too.

    Args:
        dpp: any process.

    Returns:
        A symmetric (n, n) array.

    Raises:
        InvalidKernelError: if the process is not valid.
        LimitError: if a dense matrix would exceed `jdpp.dense_limit`.

    Cost:
        O(n³), or O(n² r) at rank r. A fixed size repeats that for each node of a quadrature rule over the sizes.

    >>> import jdpp
    >>> jdpp.pair_inclusion_probabilities(jdpp.Marginal([[0.5, 0.5], [0.5, 0.5]])).tolist()
    [[0.5, 0.0], [0.0, 0.5]]
    """
    return dispatch(_pair_inclusion_probabilities, require_process(dpp), unpad=lambda p: with_rows(p, dpp.n, axes=2))


@compiled()
def _pair_inclusion_probabilities(dpp: Process) -> Array:
    probabilities = _probability(dpp, _pairs)
    return _within_unit_interval(probabilities) if dpp.hermitian else probabilities


def repulsion_index(dpp: Process) -> Float[Array, "n n"]:
    """1 - P(i and j in X) / (P(i in X) P(j in X)) (Extended L-ensembles, equation 29).

    It is 1 for items that never occur together and on the diagonal, 0 for independent items and for an item
    that never occurs, and negative for attraction.

    Args:
        dpp: any process.

    Returns:
        A symmetric (n, n) array.

    Raises:
        InvalidKernelError: if the process is not valid.
        LimitError: if a dense matrix would exceed `jdpp.dense_limit`.

    Cost:
        That of `pair_inclusion_probabilities`.

    >>> import jdpp
    >>> jdpp.repulsion_index(jdpp.Marginal([[0.5, 0.25], [0.25, 0.5]])).round(6).tolist()
    [[1.0, 0.25], [0.25, 1.0]]
    """
    return dispatch(_repulsion_index, require_process(dpp), unpad=lambda index: with_rows(index, dpp.n, axes=2))


@compiled()
def _repulsion_index(dpp: Process) -> Array:
    singles = _inclusion_probabilities(dpp)
    never = singles <= 0
    inverse = 1 / jnp.where(never, 1, singles)
    if dpp.traits.fixed_size is None:
        relative = dpp.marginal_form().matrix.dense() * inverse[:, None]
        index = jnp.real(relative * relative.T)
    else:
        index = 1 - _pair_inclusion_probabilities(dpp) * inverse[:, None] * inverse[None, :]
    index = jnp.where(jnp.eye(dpp.n, dtype=bool), 1, jnp.where(never[:, None] | never[None, :], 0, index))
    return nan_unless(~jnp.any(jnp.isnan(singles)), index)


def size_distribution(dpp: Process) -> Float[Array, " n+1"]:
    """P(X has k items) for k = 0, ..., n (Extended L-ensembles, corollary 3.5).

    Args:
        dpp: any process.

    Returns:
        (n + 1,) probabilities, which sum to 1.

    Raises:
        InvalidKernelError: if the process is not valid.

    Cost:
        O(n³), or O(n r²) at rank r.

    >>> import jdpp
    >>> jdpp.size_distribution(jdpp.Marginal([[1.0, 0.0], [0.0, 0.25]])).tolist()
    [0.0, 0.75, 0.25]
    """
    return dispatch(_size_distribution, require_process(dpp), unpad=lambda law: with_rows(law, dpp.n + 1))


@compiled()
def _size_distribution(dpp: Process) -> Array:
    if dpp.traits.fixed_size is not None:
        return nan_unless(dpp.is_valid(), (jnp.arange(dpp.n + 1) == dpp.traits.fixed_size).astype(dpp.real_dtype))
    return jnp.pad(size_law.size_probabilities(dpp), (0, dpp.n - dpp.traits.rank_bound))


def expected_size(dpp: Process) -> Float[Array, ""]:
    """The mean number of items, tr K.

    Args:
        dpp: any process.

    Returns:
        A scalar, differentiable in the kernel.

    Raises:
        InvalidKernelError: if the process is not valid.

    Cost:
        At most O(n³), or O(n r²) at rank r.

    >>> import jax.numpy as jnp, jdpp
    >>> round(float(jdpp.expected_size(jdpp.LEnsemble(jnp.eye(6)))), 4)
    3.0
    """
    return dispatch(_size_moments, require_process(dpp), unpad=unchanged, moment="mean")


def size_variance(dpp: Process) -> Float[Array, ""]:
    """The variance of the number of items, tr K - tr K².

    Args:
        dpp: any process.

    Returns:
        A scalar, which is 0 at a fixed size.

    Raises:
        InvalidKernelError: if the process is not valid.

    Cost:
        At most O(n³), or O(n r²) at rank r.

    >>> import jax.numpy as jnp, jdpp
    >>> round(float(jdpp.size_variance(jdpp.LEnsemble(jnp.eye(6)))), 4)
    1.5
    """
    return dispatch(_size_moments, require_process(dpp), unpad=unchanged, moment="variance")


@compiled("moment")
def _size_moments(dpp: Process, moment: str) -> Array:
    if dpp.traits.fixed_size is not None:
        return nan_unless(dpp.is_valid(), jnp.asarray(dpp.traits.fixed_size * (moment == "mean"), dpp.real_dtype))
    if isinstance(dpp, Design):
        return jnp.sum(dpp.inclusion()) if moment == "mean" else dpp.variance_of_sum(jnp.ones(dpp.n, dpp.dtype))
    K = dpp.marginal_form().factorable
    mean = jnp.real(jnp.sum(K.diagonal()))
    return mean if moment == "mean" else jnp.maximum(mean - jnp.real(K.trace_of_square()), 0)


def generating_function(dpp: Process, x: ArrayLike) -> Inexact[Array, "..."]:
    """E x^|X| = det(I + (x - 1) K), for each entry of a real or complex `x`.

    Args:
        dpp: any process.
        x: an array of any shape.

    Returns:
        An array of the shape of `x`.

    Raises:
        ValueError: if `x` is not finite.
        InvalidKernelError: if the process is not valid.

    Cost:
        O(n³), or O(n r²) at rank r. Once for a Hermitian kernel, and otherwise for each entry of `x`.

    >>> import jdpp
    >>> jdpp.generating_function(jdpp.Marginal([[0.25]]), [0.0, 1.0, 2.0]).tolist()
    [0.75, 1.0, 1.25]
    """
    require_aligned(dpp=None, x=x)
    points = as_inexact(x, "x")
    if is_concrete(points) and is_concrete(finite := jnp.all(jnp.isfinite(points))) and not finite:
        raise ValueError("x must be finite.")
    return dispatch(_generating_function, require_process(dpp), points, unpad=unchanged)


@compiled()
def _generating_function(dpp: Process, x: Array) -> Array:
    x = x.astype(jnp.result_type(dpp.real_dtype, 1j if jnp.iscomplexobj(x) else 1.0))
    if dpp.traits.fixed_size is not None:
        return nan_unless(dpp.is_valid(), x**dpp.traits.fixed_size)
    return size_law.generating_function(dpp, x.ravel()).reshape(x.shape)

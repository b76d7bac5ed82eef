"""Kernels whose law is known in closed form (Poinas, sections 2.4 and 2.5)."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jdpp._base import checks, tolerances
from jdpp._base.arguments import as_count, as_key, as_real, as_shape
from jdpp._base.checks import Check, all_hold
from jdpp._base.dispatch import dispatch
from jdpp._base.errors import status_of
from jdpp._base.labels import require_aligned
from jdpp._base.limit import require_dense_fits
from jdpp._base.tracing import compiled, nan_unless, unguarded
from jdpp._matrices import LowRank
from jdpp._numerics import fourier, linalg, polynomials
from jdpp._processes import LEnsemble, Marginal
from jdpp._subset import Subset, from_mask
from jdpp.nonsymmetric._arguments import as_vector


def companion_l_ensemble(eigenvalues: ArrayLike) -> LEnsemble:
    """A real L with these eigenvalues, if any valid L has them (Poinas, proposition 2.9).

    It draws the last k items with weight eₖ(eigenvalues), and no other subset. Complex values come in conjugate pairs.

    Args:
        eigenvalues: n real or complex numbers.

    Returns:
        A nonsymmetric L-ensemble on n items.

    Raises:
        InvalidKernelError: if no valid kernel has these eigenvalues.

    Cost:
        O(n³).

    >>> import jdpp
    >>> print(jdpp.nonsymmetric.companion_l_ensemble([1 + 1j, 1 - 1j]).L[-1].round(6))
    [2. 2.]
    """
    values = as_vector(eigenvalues, "eigenvalues")
    return dispatch(_companion_l_ensemble, values, checks=lambda values: _weights(values, True)[1])


@compiled()
def _companion_l_ensemble(eigenvalues: Array) -> LEnsemble:
    weights, conditions = _weights(eigenvalues, True)
    L = (-jnp.eye(len(eigenvalues), k=1, dtype=weights.dtype)).at[-1].set(weights[:0:-1])
    return LEnsemble(nan_unless(all_hold(conditions), L), hermitian=False)


def companion_marginal(eigenvalues: ArrayLike) -> Marginal:
    """A real K with these eigenvalues, if any valid K has them (Poinas, proposition 2.10).

    It draws the last k items, where k has the law that the eigenvalues dictate. The eigenvalue 1 is allowed.

    Args:
        eigenvalues: n real or complex numbers.

    Returns:
        A nonsymmetric process on n items.

    Raises:
        InvalidKernelError: if no valid kernel has these eigenvalues.

    Cost:
        O(n²).

    >>> import jdpp
    >>> print(jdpp.nonsymmetric.companion_marginal([0.5 + 0.5j, 0.5 - 0.5j]).K.round(6))
    [[ 0.5 -0.5]
     [ 0.5  0.5]]
    """
    values = as_vector(eigenvalues, "eigenvalues")
    return dispatch(_companion_marginal, values, checks=lambda values: _weights(values, False)[1])


@compiled()
def _companion_marginal(eigenvalues: Array) -> Marginal:
    law, conditions = _weights(eigenvalues, False)
    at_least = jnp.cumsum(law[:0:-1]) / jnp.sum(law)
    K = at_least[None, :] - jnp.triu(jnp.ones((len(at_least),) * 2, law.dtype), 1)
    return Marginal(nan_unless(all_hold(conditions), K), hermitian=False)


def _weights(eigenvalues: Array, likelihood: bool) -> tuple[Array, list[Check]]:
    """The coefficients of Π (1 + λ z), or of Π (1 - λ + λ z), from roots of unity, and that they are weights."""
    n, real = len(eigenvalues), jnp.finfo(eigenvalues.dtype).dtype
    require_dense_fits(n, n, real)
    nodes = fourier.root_of_unity(-jnp.arange(n + 1), n + 1, real)

    def expand(off: Array, on: Array) -> tuple[Array, Array]:
        values = jnp.prod(off[None, :] + nodes[:, None] * on[None, :], axis=1)
        return jnp.fft.ifft(values), jnp.max(jnp.abs(lax.stop_gradient(values)))

    def symmetric_polynomial(degree: Array) -> tuple[Array, Array, Array]:
        # Each degree gets the radius at which it is a large term.
        log_sizes = jnp.log(jnp.abs(lax.stop_gradient(eigenvalues)))
        rank = jnp.sum(log_sizes > -jnp.inf, dtype=real)
        tilt = jnp.where(rank > 0, polynomials.log_tilt(log_sizes, jnp.clip(degree.astype(real), 0.25, rank - 0.25)), 0)
        log_totals = jnp.logaddexp(0, 2 * (log_sizes + tilt)) / 2
        coefficients, largest = expand(jnp.exp(-log_totals), eigenvalues * jnp.exp(tilt - log_totals))
        return coefficients[degree], largest, jnp.sum(log_totals) - degree.astype(real) * tilt

    if likelihood:
        found, largest, log_scale = lax.map(symmetric_polynomial, jnp.arange(n + 1))
    else:
        (found, largest), log_scale = expand(1 - eigenvalues, eigenvalues), jnp.zeros(n + 1, real)
    excess = jnp.abs(found - jnp.maximum(jnp.real(found), 0)) / largest
    kept = jnp.real(found) > tolerances.rounding(real, n) * largest
    weights = jnp.where(kept, jnp.real(found) * jnp.exp(jnp.where(kept, log_scale, 0)), 0)

    def message() -> str:
        size = int(jnp.argmax(excess))
        return (
            f"No valid kernel has these eigenvalues: they give size {size} the weight "
            f"{found[size] * jnp.exp(log_scale[size]):.3g}. Complex ones must come in conjugate pairs, and real ones "
            f"lie in [0, {'inf' if likelihood else 1}]."
        )

    return weights, [
        checks.finite(eigenvalues, "eigenvalues"),
        Check(jnp.max(excess) <= tolerances.slack(real, n), message),
        Check(jnp.all(jnp.isfinite(weights)), lambda: f"The weights overflow {real}. Use companion_marginal."),
    ]


def _two_vectors(u: ArrayLike, v: ArrayLike) -> tuple[Array, Array]:
    left = as_vector(u, "u")
    left, right = as_real(left, "u", left.shape), as_real(v, "v", left.shape)
    return left.astype(jnp.result_type(left, right)), right.astype(jnp.result_type(left, right))


def _mass_checks(u: Array, v: Array, signed: bool) -> Iterator[Check]:
    yield checks.finite(u, "u")
    yield checks.finite(v, "v")
    products, slack = u * v, tolerances.slack(u.dtype, len(u))
    total = jnp.sum(jnp.abs(products))
    if not signed:
        yield Check(
            jnp.min(products) >= -slack * total,
            lambda: f"u · v is {jnp.min(products):.3g} at item {jnp.argmin(products)}, but it is a probability.",
        )
    yield Check(total <= 1 + slack, lambda: f"Σ |uᵢ vᵢ| is {total:.6g}, above 1. Divide u by it.")


def rank_one(u: ArrayLike, v: ArrayLike) -> Marginal:
    """K = u vᵀ, in low-rank form: item i alone with probability uᵢ vᵢ, or no item (Poinas, proposition 2.11).

    Args:
        u: (n,).
        v: (n,).

    Returns:
        A nonsymmetric process with at most one item.

    Raises:
        InvalidKernelError: if some uᵢ vᵢ is negative, or their sum is above 1.

    Cost:
        O(n).

    >>> import jdpp
    >>> jdpp.inclusion_probabilities(jdpp.nonsymmetric.rank_one([1.0, -1.0], [0.5, -0.25])).tolist()
    [0.5, 0.25]
    """
    require_aligned(u=u, v=v)
    u, v = _two_vectors(u, v)
    return dispatch(_rank_one, u, v, checks=lambda u, v: _mass_checks(u, v, False))


@compiled()
def _rank_one(u: Array, v: Array) -> Marginal:
    K = LowRank(jnp.stack([u, v], axis=1), jnp.eye(2, k=1, dtype=u.dtype))
    return nan_unless(all_hold(_mass_checks(u, v, False)), Marginal(K, hermitian=False))


def perturbed_uniform(u: ArrayLike, v: ArrayLike) -> Marginal:
    """The dense K = (I - u vᵀ) / 2, which is valid exactly if Σ |uᵢ vᵢ| ≤ 1 (Poinas, proposition 2.12).

    P(X = S) = (1 - Σ_{i in S} uᵢ vᵢ + Σ_{i not in S} uᵢ vᵢ) / 2ⁿ. `sample_perturbed_uniform` draws it in O(n).

    Args:
        u: (n,).
        v: (n,).

    Returns:
        A nonsymmetric process on n items.

    Raises:
        InvalidKernelError: if that sum is above 1.

    Cost:
        O(n²).

    >>> import jdpp
    >>> jdpp.nonsymmetric.perturbed_uniform([1.0, 1.0], [0.5, -0.5]).K.tolist()
    [[0.25, 0.25], [-0.25, 0.75]]
    """
    require_aligned(u=u, v=v)
    u, v = _two_vectors(u, v)
    return dispatch(_perturbed_uniform, u, v, checks=lambda u, v: _mass_checks(u, v, True))


@compiled()
def _perturbed_uniform(u: Array, v: Array) -> Marginal:
    require_dense_fits(len(u), len(u), u.dtype)
    K = linalg.add_to_diagonal(-jnp.outer(u, v) / 2, 0.5)
    return Marginal(nan_unless(all_hold(_mass_checks(u, v, True)), K), hermitian=False)


def sample_perturbed_uniform(key: Array, u: ArrayLike, v: ArrayLike, *, shape: int | tuple[int, ...] = ()) -> Subset:
    """Exact draws from `perturbed_uniform(u, v)`: a uniform subset or its complement (Poinas, corollary 2.13).

    Args:
        key: a JAX key.
        u: (n,).
        v: (n,).
        shape: the batch shape.

    Returns:
        A `Subset` with batch axes `shape`.

    Raises:
        InvalidKernelError: if Σ |uᵢ vᵢ| is above 1.

    Cost:
        O(n) a draw, and no matrix is built.

    >>> import jax, jdpp
    >>> jdpp.nonsymmetric.sample_perturbed_uniform(jax.random.key(0), [1.0], [-1.0]).to_list()
    [0]
    """
    require_aligned(u=u, v=v)
    u, v = _two_vectors(u, v)
    return dispatch(
        _sample_perturbed_uniform,
        as_key(key),
        u,
        v,
        checks=lambda _, u, v: _mass_checks(u, v, True),
        shape=as_shape(shape),
    )


@compiled("shape")
def _sample_perturbed_uniform(key: Array, u: Array, v: Array, shape: tuple[int, ...]) -> Subset:
    subset_key, side_key = jax.random.split(key)
    n, valid = len(u), all_hold(_mass_checks(u, v, True))
    mask = jax.random.bernoulli(subset_key, jnp.asarray(0.5, u.dtype), (*shape, n))
    stays = 2 * jax.random.uniform(side_key, shape, u.dtype) < 1 + (1 - 2 * mask.astype(u.dtype)) @ (u * v)
    return from_mask(mask == stays[..., None], n, status_of(valid))


def even_subsets(n: int, dtype: DTypeLike = float) -> Marginal:
    """The uniform law on the subsets of even size, an orthogonal DPP (Poinas, proposition 2.14).

    Args:
        n: the number of items.
        dtype: the type of the kernel.

    Returns:
        A process with a dense n × n kernel.

    Raises:
        LimitError: if a dense matrix would exceed `jdpp.dense_limit`.

    >>> import jdpp
    >>> jdpp.nonsymmetric.even_subsets(2).K.tolist()
    [[0.5, -0.5], [0.5, 0.5]]
    """
    return _cycle(n, -1, dtype)


def odd_subsets(n: int, dtype: DTypeLike = float) -> Marginal:
    """The uniform law on the subsets of odd size, an orthogonal DPP (Poinas, proposition 2.14).

    Args:
        n: the number of items.
        dtype: the type of the kernel.

    Returns:
        A process with a dense n × n kernel.

    Raises:
        LimitError: if a dense matrix would exceed `jdpp.dense_limit`.

    >>> import jdpp
    >>> jdpp.nonsymmetric.odd_subsets(2).K.tolist()
    [[0.5, 0.5], [0.5, 0.5]]
    """
    return _cycle(n, 1, dtype)


@unguarded()
def _cycle(n: int, corner: int, dtype: DTypeLike) -> Marginal:
    n = as_count(n, "n", minimum=1)
    if not jnp.issubdtype(dtype, jnp.inexact):
        raise TypeError(f"dtype must be a floating-point type, not {dtype}.")
    require_dense_fits(n, n, dtype)
    doubled = np.eye(n, dtype=np.int8) + np.eye(n, k=-1, dtype=np.int8)
    doubled[0, -1] += corner
    return Marginal(jnp.asarray(doubled, dtype) / 2, hermitian=False)

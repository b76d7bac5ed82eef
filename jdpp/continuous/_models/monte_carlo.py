"""Estimates from uniform points, with their guarantees (Fanuel and Bardenet, theorems 1 and 6).

A `FiniteRank` model already has these quantities from Gauss-Legendre quadrature, far more accurately. The
estimates here show what the paper's random quadrature costs, and come with proofs.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jdpp._base.arguments import as_count, as_key, as_points
from jdpp._base.pytree import Pytree
from jdpp._base.tracing import compiled, is_concrete, nan_unless
from jdpp._numerics import linalg
from jdpp.continuous._bases.bumps import Bumps, Kernel, bumps
from jdpp.continuous._model import log_det
from jdpp.continuous._models.finite_rank import FiniteRank
from jdpp.continuous._windows.window import Window, as_positive, gauss_legendre, grid


def fredholm_estimate(
    key: Array, model: FiniteRank, num_points: int = 1000, *, delta: float = 0.05
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """An estimate of log det(I + L) from n uniform points, and a bound on its error.

    The estimate is log det(I + |window| L(xᵢ, xⱼ) / n). With probability 1 - 2δ its error is at most log det(I + cₙ A),
    where A is the model's operator on the reproducing kernel Hilbert space and cₙ = 4κ²β / 3n + √(2κ²ℓβ / n) with
    β = log(2κ² / ℓδ) (theorem 1). κ² is the kernel's largest value, and ℓ its largest eigenvalue under the uniform law
    on the window, for which a polygon uses an upper bound.

    Args:
        key: a JAX key.
        model: a `FiniteRank` model.
        num_points: n.
        delta: δ.

    Returns:
        The estimate and the bound.

    Raises:
        ValueError: if an option is out of range.

    Cost:
        It costs O(n m r + r³) for m landmarks and rank r.

    >>> import jax
    >>> from jdpp.continuous import Box, FiniteRank, fredholm_estimate
    >>> model = FiniteRank(Box(0, 1), bandwidth=0.1, landmarks=[0.3, 0.7], factor=[[3, 0], [0, 3]])
    >>> estimate, bound = fredholm_estimate(jax.random.key(0), model)
    >>> bool(abs(estimate - model.log_normalizer()) < bound < 1)
    True
    """
    count = as_count(num_points, "num_points", 1)
    return _fredholm_estimate(as_key(key), _fitted(model), count, _share(delta, "delta", 0.5))


class KernelEstimate(Pytree):
    """An estimated correlation kernel. Call it on x and y for all pairs, like a model's kernel.

    `intensity` gives its diagonal.
    """

    _functions: Bumps

    def __call__(self, x: ArrayLike, y: ArrayLike) -> Float[Array, "..."]:
        return jnp.tensordot(_rows(self._functions, x), _rows(self._functions, y), ([-1], [-1]), precision="highest")

    def intensity(self, x: ArrayLike) -> Float[Array, "..."]:
        """The kernel at (x, x)."""
        return jnp.sum(_rows(self._functions, x) ** 2, axis=-1)


def correlation_estimate(
    key: Array, model: FiniteRank, num_points: int = 1000, *, gamma: ArrayLike = 1.0
) -> KernelEstimate:
    """An estimate of K = L (L + γ)⁻¹ from p uniform points (algorithm 2 and equation 11).

    For L(x, y) = g(x)·g(y) it is g(x)ᵀ (|window| Σᵢ g(xᵢ) g(xᵢ)ᵀ / p + γ I)⁻¹ g(y). `points_needed` gives a p that is
    enough.

    Args:
        key: a JAX key.
        model: a `FiniteRank` model.
        num_points: p.
        gamma: γ, positive. At 1, K is the model's correlation kernel.

    Returns:
        The estimated kernel, as a function.

    Raises:
        ValueError: if an option is out of range.

    Cost:
        It costs O(p m r + r³).

    >>> import jax
    >>> from jdpp.continuous import Box, FiniteRank, correlation_estimate
    >>> model = FiniteRank(Box(0, 1), bandwidth=0.1, landmarks=[0.3, 0.7], factor=[[3, 0], [0, 3]])
    >>> estimate = correlation_estimate(jax.random.key(0), model)
    >>> bool(abs(estimate(0.3, 0.3) / model.intensity(0.3) - 1) < 0.1)
    True
    """
    gamma = as_positive(gamma, "gamma") if is_concrete(gamma) else gamma
    return _correlation_estimate(as_key(key), _fitted(model), as_count(num_points, "num_points", 1), gamma)


def points_needed(model: FiniteRank, *, accuracy: float = 0.1, delta: float = 0.05, gamma: float = 1.0) -> int:
    """A number of points with which `correlation_estimate` is within K / (1 + ε) and K / (1 - ε).

    With ε the `accuracy`, that holds with probability 1 - δ once p ≥ 8 κ² ‖A‖ log(4 d / δ ‖K‖) / γε², where d is
    the effective dimension (theorem 6). The result is a Python integer, so the model cannot be traced.

    Args:
        model: a `FiniteRank` model.
        accuracy: ε.
        delta: δ.
        gamma: γ, as for `correlation_estimate`.

    Returns:
        The number of points, p.

    Raises:
        ValueError: if an option is out of range.

    >>> from jdpp.continuous import Box, FiniteRank, points_needed
    >>> model = FiniteRank(Box(0, 1), bandwidth=0.1, landmarks=[0.3, 0.7], factor=[[3, 0], [0, 3]])
    >>> round(points_needed(model, accuracy=0.5), -2)
    1500
    """
    accuracy, delta = _share(accuracy, "accuracy", 1), _share(delta, "delta", 1)
    if not is_concrete(_fitted(model)):
        raise TypeError("points_needed returns a Python integer, so the model cannot be traced.")
    with jax.ensure_compile_time_eval():
        inclusion, norm = model._inclusion(gamma), float(_operator_norm(model))
        level = math.log(4 * float(inclusion.sum() / inclusion.max()) / delta)
    return math.ceil(8 * norm * level / (gamma * accuracy**2))


def _fitted(model: Any) -> FiniteRank:
    if not isinstance(model, FiniteRank):
        raise TypeError(f"model must be a FiniteRank, as fit_continuous gives, not {type(model).__name__}.")
    return model


def _share(value: float, name: str, limit: float) -> float:
    if not as_positive(value, name) < limit:
        raise ValueError(f"{name} must be below {limit}, not {value}.")
    return float(value)


@compiled()
def _rows(functions: Bumps, x: ArrayLike) -> Array:
    x = as_points(x, functions.landmarks.shape[1])
    return functions(x.reshape(-1, x.shape[-1])).reshape(*x.shape[:-1], functions.coefficients.shape[1])


def _factor(model: FiniteRank) -> Bumps:
    """g, with L(x, y) = g(x)·g(y)."""
    return model._eigenfunctions.scaled(jnp.sqrt(model.eigenvalues))


def _sample_gram(key: Array, model: FiniteRank, count: int) -> Array:
    weights = jnp.full(count, model.window.volume / count)
    return _factor(model).inner_products(model.window.uniform(key, count), weights)


def _operator(model: FiniteRank) -> Array:
    """A matrix with the eigenvalues of A. The paper's measure has mass 1, which scales it by the volume."""
    g = _factor(model)
    return linalg.hermitian_part(g.coefficients.T @ g(g.landmarks)) * model.window.volume


@compiled()
def _operator_norm(model: FiniteRank) -> Array:
    """κ² ‖A‖."""
    return _kernel_sizes(model.window, model.bandwidth, model.kernel)[0] * linalg.eigh(_operator(model))[0][-1]


def _kernel_sizes(window: Window, bandwidth: Array, kernel: Kernel | None) -> tuple[Array, Array]:
    """κ², the kernel's largest value, and ℓ. They are taken on the bounding box, which can only raise them."""

    def on_box(low: Array, high: Array, count: int) -> tuple[Array, Array]:
        nodes, weights = (jnp.asarray(grid([x] * len(low)), low.dtype) for x in gauss_legendre(count))
        nodes, roots = low[None] + nodes * (high - low)[None], jnp.sqrt(jnp.prod(weights * (high - low)[None], axis=1))
        entries = bumps(nodes, nodes, bandwidth, kernel)
        return jnp.max(entries), linalg.eigh(entries * jnp.outer(roots, roots))[0][-1]

    if kernel is None:
        # The Gaussian is a product over the axes.
        height, largest = map(jnp.prod, jax.vmap(on_box, (0, 0, None))(window.low[:, None], window.high[:, None], 256))
    else:
        height, largest = on_box(window.low, window.high, round(1000 ** (1 / window.dim)))
    return height, jnp.minimum(largest / window.volume, height)


@compiled()
def deviation_bound(window: Window, bandwidth: Array, kernel: Kernel | None, count: int, delta: float) -> Array:
    """cₙ of theorem 1. Bernstein's inequality holds for any upper bound on the variance, so also with one on ℓ."""
    height, largest = _kernel_sizes(window, bandwidth, kernel)
    beta = jnp.log(2 * height / (largest * delta))
    return 4 * height * beta / (3 * count) + jnp.sqrt(2 * height * largest * beta / count)


@compiled("count")
def _fredholm_estimate(key: Array, model: FiniteRank, count: int, delta: float) -> tuple[Array, Array]:
    deviation = deviation_bound(model.window, model.bandwidth, model.kernel, count, delta)
    estimate = log_det(linalg.add_to_diagonal(_sample_gram(key, model, count), 1))
    return estimate, log_det(linalg.add_to_diagonal(deviation * _operator(model), 1))


@compiled("count")
def _correlation_estimate(key: Array, model: FiniteRank, count: int, gamma: Any) -> KernelEstimate:
    g, gamma = _factor(model), jnp.asarray(gamma, model.eigenvalues.dtype)
    root = linalg.cholesky(linalg.add_to_diagonal(_sample_gram(key, model, count), gamma))
    coefficients = linalg.solve_triangular(root, g.coefficients.T, lower=True).T
    return KernelEstimate(g._replace(coefficients=nan_unless(gamma > 0, coefficients)))

"""The Gaussian kernel's fixed-size process at any ε, down to the flat limit.

exp(-ε² ‖x - y‖² / 2) = w(x) w(y) Σ_α ε^(2|α|) x^α y^α / α!, with w(x) = exp(-ε² ‖x‖² / 2). So L has a factor of
weighted monomials in which ε only scales the columns, and the strongest directions can be capped. This is the idea of
Fornberg, Larsson and Flyer, Stable computations with Gaussian radial basis functions. Where ε is so large that the
series is too long, the plain matrix is well conditioned.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from jdpp._base import loops, tolerances, widening
from jdpp._base.batching import any_in_batch
from jdpp._base.checks import Check
from jdpp._base.compilation import platforms
from jdpp._base.errors import PrecisionError, precision_advice
from jdpp._base.limit import require_dense_fits
from jdpp._base.tracing import compiled, concrete, is_concrete, nan_unless, on_host
from jdpp._matrices import Gram, LowRank
from jdpp._numerics import linalg, tempering
from jdpp._processes import FixedSize, LEnsemble
from jdpp.flat._monomials import count_up_to, exponents_up_to
from jdpp.kernels import Gaussian

# The most monomials of the series, and its highest degree. Up to this many points a traced ε can turn to the matrix.
MOST_TERMS, HIGHEST_DEGREE, DENSE_POINTS = 2000, 80, 1000
# The weights of the terms that a concrete series leaves out are below this, beside the last one that is needed.
NEGLIGIBLE_TERMS = 1e-6
# The largest error in the law that is served, and the share of a monomial that counts as none, in units of rounding.
LARGEST_ERROR, ZERO_UNITS = 1e-3, 16


def near_flat(given: Any, points: Array, lengthscale: Array, epsilon: Any, size: int) -> tuple[FixedSize, list[Check]]:
    """For centred `points`, which are the `given` ones in the working type."""
    n, dimension, dtype = *points.shape, points.dtype
    least = _degree_for(size, dimension)
    longest = max(degree for degree in range(HIGHEST_DEGREE + 1) if count_up_to(degree, dimension) <= MOST_TERMS)
    if longest <= least:
        raise ValueError(
            f"epsilon cannot be served in {dimension} dimensions at size {size}: the series would need more than "
            f"{MOST_TERMS} monomials. Use a Gram of the kernel, or the limit at epsilon=0."
        )
    known = concrete((points, lengthscale, epsilon))
    degrees = [longest if n <= DENSE_POINTS else min(longest, 2 * least + 12)]
    if known is not None:
        cloud, lengths, rate = (np.asarray(x, float) for x in known)
        reach = rate**2 * np.max(np.sum(((cloud - (cloud.max(axis=0) + cloud.min(axis=0)) / 2) / lengths) ** 2, axis=1))
        weights = scipy.stats.poisson.logpmf(np.arange(HIGHEST_DEGREE + 2), max(reach, 1e-30))
        enough = (
            np.flatnonzero(weights[least + 2 :] < min(weights[least], weights[0] + 3) + math.log(NEGLIGIBLE_TERMS))
            + least
            + 1
        )
        # Points on a curve need higher degrees than their number suggests.
        degrees = [] if not len(enough) or enough[0] > longest else sorted({int(enough[0]), longest})
    error: Any = np.inf
    for degree in degrees:
        require_dense_fits(n, count_up_to(degree, dimension), dtype)
        factor, error = _widely(given, points, lengthscale, epsilon, size, degree)
        if not is_concrete(error := on_host(error)) or error <= LARGEST_ERROR:
            break
    if known is not None and not error <= LARGEST_ERROR and (not degrees or reach > 1):
        return FixedSize(LEnsemble(Gram(Gaussian(lengthscale / epsilon), given)), size), []
    if known is None and n <= DENSE_POINTS:
        factor, error = _or_by_matrix(factor, error, points / lengthscale[None] * epsilon, size)

    def unresolved() -> str:
        return (
            f"At size {size} these points need polynomials that {dtype} cannot resolve (estimated error {error:.1g}): "
            f"too few are distinct, or they lie close to a line or curve. Lower the size.{precision_advice(dtype)}"
        )

    return FixedSize(LEnsemble(LowRank(factor)), size), [Check(error <= LARGEST_ERROR, unresolved, PrecisionError)]


def _degree_for(size: int, dimension: int) -> int:
    return next(degree for degree in range(size + 1) if count_up_to(degree, dimension) >= size)


def _widely(given: Any, points: Array, lengthscale: Array, epsilon: Any, size: int, degree: int) -> tuple[Array, Array]:
    """Concrete values are expanded in float64, where monomials serve three times the degree."""
    unit, cap = tolerances.epsilon(points.dtype), tempering.cap(points.dtype)
    if not is_concrete(points, lengthscale, epsilon) or points.dtype != np.float32 or "tpu" in platforms(points):
        return _by_series(points, lengthscale, jnp.asarray(epsilon, points.dtype), size, degree, unit, cap)
    exact = np.asarray(given).reshape(points.shape)
    with widening.float64():
        wide = (jnp.asarray(np.asarray(x, float)) for x in (exact, lengthscale, epsilon))
        noise = unit if exact.dtype == np.float32 else tolerances.epsilon(float)
        return widening.cast_down(_by_series(*wide, size, degree, noise, cap))  # type: ignore[call-arg, arg-type]


@compiled("size", "degree", "noise", "cap")
def _by_series(
    points: Array, lengthscale: Array, epsilon: Array, size: int, degree: int, noise: float, cap: float
) -> tuple[Array, Array]:
    """A factor with the law of L, and an estimate of its error. The points came with the relative `noise`."""
    dtype, powers = points.dtype, exponents_up_to(degree, points.shape[1])
    fixed = lax.stop_gradient(x := points / lengthscale[None])
    # Along the principal axes a thin cloud has small monomials, and no dependent ones.
    axes = linalg.eigh(linalg.gram(fixed - jnp.mean(fixed, axis=0, keepdims=True)))[1]
    low, high = (end(fixed @ axes, axis=0, keepdims=True) for end in (jnp.min, jnp.max))
    x, widths = x @ axes - (low + high) / 2, (high - low) / 2
    is_flat = widths <= ZERO_UNITS * noise * jnp.max(jnp.abs(fixed))
    units = jnp.where(is_flat, 0, x / jnp.where(is_flat, 1, widths))
    tables = jnp.cumprod(jnp.stack([jnp.ones_like(x), *[units] * degree], axis=2), axis=2)
    monomials = math.prod(tables[:, axis, own] for axis, own in enumerate(powers.T))
    monomials *= jnp.exp(-(epsilon**2) * jnp.sum(x**2, axis=1, keepdims=True) / 2)

    degrees, log_rate = jnp.asarray(powers.sum(axis=1), dtype), jnp.log(jnp.maximum(epsilon, 1e-30))
    logs = powers.astype(dtype) @ jnp.log(jnp.where(is_flat, 1, widths)[0])
    logs -= scipy.special.gammaln(powers + 1).sum(axis=1).astype(dtype) / 2
    log_scales, triangle = lax.stop_gradient(logs + degrees * log_rate), linalg.qr(lax.stop_gradient(monomials))[1]
    pivots = tempering.pivots_of(triangle, log_scales, size, ZERO_UNITS * tolerances.epsilon(dtype) + 4 * noise)
    # Rounding grows with the root of the number of points, and must stay far below the last direction that is needed.
    level, half = pivots.strengths[-1], (cap - math.log(min(max(len(x) / 10_000, 1), 30))) / 2
    is_strong = pivots.strengths > level + half
    Q, R, rest = tempering.split(monomials, pivots, is_strong)

    def exponents(pivot: Array, strength: Array) -> Array:
        """Powers of ε count from the pivot's, so that no derivative in ε is a difference of huge terms."""
        own = degrees[pivot][..., None]
        return logs + (degrees - own) * log_rate + lax.stop_gradient(own * log_rate - strength[..., None])

    with jax.numpy_rank_promotion("allow"):
        factor = Q @ tempering.times_exp(R, exponents(pivots.columns, pivots.strengths - half))
        factor += (rest := tempering.times_exp(rest, exponents(pivots.columns[-1], level)))
    # What the highest degree adds bounds what those beyond it would.
    top = lax.stop_gradient(jnp.sum(rest[:, powers.sum(axis=1) == degree] ** 2))
    reach = lax.stop_gradient(epsilon**2 * jnp.max(jnp.sum(x**2, axis=1))) / (degree + 1)
    cut = jnp.where(reach < 1, top * reach / (1 - reach), jnp.inf)
    has_room = jnp.max(degrees[pivots.columns]) < degree
    error = jnp.where(has_room & (level > -jnp.inf), cut + tolerances.epsilon(dtype) / jnp.min(pivots.shares), jnp.inf)
    return nan_unless(epsilon >= 0, factor), error


@compiled("size")
def _or_by_matrix(factor: Array, error: Array, points: Array, size: int) -> tuple[Array, Array]:
    """Where the series has failed, a Cholesky factor of the plain matrix, padded to the same width."""
    n, width, jitter = len(points), max(factor.shape[1], len(points)), tolerances.rounding(points.dtype, len(points))
    has_failed, factor = ~(error <= LARGEST_ERROR), jnp.pad(factor, [(0, 0), (0, width - factor.shape[1])])

    def by_matrix() -> tuple[Array, Array]:
        L = jnp.exp(-jnp.sum((points[:, None] - points[None]) ** 2, axis=2) / 2)
        root = linalg.cholesky(linalg.add_to_diagonal(L, jnp.where(has_failed, jitter, 1)))
        own = jitter * (n - size + 1) ** 0.5 / linalg.eigh(lax.stop_gradient(L))[0][n - size]
        root = jnp.pad(root, [(0, 0), (0, width - n)])
        return jnp.where(has_failed, root, factor), jnp.where(has_failed, jnp.where(own > 0, own, jnp.inf), error)

    return loops.cond(any_in_batch(has_failed), by_matrix, lambda: (factor, error))

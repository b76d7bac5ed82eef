"""The Wronskian of a kernel, and the factor of V_k W̄ V_kᵀ that it gives (Flat, theorem 5.1, case 2).

With g as in `Profile` and m = |α + β| / 2, W_αβ = ± f(0) g_m Π (α_i + β_i - 1)!! / α! β! if every α_i + β_i is
even, and zero otherwise. On degenerate points only the row space of R_j, the part of V_j beyond the lower degrees,
can act, so the Schur complement is taken within those spaces.
"""

import math
from collections.abc import Callable
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jdpp._base import loops, tolerances
from jdpp._base.arguments import as_count
from jdpp._base.checks import Check
from jdpp._base.errors import PrecisionError
from jdpp._base.tolerances import error_limit
from jdpp._base.tracing import compiled
from jdpp._numerics import linalg
from jdpp.flat._monomials import count_of_degree, count_up_to, exponents_up_to, generations, require_fits
from jdpp.flat._profile import Profile, parameters, profile_of
from jdpp.flat._space import Space


def wronskian(kernel: Callable[[Array, Array], Array], dimension: int, degree: int) -> Float[Array, "p p"]:
    """W with kernel(x, y) = Σ W_αβ x^α y^β, over the monomials of `vandermonde` (Flat, equation 28).

    Args:
        kernel: one of `jdpp.kernels`.
        dimension: the number of coordinates; static.
        degree: the largest total degree; static.

    Returns:
        A symmetric array, with a row for each of the C(degree + dimension, dimension) monomials.

    Raises:
        ValueError: unless `degree` is below the kernel's smoothness order.
        LimitError: if a dense matrix would exceed `jdpp.dense_limit`.

    >>> import jdpp
    >>> jdpp.flat.wronskian(jdpp.kernels.Gaussian(), 1, 2).round(6).tolist()
    [[1.0, 0.0, -0.5], [0.0, 1.0, 0.0], [-0.5, 0.0, 0.75]]
    """
    dimension, degree = as_count(dimension, "dimension", 1), as_count(degree, "degree")
    profile, (scale, lengthscale) = profile_of(kernel, degree), parameters(kernel, dimension)
    if degree >= profile.smoothness():
        raise ValueError(
            f"A kernel of smoothness order {profile.smoothness()} has no Wronskian of degree {degree}. Lower the "
            "degree to below that order."
        )
    dtype, count = jnp.result_type(scale, lengthscale), count_up_to(degree, dimension)
    require_fits(count, count, dtype, degree, dimension)
    return _wronskian(scale * profile.coefficients(2 * degree, dtype)[::2], lengthscale, degree)


@compiled("degree")
def _wronskian(even: Array, lengthscale: Array, degree: int) -> Array:
    exponents = exponents_up_to(degree, len(lengthscale))
    degrees = exponents.sum(axis=1, dtype=np.int32)
    by_axis = _over_axes(
        lambda a, b: (-1) ** b * math.comb(a + b, a) / math.factorial((a + b) // 2), exponents, even.dtype
    )
    scaled = even * jnp.cumprod(jnp.arange(degree + 1, dtype=even.dtype).at[0].set(1))
    units = jnp.prod(lengthscale[None, :] ** jnp.asarray(-exponents, even.dtype), axis=1)
    entries = by_axis * scaled[jnp.add(degrees[:, None], degrees[None, :]) // 2] * jnp.outer(units, units)
    return jnp.where(by_axis == 0, 0, entries)


def _over_axes(entry: Callable[[int, int], float], exponents: np.ndarray, dtype: DTypeLike) -> Array:
    """Π_i entry(α_i, β_i) for all pairs of monomials; zero if some α_i + β_i is odd."""
    powers = range(exponents.max() + 1)
    table = jnp.asarray([[0 if (a + b) % 2 else entry(a, b) for b in powers] for a in powers], dtype)

    def times(product: Array, column: Array) -> tuple[Array, None]:
        return product * table[column[:, None], column[None, :]], None

    return loops.scan(times, jnp.ones((len(exponents),) * 2, dtype), jnp.asarray(exponents.T))[0]


def _odd_factorial(half: int) -> int:
    """(2 half - 1)!!."""
    return math.perm(2 * half, half) >> half


def _correlations(ratios: Array, exponents: np.ndarray) -> Array:
    """W scaled to a unit diagonal, less signs that no Schur complement sees. No factor of it can overflow."""

    def gaussian(a: int, b: int) -> float:
        return math.sqrt(Fraction(_odd_factorial((a + b) // 2) ** 2, _odd_factorial(a) * _odd_factorial(b)))

    # g_m² / (g_(m - h) g_(m + h)) is a product of h quotients of ratios.
    middle, step = np.indices((len(ratios) + 1, len(ratios) // 2 + 1), np.int32)
    quotients = ratios.at[middle - step].get(mode="clip") / ratios.at[middle + step - 1].get(mode="clip")
    table = jnp.sqrt(jnp.cumprod(jnp.where((step > 0) & (step <= middle), quotients, 1), axis=1))
    degrees = jnp.asarray(exponents.sum(axis=1, dtype=np.int32))
    total, gap = degrees[:, None] + degrees[None, :], jnp.abs(degrees[:, None] - degrees[None, :])
    return _over_axes(gaussian, exponents, ratios.dtype) * table[total // 2, gap // 2]


def _leading_terms(space: Space) -> tuple[Array, Array]:
    """R_j for the monomials √(j! / α!) z^α, padded, each up to a factor; and the log of the last factor."""
    width, dimension, parents = space.couplings.shape[1:]
    columns, dtype = count_of_degree(space.degree, dimension), space.top.dtype
    tables = []
    for generation in list(generations(space.degree, dimension))[1:]:
        rows = generation.parent, generation.axis, generation.weights
        tables.append([np.pad(row, (0, columns - len(row))) for row in rows])
    parent, axis, weight = np.moveaxis(np.array(tables), 1, 0)

    def step(last: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        couplings, parent, axis, weight = inputs
        products = couplings @ last[:parents, : count_of_degree(space.degree - 1, dimension)]
        block = products[:, axis, parent] * weight[None, :]
        largest = lax.stop_gradient(jnp.max(jnp.abs(block)))
        return block / largest, (block / largest, jnp.log(largest))

    inputs = space.couplings, parent.astype(np.int32), axis.astype(np.int32), weight.astype(dtype)
    blocks, logs = loops.scan(step, jnp.zeros((width, columns), dtype).at[0, 0].set(1), inputs)[1]
    return blocks, jnp.sum(logs) - jnp.log(space.lower[0, 0])


def _schur_root(space: Space, blocks: Array, ratios: Array, order: Array) -> tuple[Array, Array]:
    """The lower Cholesky factor of k! W̄ / g_k for the monomials of `_leading_terms` in `order`, and its error."""
    dimension, dtype = len(space.log_spreads), blocks.dtype
    exponents = [generation.exponents for generation in generations(space.degree, dimension)]
    by_power = np.sqrt([_odd_factorial(a) / math.factorial(a) for a in range(space.degree + 1)])
    lengths = [jnp.asarray(np.prod(by_power[block], axis=1), dtype) for block in exponents]
    below = sum(map(len, exponents[:-1]))
    everything = jnp.concatenate([jnp.arange(below, dtype=order.dtype), below + order])
    W = _correlations(ratios, np.concatenate(exponents))[everything[:, None], everything[None, :]]
    error = jnp.zeros((), dtype)
    if sum(space.ranks[:-1]) < below:
        spaces = []
        for degree, rank in enumerate(space.ranks[:-1]):
            spaces.append(jnp.eye(len(exponents[degree]), dtype=dtype))
            if rank < len(exponents[degree]):
                log_sizes = jnp.asarray(exponents[degree], dtype) @ space.log_spreads
                sizes = jnp.exp(log_sizes - jnp.max(log_sizes)) * lengths[degree]
                spaces[-1], triangle = linalg.qr(blocks[degree - 1, :rank, : len(sizes)].T * sizes[:, None])
                values = linalg.svd(triangle)[1]
                error = jnp.maximum(error, values[0] / values[-1])
        within = block_diag(*spaces, jnp.eye(len(order), dtype=dtype))
        W = within.T @ W @ within
    root, last = linalg.cholesky(W), slice(len(W) - len(order), None)
    # Each column holds the coefficients of an orthonormal polynomial, whose cancellation amplifies rounding.
    columns = linalg.solve_triangular(root.T, jnp.eye(len(W), dtype=dtype)[:, last], lower=False)
    error += jnp.max(jnp.sum(columns**2, axis=0))
    return lengths[-1][order][:, None] * root[last, last], tolerances.epsilon(dtype) * error


@compiled("gaussian")
def _factor(space: Space, ratios: Array, log_scale: Array, gaussian: bool, extra: int | None) -> tuple[Array, ...]:
    dtype, rank, epsilon = space.top.dtype, space.ranks[-1], tolerances.epsilon(space.top.dtype)
    blocks, log_norm = _leading_terms(space)
    *_, top = generations(space.degree, len(space.log_spreads))
    log_sizes = jnp.asarray(top.exponents, dtype) @ space.log_spreads
    order = jnp.argsort(-log_sizes)
    log_sizes, small = log_sizes[order], blocks[-1, :rank][:, order]
    kernel_error = jnp.zeros((), dtype)
    if not gaussian:
        root, kernel_error = _schur_root(space, blocks, ratios, order)
        # The sizes move to the right of the triangular root, which keeps the columns graded.
        small = small @ (root * jnp.exp(jnp.minimum(log_sizes[:, None] - log_sizes[None, :], 0)))
    if extra is None:
        log_sizes += log_norm + (log_scale + jnp.sum(jnp.log(ratios)) - math.lgamma(space.degree + 1)) / 2
    elif rank < len(order):
        log_sizes -= log_sizes[0]
    else:
        log_sizes -= log_sizes[extra - 1]
    # On a thin cloud the sizes span more digits than there are. At a fixed size, a column far above the last one
    # needed is used surely, whatever its size, so it is capped.
    cap = jnp.inf if extra is None else -0.375 * math.log(epsilon)
    small, capped = small * jnp.exp(jnp.minimum(log_sizes, cap))[None, :], jnp.sum(log_sizes > cap)
    if rank < len(order):
        small = linalg.qr(small.T)[1].T
    values = linalg.svd(small)[1]
    if extra is None:
        return space.top @ small, kernel_error, epsilon * values[0] / jnp.maximum(values[-1], 1)
    cap_error = jnp.where(capped > 0, (values[extra] / values[capped - 1]) ** 2, 0)
    error = epsilon * values[0] / values[extra - 1] + cap_error
    return space.top @ (small / values[extra - 1]), kernel_error, error


def top_factor(space: Space, profile: Profile, scale: Array, extra: int | None) -> tuple[Array, list[Check]]:
    """F with F Fᵀ = scale · V_k W̄ V_kᵀ, up to polynomials of lower degree, and its checks.

    For a sample with `extra` items beyond those lower degrees, the scale is immaterial.
    """
    degree, dimension, dtype = space.degree, len(space.log_spreads), space.top.dtype
    ratios, scale = profile.ratios(degree, dtype), scale * profile.at_zero()
    if not degree:
        return jnp.sqrt(scale) * space.top, []
    gaussian, monomials = profile.is_gaussian, count_up_to(degree, dimension)
    rows = degree * max(dimension, *space.ranks) if gaussian else monomials
    require_fits(rows, count_of_degree(degree, dimension) if gaussian else monomials, dtype, degree, dimension)
    factor, *errors = _factor(space, ratios, jnp.log(scale), gaussian, extra)
    kernel_error, cloud_error = lax.stop_gradient(errors)
    remedy = "Choose a magic size or an odd power, which need no Wronskian"
    remedy += ", or use float64." if dtype == np.float32 else "."

    def kernel_message() -> str:
        return (
            f"This kernel's Wronskian of degree {degree} is singular or too ill conditioned for {dtype} (estimated "
            f"error {kernel_error:.1g}). The Gaussian kernel has no such limit. {remedy}"
        )

    def cloud_message() -> str:
        return (
            f"The monomials of degree {degree} span too many orders of magnitude on these points for {dtype} "
            f"(estimated error {cloud_error:.1g}). Bring the coordinates to similar ranges. {remedy}"
        )

    return factor, [
        Check(kernel_error <= error_limit(dtype), kernel_message, PrecisionError),
        Check(cloud_error <= error_limit(dtype), cloud_message, PrecisionError),
    ]

"""Functions of a distance, with derivatives that are right where two points coincide."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdpp._base import loops, tolerances


def curvature_at_zero(profile: Callable[[Array], Array], dtype: np.dtype) -> Array:
    """f''(0), or zero if there is none."""
    try:
        curvature = jax.grad(jax.grad(profile))(jnp.zeros((), dtype))
    except (TypeError, ValueError, NotImplementedError):
        # A profile that JAX cannot differentiate, such as a callback, still has values.
        return jnp.zeros((), dtype)
    return jnp.where(jnp.isfinite(curvature), curvature, 0)


def at_root(profile: Callable[[Array], Array], squared: Array, curvature: Array | float = 0.0) -> Array:
    """f(√squared). The root has no derivative at zero, so there it is f(0) + `curvature` · squared / 2."""
    zero = squared == 0
    series = profile(jnp.zeros((), squared.dtype)) + curvature * jnp.where(zero, squared, 0) / 2
    return jnp.where(zero, series, profile(jnp.sqrt(jnp.where(zero, 1, squared))))


def matern(nu: float | Array, z: Array) -> Array:
    """2^(1-ν) zᵛ K_ν(z) / Γ(ν)."""
    if isinstance(nu, Array):
        return _matern_of_any(nu, z * z)
    return _half_integer_matern(int(nu), z) if nu % 1 == 0.5 and nu < 12 else _gaussian_mixture_matern(nu, z)


def matern_of_squared(nu: float | Array, squared: Array) -> Array:
    """`matern` at z = √squared, with every derivative that exists at zero."""
    if isinstance(nu, Array):
        return _matern_of_any(nu, squared)
    if nu > 1:
        return _smooth_matern(nu, squared)
    return at_root(functools.partial(matern, nu), squared)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _smooth_matern(nu: float, squared: Array) -> Array:
    return matern(nu, jnp.sqrt(squared))


@_smooth_matern.defjvp
def _(nu: float, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # From (zᵛ K_ν)' = -zᵛ K_(ν-1). Unlike the derivative of the formula, it does not cancel near zero.
    slope = matern_of_squared(nu - 1, *primals) / (4 * (1 - nu))
    return _smooth_matern(nu, *primals), slope * tangents[0]


def _half_integer_matern(degree: int, z: Array) -> Array:
    polynomial = jnp.zeros_like(z)
    for power in range(degree, -1, -1):
        polynomial = polynomial * z + 2**power * math.comb(degree, power) / math.perm(2 * degree, power)
    decay = jnp.exp(-z)
    return jnp.where(decay == 0, 0, polynomial * decay)


def _gaussian_mixture_matern(nu: float, z: Array) -> Array:
    """E exp(-z² / 4T) for T ~ Gamma(ν), by the trapezoid rule in log T, which keeps it positive definite."""
    step = min(0.25, 0.5 / math.sqrt(nu))
    nodes = np.arange(-80, math.log(50 + 3 * nu), step)
    weights = step * np.exp(nu * nodes - np.exp(nodes) - math.lgamma(nu))
    used = weights > 1e-19

    def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        exponent = term[1] * (z * z)
        return total + term[0] * jnp.exp(
            -jnp.where(exponent > tolerances.EXP_UNDERFLOW, tolerances.EXP_UNDERFLOW, exponent)
        ), None

    terms = jnp.asarray(weights[used], z.dtype), jnp.asarray(np.exp(-nodes[used]) / 4, z.dtype)
    return jnp.where(z == 0, 1, loops.scan(add, jnp.zeros_like(z), terms)[0])


def _matern_of_any(nu: Array, squared: Array) -> Array:
    """The same mixture for a traced ν, on a fixed number of nodes that follow it."""
    nu, digits = nu.astype(squared.dtype), -math.log(tolerances.epsilon(squared.dtype))
    fixed, count = lax.stop_gradient(nu), 7 * math.ceil(digits)
    # In log(T / ν), beyond which the weights are lost in rounding or z² / T is huge for any z but zero.
    spread = jnp.sqrt(2 * digits / fixed)
    low, high = jnp.maximum(-spread - digits / fixed, -2 * digits), jnp.log1p(spread + digits / fixed)
    step = (high - low) / count
    nodes = low + step * (jnp.arange(count, dtype=nu.dtype) + 0.5)
    weights = jnp.exp(nu * (nodes - jnp.expm1(nodes)))
    below = jnp.exp(nu * (low + 1)) / (2 * jnp.sinh(jnp.minimum(nu * step / 2, 1))) * (low == -2 * digits)

    @jax.checkpoint
    def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        return total + term[0] * jnp.exp(-jnp.minimum(term[1] * squared, tolerances.EXP_UNDERFLOW)), None

    terms = weights / (jnp.sum(weights) + below), jnp.exp(-nodes) / (4 * nu)
    values = jnp.where((squared == 0) & (nu <= 1), 1, loops.scan(add, jnp.zeros_like(squared), terms)[0])
    return values * jnp.where(nu > 0, 1, jnp.nan)

"""Radial Fourier transforms of two spectra, each scaled to 1 at the origin."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Half of the nodes of Poisson's integral for a Bessel function, which serves up to 2.5 times this argument.
BESSEL_NODES = 24


def bessel(order: Any, z: Array) -> Array:
    """Γ(order + 1) (2 / z)^order J_order(z), for order ≥ 1/2 and z ≥ 0. The order may be traced."""
    from scipy import special

    # Poisson's integral is the mean of cos(z t) under the weight (1 - t²)^(order - 1/2).
    half, log_gamma = BESSEL_NODES, special.gammaln
    xp: Any = np
    if isinstance(order, Array):
        # In the angle of t = sin θ the weight is smooth enough for one rule to serve every order.
        order, xp, log_gamma = order.astype(z.dtype), jnp, lax.lgamma
        shares, weights = (part[2 * half :].astype(z.dtype) for part in special.roots_legendre(4 * half))
        angles = shares * lax.stop_gradient(jnp.minimum(np.pi / 2, 6 / jnp.sqrt(order)))
        nodes, weights = jnp.sin(angles), weights * jnp.cos(angles) ** (2 * order)
    else:
        nodes, weights = (part[half:] for part in special.roots_jacobi(2 * half, order - 0.5, order - 0.5))
    nodes, weights = nodes.astype(z.dtype), (weights / weights.sum()).astype(z.dtype)
    switch = xp.maximum(2.5 * half, 12 * order**0.5).astype(z.dtype)
    near = jnp.sum(weights[None] * jnp.cos(jnp.minimum(z, switch).reshape(-1, 1) * nodes[None]), axis=1, keepdims=True)
    near, is_far_zero, order = near.reshape(z.shape), order > half, xp.minimum(order, half).astype(z.dtype)
    # Hankel's expansion.
    far, term, sums = jnp.maximum(z, switch), jnp.ones_like(z), [jnp.ones_like(z), jnp.zeros_like(z)]
    for k in range(1, 10):
        term *= (4 * order**2 - (2 * k - 1) ** 2) / (8 * k) * (-1) ** (k + 1) / far
        sums[k % 2] += term
    phase = far - (2 * order + 1) * math.pi / 4
    size = jnp.exp(log_gamma(order + 1) + (order + 0.5) * jnp.log(2 / far)) / math.sqrt(math.pi)
    return jnp.where(
        z < switch, near, jnp.where(is_far_zero, 0, size) * (sums[0] * jnp.cos(phase) - sums[1] * jnp.sin(phase))
    )


def of_power_exponential(power: float, dim: int, z: Array) -> Array:
    """The transform of exp(-‖ω‖^power) in `dim` dimensions, at distances z ≥ 0."""
    start, step, curvature, pieces = _power_exponential_spline(power, dim)
    position = (jnp.log(jnp.maximum(z, math.exp(start))) - start) / step
    index = jnp.clip(lax.stop_gradient(position).astype(jnp.int32), 0, pieces.shape[1] - 1)
    t, value = (jnp.minimum(position, pieces.shape[1]) - index.astype(z.dtype)) * step, jnp.zeros_like(z)
    for row in pieces:
        value = value * t + jnp.asarray(row.astype(z.dtype))[index]
    near = 1 - (jnp.minimum(z, math.exp(start)) * curvature) ** 2 / 2
    return jnp.where(z <= math.exp(start), near, jnp.where(position < pieces.shape[1], value, 0))


@functools.cache
def _power_exponential_spline(power: float, dim: int) -> tuple[float, float, float, np.ndarray]:
    """The first log z, the step, √(-f''(0)), and the cubics in log z.

    Along a ray in the complex plane the wave decays, so the trapezoid rule in log ω converges geometrically. With
    the same step in log z, all the integrals are one convolution.
    """
    from scipy import interpolate, special

    step, turn = min(0.02, 0.05 / power), 1j * math.pi / (4 * max(power, 1))
    typical, highest = math.log(dim / power) / power, math.log(60 + 6 * dim / power) / power
    log_rms = (math.lgamma((dim + 2) / power) - math.lgamma(dim / power)) / 2
    log_waves = np.arange(min(typical, 0) - 30 / dim, highest, step)
    log_distances = np.arange(-log_rms - 9, max(-typical, 0) + 9, step)
    log_terms = dim * (log_waves + turn) - np.exp(power * (log_waves + turn))
    terms = step * power * np.exp(log_terms - math.lgamma(dim / power))
    products = log_waves[0] + log_distances[0] + step * np.arange(len(log_waves) + len(log_distances) - 1)
    u = 2 * math.pi * np.exp(np.minimum(products, 16) + turn)
    # In three dimensions a term with no real part is taken off, which would cancel all digits.
    waves = np.exp(1j * u) if dim == 1 else special.hankel1(0, u) if dim == 2 else np.expm1(1j * u) / (1j * u)
    values = np.fft.ifft(np.fft.fft(waves) * np.fft.fft(terms[::-1], len(waves)))[len(terms) - 1 :].real
    curvature = 2 * math.pi * math.exp(log_rms) / math.sqrt(dim)
    return float(log_distances[0]), step, curvature, interpolate.CubicSpline(log_distances, values).c

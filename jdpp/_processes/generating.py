"""The law of the size of a nonsymmetric process, from its generating function G(z) = det(I + (z - 1) K).

Its values at roots of unity give each probability up to rounding beside 1. An improbable size is therefore first
made typical, by a tilt that multiplies each subset's weight by exp(tilt · size). Unlike a Hermitian process's,
this law can have gaps and several modes, and G can vanish anywhere off the positive axis.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jdpp._base import tolerances
from jdpp._base.batching import max_over_batch
from jdpp._base.precision import Precision
from jdpp._base.tracing import nan_unless, with_derivative_of
from jdpp._matrices import LowRank, Matrix
from jdpp._matrices.dense import shifted_solve
from jdpp._numerics import characteristic, fourier, linalg
from jdpp._processes import tilting
from jdpp._processes.l_ensemble import LEnsemble
from jdpp._processes.process import Process

# Structured kernels put zeros of G on roots of unity, where a solve fails. So nodes for solves lie on a circle of
# radius exp(OFF_CIRCLE / count), and the number has no meaning on purpose.
OFF_CIRCLE = 0.3719


def cyclic_product(matrix: Matrix, weights: Array | None = None) -> Array:
    """A small array with the nonzero eigenvalues of diag(weights) @ matrix."""
    if not isinstance(matrix, LowRank):
        return matrix.dense() if weights is None else weights[:, None] * matrix.dense()
    weighted = matrix.factor if weights is None else weights[:, None] * matrix.factor
    return matrix.core_times(linalg.adjoint(matrix.factor) @ weighted)


class Tilted(NamedTuple):
    """A tilted process: the log of its total weight, a matrix with the spectrum of its K, and K's noise."""

    log_total: Array
    K: Array
    noise: Array

    @property
    def mean(self) -> Array:
        return jnp.real(jnp.trace(self.K))

    @property
    def variance(self) -> Array:
        return self.mean - jnp.real(jnp.sum(self.K * self.K.T))


class Tilts(NamedTuple):
    """All tilts of one process, whose total weight is det(I + z A) for a likelihood kernel, else G(z)."""

    A: Array
    is_likelihood: bool
    floor: Array
    precision: Precision

    @classmethod
    def of(cls, dpp: Process) -> "Tilts":
        dpp = dpp.explicit()
        if isinstance(dpp, LEnsemble):
            return cls(
                nan_unless(dpp.is_valid(), cyclic_product(dpp.matrix)), True, jnp.max(dpp.noise_floor), dpp.precision
            )
        marginal = dpp.marginal_form()
        return cls(cyclic_product(marginal.matrix), False, marginal.noise_floor, dpp.precision)

    def at(self, tilt: Array) -> Tilted:
        scaled = jnp.exp(tilt) * self.A
        total, K, relative_noise = shifted_solve(scaled if self.is_likelihood else jnp.expm1(tilt) * self.A, scaled)
        size = jnp.minimum(jnp.sum(jnp.abs(K.dense())), 1)
        noise = relative_noise * size + jnp.where(self.floor > 0, self.floor * jnp.exp(jnp.abs(tilt)), 0)
        return Tilted(total.log(False, self.precision), K.dense(), lax.stop_gradient(noise))

    def search(self, mean: Array | int, tolerance: Callable[[Tilted], Array | float]) -> Array:
        """The tilt with this expected size, or else the nearest that rounding resolves. Carries no derivative."""
        fixed = self._replace(A=lax.stop_gradient(self.A))
        largest = jnp.max(jnp.abs(characteristic.balance(fixed.A)))
        start = -jnp.log(jnp.where(largest > 0, largest, 1)) if self.is_likelihood else jnp.zeros_like(largest)

        def moments_at(tilt: Array) -> tilting.Moments:
            tilted = fixed.at(tilt)
            resolved = jnp.isfinite(tilted.log_total + tilted.mean) & (tilted.noise < tolerances.LOST_MASS / 2)
            return tilting.Moments(tilted.mean, tilted.variance, resolved, tolerance(tilted))

        return tilting.search(moments_at, nan_unless(jnp.isfinite(largest), start), lax.stop_gradient(mean))[0]

    def tilt_to_size(self, size: int) -> Array:
        return self.search(size, lambda _: tolerances.CLOSE_TO_SIZE)


class Law(NamedTuple):
    """P(size = k) for k up to the order of K, NaN if one is negative, and their error. Carries no derivative."""

    probabilities: Array
    error: Array

    @classmethod
    def of(cls, K: Array, noise: Array, precision: Precision) -> "Law":
        H = characteristic.hessenberg(characteristic.balance(K))
        real, count = noise.dtype, len(H) + 1
        steps = jnp.arange(count if jnp.iscomplexobj(H) else count // 2 + 1)
        values = characteristic.shifted_determinants(H, fourier.root_of_unity(-steps, count, real) - 1)
        law = jnp.fft.ifft(values) if jnp.iscomplexobj(H) else jnp.fft.irfft(values, count)
        size = jnp.maximum(jnp.max(jnp.abs(H)), 1)
        error = tolerances.SINGULAR_UNITS * (tolerances.rounding(real, count) * size + noise / 2)
        nearest = jnp.maximum(jnp.real(law), 0)
        valid = jnp.max(jnp.abs(law - nearest)) <= error + precision.slack(real, count) * size
        return cls(nan_unless(valid, nearest), error)

    def node_count(self, size: int, max_count: int) -> Array:
        """An odd number of nodes under which no size that occurs aliases to `size`, the same across a `vmap`."""
        distance = jnp.abs(jnp.arange(len(self.probabilities), dtype=jnp.int32) - size)
        spread = jnp.max(jnp.where(self.probabilities > self.error, distance, 0))
        return jnp.minimum(max_over_batch(spread + spread // 4) + tolerances.SPARE_NODES, max_count) | 1


def all_nodes(order: int, size: int) -> int:
    """An odd number of nodes under which nothing aliases to `size`."""
    return (max(size, order - size) + 1) | 1


def log_radius(count: Array, real_dtype: jnp.dtype) -> Array:
    """Log-radius of a circle on which `count` nodes miss the zeros of G."""
    return OFF_CIRCLE / count.astype(real_dtype)


def _with_derivative(law: Law, K: Array, size: int | None) -> Array:
    """The probability of `size`, or of every size, with its derivative in K: one inverse for each node."""
    centre = size or 0
    sizes = np.arange(len(K) + 1, dtype=np.int32) if size is None else size
    max_count = all_nodes(len(K), centre)

    def by_determinants(K: Array, law: Law) -> Array:
        count = lax.stop_gradient(law).node_count(centre, max_count)
        shift = log_radius(count, law.error.dtype)

        def generating_function(z: Array) -> Array:
            phase, log_modulus = linalg.slogdet(linalg.add_to_diagonal((jnp.exp(shift) * z - 1) * K, 1.0))
            return phase * jnp.exp(log_modulus - centre * shift)

        found = fourier.coefficient(generating_function, sizes, max_count, shift.dtype, count)
        offset = jnp.asarray(sizes - centre, shift.dtype)
        return jnp.where(offset < count, found * jnp.exp(-offset * shift), 0)

    return with_derivative_of(lambda _, law: law.probabilities[sizes], by_determinants)(K, lax.stop_gradient(law))


def size_probabilities(dpp: Process) -> Array:
    """P(size = k) for k up to the rank bound."""
    marginal = dpp.marginal_form()
    K = cyclic_product(marginal.matrix)
    return _with_derivative(Law.of(K, marginal.noise_floor, dpp.precision), K, None)[: dpp.traits.rank_bound + 1]


def log_tilt_to_mean(dpp: Process, mean: Array) -> Array:
    """The tilt that gives this expected size; NaN if none does."""
    family = Tilts.of(dpp)

    def tolerance(tilted: Tilted) -> Array:
        return tolerances.rounding(mean.dtype, len(tilted.K)) * lax.stop_gradient(mean) + tilted.noise

    tilt = family.search(mean, tolerance)
    tilted = family.at(tilt)
    miss, variance, error = tilted.mean - mean, lax.stop_gradient(tilted.variance), tolerance(tilted)
    # A mean that is met only as the variance dies out is an end of the range, unless there is just one size.
    moving = variance > tolerances.SINGULAR_UNITS * error
    reached = (jnp.abs(miss) <= tolerances.SINGULAR_UNITS * error) & (moving | (tilt == 0))
    # One more Newton step, which carries the derivative of the root.
    return nan_unless(reached, tilt - jnp.where(moving, miss / jnp.where(moving, variance, 1), 0))


class Typical(NamedTuple):
    """A size under the tilt that makes it typical, and the log of its total weight without the tilt."""

    tilt: Array
    law: Law
    probability: Array
    log_weight: Array


def make_typical(family: Tilts, size: int) -> Typical:
    """The probability is zero where rounding could explain it, and NaN for a kernel that proves invalid."""
    tilt = family.tilt_to_size(size)
    tilted = family.at(tilt)
    law = lax.stop_gradient(Law.of(tilted.K, tilted.noise, family.precision))
    found = _with_derivative(law, tilted.K, size) if size <= len(tilted.K) else 0 * law.probabilities[0]
    never = found <= law.error
    log_weight = tilted.log_total - size * tilt + jnp.log(jnp.where(never, 1, found))
    log_weight = nan_unless(never | (found > tolerances.RESOLVED_UNITS * law.error), log_weight)
    return Typical(tilt, law, jnp.where(never, 0, found), jnp.where(never, -jnp.inf, log_weight))

"""The β-Ginibre model, whose kernel is a sum over the powers of a complex coordinate."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Complex, Float

from jdpp._base import tolerances, tuning
from jdpp._base.arguments import as_count, as_points, as_real
from jdpp._base.batching import map_in_chunks
from jdpp._base.checks import enforce
from jdpp._base.errors import InvalidKernelError, LimitError, PrecisionError, Status
from jdpp._base.pytree import Pytree, assign, given_as, static
from jdpp._base.tracing import compiled, concrete, is_concrete, nan_unless, outside_trace
from jdpp._numerics import linalg
from jdpp._numerics.polynomials import bernstein_margin
from jdpp.continuous._bases.radial import lengths
from jdpp.continuous._bases.torus import affordable
from jdpp.continuous._model import Model
from jdpp.continuous._models.families import as_parameter
from jdpp.continuous._pattern import Pattern, is_possible
from jdpp.continuous._sampler import Sampler
from jdpp.continuous._samplers.projection import ProjectionMixture, SelectedFunctions, size_bound
from jdpp.continuous._windows.window import Window, cast, common_dtype

# Of Gauss-Legendre nodes for the products of two powers, in units of a β-Ginibre model's length 1 / √c.
GINIBRE_SPACING = 0.5


class BetaGinibre(Model):
    """K(z, w) = ρ exp(c z w̄ - c |z|² / 2 - c |w|² / 2) in the complex plane, with c = π ρ / β and 0 < β ≤ 1.

    It is stationary and isotropic, with pair correlation 1 - exp(-c r²). At β = 1 it is the limit of the Ginibre
    ensemble, and repels twice as far, in area, as a `Gaussian` model can. As β falls it tends to Poisson.

    Draws are exact, and cost O(n³ log n) for the n points of the disc round the window. `log_prob` costs O(m³) for a
    pattern, where m, its option `num_functions`, is a little above n / β. For a traced model, pass that option to
    `log_prob` and `sample`; the result is NaN or a failed draw if it is too small.

    Args:
        intensity: ρ.
        beta: the share of a Ginibre process's points that is kept.

    Raises:
        InvalidKernelError: if the intensity is not positive, or β is not in (0, 1].

    Example:
        >>> from jdpp.continuous import BetaGinibre
        >>> round(float(BetaGinibre(100, 1.0).pair_correlation(0.05)), 3)
        0.544
    """

    rho: Float[Array, ""] = given_as("intensity")
    beta: Float[Array, ""]

    dim = 2

    def __init__(self, intensity: ArrayLike, beta: ArrayLike = 1.0) -> None:
        assign(self, rho=as_parameter(intensity, "intensity"), beta=as_parameter(beta, "beta"))
        if is_concrete(self.beta) and float(self.beta) > 1:
            raise InvalidKernelError(f"No BetaGinibre process has beta={float(self.beta):.6g}. Lower it to at most 1.")

    def is_valid(self) -> Array:
        return (self.rho > 0) & (self.beta > 0) & (self.beta <= 1)

    @property
    def _scale(self) -> Array:
        return math.pi * self.rho / self.beta

    def intensity(self, x: ArrayLike | None = None) -> Float[Array, "..."]:
        """The expected number of points per unit area: one number, or a copy for each x."""
        ones = 1 if x is None else jnp.ones_like(as_points(x, 2, "x")[..., 0])
        return nan_unless(self.is_valid(), self.rho * ones)

    def correlation_kernel(self, x: ArrayLike, y: ArrayLike) -> Complex[Array, "..."]:
        """K(x, y) for all pairs. It is complex, and its minors are real."""
        return self._all_pairs(lambda x, y: _correlation_kernel(self, x, y), x, y)

    def pair_correlation(self, x: ArrayLike, y: ArrayLike | None = None) -> Float[Array, "..."]:
        """1 - exp(-c r²) for all pairs of points, or with one argument, at those distances."""
        gaps = (
            as_real(x, "distances") if y is None else self._all_pairs(lambda x, y: lengths(x[:, None] - y[None]), x, y)
        )
        return nan_unless(self.is_valid(), -jnp.expm1(-self._scale * gaps**2))

    def expected_size(self, window: Window | None = None) -> Float[Array, ""]:
        """The expected number of points in `window`."""
        return self.intensity() * self._window(window).volume

    def likelihood_kernel(self, x: ArrayLike, y: ArrayLike, window: Window | None = None) -> Array:
        """L(x, y) for all pairs of points in `window`, with the window's centre as the origin of the phases."""
        disc = self._disc(self._window(window), None)
        kernel = self._all_pairs(lambda x, y: _likelihood_kernel(self, self._window(window), disc, x, y), x, y)
        if is_concrete(kernel) and np.isnan(kernel).any():
            raise PrecisionError(
                f"L is too large for {kernel.dtype} at beta={self.beta:.6g}. Use log_prob, or lower beta."
            )
        return kernel

    def log_density(self, patterns: Pattern, window: Window, *, num_functions: int | None = None) -> Array:
        values = _log_prob(self, window, self._disc(window, num_functions), patterns)
        if is_concrete(values) and np.isnan(values).any():
            raise LimitError(f"num_functions={num_functions} is too few for this model and window. Leave it out.")
        return values

    def make_sampler(
        self, window: Window, max_size: int | None, max_tries: int, *, num_functions: int | None = None
    ) -> Sampler:
        count, capacity = self._count(window, num_functions), max_size or tuning.TRACED_CAPACITY
        if is_concrete(self, window):
            mean = float(self.beta) * count
            enforce([affordable(mean)])
            capacity = size_bound(mean, mean * (1 - float(self.beta)))
        model, window = cast((self, window), common_dtype(self, window))
        capacity = min(capacity, count)
        return GinibreSampler(window, jnp.asarray(max_tries, jnp.int32), max_size or capacity, capacity, model, count)

    def _count(self, window: Window, count: int | None) -> int:
        if count is not None:
            return as_count(count, "num_functions", 1)
        if (values := concrete((self, window))) is None:
            return tuning.TRACED_CAPACITY
        model, window = values
        with outside_trace():
            if not model.is_valid():
                raise InvalidKernelError(f"{model} does not exist: beta must lie in (0, 1].")
            enforce([window.resolves(model.rho**-0.5, "The mean spacing of the points")])
            return functions_needed(model, window)

    def _disc(self, window: Window, asked: int | None) -> "Disc":
        count = self._count(window, asked)
        if not is_concrete(window):
            raise TypeError("The likelihood of a BetaGinibre model cannot take a traced window. Close over it.")
        if asked is None and count > tuning.MOST_UNASKED_POWERS:
            raise LimitError(
                f"The likelihood needs a dense system of {count} functions, the more the smaller beta is. Pass "
                f"num_functions={count} to solve it all the same, or use a part of the window."
            )
        return make_disc(window, count)


def _radius(window: Window) -> Array:
    return lengths(window.enclosure.sides) / 2


@compiled()
def _last_degree(model: BetaGinibre, window: Window) -> Array:
    """Higher powers all but never put a point in the disc round the window: a Poisson tail bound."""
    mean = model._scale * _radius(window) ** 2
    return mean + bernstein_margin(mean, -math.log(tolerances.OVERFLOW_PROBABILITY))


def functions_needed(model: BetaGinibre, window: Window) -> int:
    """For concrete values, rounded up so that similar problems share compiled code."""
    return 32 * math.ceil(1.001 * float(_last_degree(model, window)) / 32)


def _powers(degrees: Array, count: int, moduli: Array, angles: Array) -> Array:
    """zʲ exp(-|z|² / 2) / √(π j!) as (points, degrees), about the mode of |z|, where nothing large cancels."""
    every = np.arange(count) + 0.5
    log_peaks = (every - 0.5) * np.log(every) - every - np.array([math.lgamma(j + 0.5) for j in every])
    log_peaks, j = jnp.asarray(log_peaks.astype(moduli.dtype))[degrees][None], degrees.astype(moduli.dtype)[None]
    modes = jnp.sqrt(j + 0.5)
    steps = moduli[:, None] - modes
    log_ratios = jnp.log1p(jnp.maximum(steps / modes, tolerances.epsilon(moduli.dtype) - 1))
    sizes = jnp.exp(log_peaks / 2 + j * log_ratios - steps * (modes + steps / 2)) / math.sqrt(math.pi)
    return lax.complex(sizes * jnp.cos(j * angles[:, None]), sizes * jnp.sin(j * angles[:, None]))


class GinibreSampler(ProjectionMixture):
    """Each power takes part with probability β. Its modulus is proposed from a normal law just above its own."""

    _model: BetaGinibre
    _count: int = static()

    def select(self, key: Array) -> SelectedFunctions:
        model, dtype, centre = self._model, self.window.low.dtype, self.window.enclosure.centre
        chosen = jax.random.uniform(key, (self._count,), dtype) < model.beta
        size, degrees = jnp.count_nonzero(chosen), jnp.flatnonzero(chosen, size=self._capacity)
        active, modes = jnp.arange(self._capacity) < size, jnp.sqrt(degrees.astype(dtype) + 0.5)
        # The log-density of the modulus has curvature below -2, and no degree peaks higher than degree zero.
        height = math.sqrt(2 / math.e)

        def propose(uniforms: Array) -> tuple[Array, Array]:
            mode = modes[jnp.minimum((uniforms[:, 0] * size.astype(dtype)).astype(jnp.int32), size - 1)]
            moduli = mode + lax.erf_inv(2 * uniforms[:, 1] - 1 + tolerances.epsilon(dtype))
            angles, moduli = 2 * math.pi * (uniforms[:, 2] - 0.5), jnp.maximum(moduli, 0)
            bounds = height * jnp.sum(jnp.exp(-((moduli[:, None] - modes[None]) ** 2)), axis=1, where=active[None])
            factors = jnp.where(active[None], jnp.sqrt(2 * math.pi * moduli / bounds)[:, None], 0)
            rows = _powers(degrees, self._count, moduli, angles)
            offsets = (
                jnp.stack([jnp.cos(angles), jnp.sin(angles)], axis=1) * (moduli * lax.rsqrt(model._scale))[:, None]
            )
            return centre[None] + offsets, rows * factors.astype(rows.dtype)

        fits = (size <= self._capacity) & (_last_degree(model, self.window) <= self._count)
        status = jnp.where(model.is_valid(), jnp.where(fits, Status.OK, Status.OVERFLOW), Status.INVALID_KERNEL)
        return SelectedFunctions(active, propose, size.astype(dtype) * height * math.sqrt(math.pi), status, True)


class Disc(Pytree):
    """The first `count` powers about a window's centre, and a quadrature rule that resolves their products."""

    centre: Array
    nodes: Array
    weights: Array
    count: int = static()

    def features(self, model: BetaGinibre, points: Array) -> Array:
        """F with K = F Fᴴ."""
        offsets = points - self.centre[None]
        moduli = lengths(offsets)
        angles = jnp.arctan2(offsets[:, 1], jnp.where(moduli > 0, offsets[:, 0], 1))
        rows = _powers(jnp.arange(self.count), self.count, moduli * jnp.sqrt(model._scale), angles)
        return rows * jnp.sqrt(math.pi * model.rho).astype(rows.dtype)

    def gap(self, model: BetaGinibre) -> Array:
        """The G with L = F G⁻¹ Fᴴ and det(I + L) = 1 / det G."""
        rows = self.features(model, self.nodes)
        return linalg.add_to_diagonal(-linalg.gram(rows * jnp.sqrt(self.weights).astype(rows.dtype)[:, None]), 1)

    def log_densities(self, model: BetaGinibre, patterns: Pattern) -> Array:
        """Of a flat batch. Near β = 1, G is singular up to rounding, so one bordered determinant avoids its inverse."""
        gap = self.gap(model)

        def of_one(pattern: Pattern) -> Array:
            rows = self.features(model, jnp.where(pattern.mask[:, None], pattern.points, self.centre[None]))
            rows = jnp.where(pattern.mask[:, None], rows * lax.rsqrt(model.rho).astype(rows.dtype), 0)
            bordered = jnp.block([[gap, linalg.adjoint(rows)], [rows, jnp.diag(~pattern.mask).astype(rows.dtype)]])
            value = linalg.slogdet(bordered)[1] + pattern.size.astype(model.rho.dtype) * jnp.log(model.rho)
            if value.dtype == jnp.float32:
                squares = jnp.sum((pattern.points[:, None] - pattern.points[None]) ** 2, axis=2)
                is_close = model.rho * squares * tolerances.LOST_MASS < tolerances.epsilon(value.dtype)
                value = jnp.where(
                    jnp.sum(is_close & jnp.outer(pattern.mask, pattern.mask)) > pattern.size, jnp.inf, value
                )
            return jnp.where(pattern.size > self.count, -jnp.inf, value)

        chunk = max(tuning.ENTRIES_AT_ONCE // (self.count + patterns.points.shape[1]) ** 2, 1)
        return map_in_chunks(jax.checkpoint(of_one) if len(patterns) > chunk else of_one, patterns, chunk)


def make_disc(window: Window, count: int) -> Disc:
    """For a concrete window, and every model for which `count` functions are enough."""
    with outside_trace():
        spacing = GINIBRE_SPACING * float(_radius(window)) / math.sqrt(count)
        return Disc(window.enclosure.centre, *window.quadrature(spacing), count)


def _in_common_type(model: BetaGinibre, disc: Disc | None, *points: Array) -> Any:
    return cast((model, disc, *points), common_dtype(model, points))


@compiled()
def _correlation_kernel(model: BetaGinibre, x: Array, y: Array) -> Array:
    model, _, x, y = _in_common_type(model, None, x, y)
    steps = x[:, None] - y[None]
    turns = steps[..., 1] * y[None, :, 0] - steps[..., 0] * y[None, :, 1]
    exponent = lax.complex(jnp.log(model.rho) - model._scale * jnp.sum(steps**2, axis=2) / 2, model._scale * turns)
    return nan_unless(model.is_valid(), jnp.exp(exponent))


@compiled()
def _likelihood_kernel(model: BetaGinibre, window: Window, disc: Disc, x: Array, y: Array) -> Array:
    model, disc, x, y = _in_common_type(model, disc, x, y)
    inverse = linalg.inverse(disc.gap(model))
    valid = model.is_valid() & (_last_degree(model, cast(window, x.dtype)) <= disc.count)
    valid &= jnp.max(jnp.abs(inverse)) * tolerances.rounding(x.dtype, disc.count) < tolerances.LOST_MASS
    return nan_unless(valid, disc.features(model, x) @ inverse @ linalg.adjoint(disc.features(model, y)))


@compiled()
def _log_prob(model: BetaGinibre, window: Window, disc: Disc, patterns: Pattern) -> Array:
    model, disc, points = _in_common_type(model, disc, patterns.points)
    window, batch = cast(window, points.dtype), patterns._replace(points=points)._flat()
    chunk = max(tuning.ENTRIES_AT_ONCE // max(points.shape[-2], 1) ** 2, 1)
    valid = map_in_chunks(lambda pattern: is_possible(pattern, window), batch, chunk)
    valid &= model.is_valid() & (_last_degree(model, window) <= disc.count)
    return nan_unless(valid, disc.log_densities(model, batch)).reshape(patterns.size.shape)

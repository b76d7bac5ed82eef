"""A stationary model, thinned to a log-linear intensity."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jdpp._base import tolerances, tuning
from jdpp._base.arguments import as_count, as_points, as_real
from jdpp._base.batching import map_in_chunks
from jdpp._base.checks import enforce
from jdpp._base.errors import InvalidKernelError, LimitError, Status
from jdpp._base.pytree import assign, static
from jdpp._base.tracing import compiled, concrete, is_concrete, nan_unless, outside_trace
from jdpp.continuous._isotropic import reach_of
from jdpp.continuous._likelihoods import thinned as likelihood
from jdpp.continuous._model import Model
from jdpp.continuous._models.stationary import Stationary
from jdpp.continuous._pattern import Pattern, is_possible
from jdpp.continuous._sampler import Sampler
from jdpp.continuous._samplers.projection import ProjectionMixture, SelectedFunctions
from jdpp.continuous._windows.covariates import (
    Covariates,
    as_covariates,
    covariate_rule,
    evaluate,
    finite_values,
    scattered_nodes_needed,
)
from jdpp.continuous._windows.polygon import Polygon, of_rings
from jdpp.continuous._windows.window import Box, Window, cast, grid

# The largest intensity of a traced model is guessed to be this many times that of the patterns.
PEAK_TO_MEAN = 2


class Inhomogeneous(Model):
    """K(x, y) = √(p(x) p(y)) K₀(x, y): a stationary model, each of whose points is kept with probability p(x).

    With z the covariates, log p(x) is coefficients · z(x) less its largest value on the window. So the intensity is
    exp(intercept + coefficients · z(x)), the pair correlation is the stationary model's, and the process always exists.
    The largest value is taken on a grid and along the boundary, and p is capped at 1 in between.
    `jdpp.learning.fit_inhomogeneous` returns one.

    A draw costs one of the stationary model. `log_prob` costs O(m³) for a batch, where m, its option
    `num_frequencies`, is 2.5 to 4 times the number of points that the stationary model has in and round the window.

    Args:
        stationary: the model where the intensity is largest.
        window: the region in which that is so. It is static, so it cannot be traced.
        coefficients: one for each covariate.
        covariates: a JAX function from one point (dim,) to a vector; by default the coordinates. A function is static
            and cannot be saved. A `Raster` can, and so can the result of `jdpp.flat.interpolate`.

    Attributes:
        intercept: the log-intensity where all covariates are zero.

    Raises:
        ValueError: if the numbers of coefficients and covariates differ, or a covariate is not finite on the window.
        LimitError: if a covariate has a feature that four million nodes cannot resolve.

    >>> from jdpp.continuous import Box, Gaussian, Inhomogeneous
    >>> model = Inhomogeneous(Gaussian(100, 0.05), Box([0, 0], [1, 1]), [1.0, 0.0])
    >>> model.intensity([[0.0, 0.5], [1.0, 0.5]]).round(1)
    Array([ 36.8, 100. ], dtype=float...)
    """

    stationary: Stationary
    coefficients: Float[Array, " covariates"]
    covariates: Covariates | None
    # The window's two corners or its vertices. They set the shapes of the quadrature.
    _outline: tuple[tuple[float, ...], ...] = static()
    _splits: tuple[int, ...] = static(default=())
    # The number of scattered nodes that the covariates need, or 0 if they are smooth.
    _scattered: int = static(default=0)

    def __init__(
        self, stationary: Stationary, window: Window, coefficients: ArrayLike, covariates: Covariates | None = None
    ) -> None:
        if not isinstance(stationary, Stationary):
            raise TypeError(f"stationary must be a model such as Gaussian(100, 0.05), not {type(stationary).__name__}.")
        window, slopes = stationary._window(window), as_real(coefficients, "coefficients")
        if not is_concrete(window):
            raise TypeError("The window of an Inhomogeneous model is static. Close over it, or pass the model in.")
        if is_concrete(slopes) and not np.isfinite(slopes).all():
            raise InvalidKernelError(f"coefficients must be finite, not {slopes}.")
        covariates = as_covariates(covariates)
        count = probe_covariates(covariates, window, 0).shape[1]
        if slopes.ndim > 1 or slopes.size != count:
            raise ValueError(f"Expected one coefficient for each of the {count} covariates, not shape {slopes.shape}.")
        with jax.ensure_compile_time_eval():
            slopes = slopes.reshape(count).astype(window.low.dtype)
        corners = np.asarray(window.vertices if isinstance(window, Polygon) else [window.low, window.high])
        outline = tuple(map(tuple, corners.tolist()))
        assign(self, stationary=stationary, coefficients=slopes, covariates=covariates, _outline=outline)
        assign(self, _splits=getattr(window, "_splits", ()), _scattered=scattered_nodes_needed(covariates, window))

    @property
    def dim(self) -> int:
        """The number of coordinates of a point."""
        return self.stationary.dim

    @property
    def window(self) -> Window:
        """Where the model lives."""
        return _window_of(self._outline, self._splits, self.coefficients.dtype)

    @property
    def intercept(self) -> Float[Array, ""]:
        """The log-intensity where all covariates are zero."""
        return jnp.log(self.stationary.intensity()) - _peak(self) @ self.coefficients

    def intensity(self, x: ArrayLike) -> Float[Array, "..."]:
        """The expected number of points per unit volume at each x, which is zero outside the window."""
        x = as_points(x, self.dim, "x")
        return self.stationary.intensity(x) * _retention(self, x.reshape(-1, self.dim)).reshape(x.shape[:-1])

    def correlation_kernel(self, x: ArrayLike, y: ArrayLike) -> Float[Array, "..."]:
        """K(x, y) for all pairs. It is zero outside the window."""

        def roots(x: Array, y: Array) -> Array:
            return _retention(self, x, 0.5)[:, None] * _retention(self, y, 0.5)[None]

        return self._all_pairs(roots, x, y) * self.stationary.correlation_kernel(x, y)

    def pair_correlation(self, x: ArrayLike, y: ArrayLike | None = None) -> Float[Array, "..."]:
        """That of the stationary model: for all pairs of points, or with one argument, at those distances."""
        return self.stationary.pair_correlation(x, y)

    def likelihood_kernel(self, x: ArrayLike, y: ArrayLike, window: Window | None = None) -> Array:
        """L(x, y) for all pairs, for the process seen in `window`: its own, or one inside that."""
        lattice = self._lattice(self._window(window), None, None)
        return self._all_pairs(lambda x, y: _likelihood_kernel(self, lattice, x, y), x, y)

    def expected_size(self, window: Window | None = None) -> Float[Array, ""]:
        """The expected number of points in `window`: its own, or one inside that."""
        nodes, weights = covariate_rule(self._window(window), self._scattered)
        return jnp.sum(weights.astype(nodes.dtype) * self.intensity(nodes))

    def log_density(self, patterns: Pattern, window: Window, *, num_frequencies: int | None = None) -> Array:
        count = None if num_frequencies is None else as_count(num_frequencies, "num_frequencies", 1)
        lattice = self._lattice(window, patterns, count)
        values = _log_prob(self, window, lattice, patterns, strict=count is None)
        if is_concrete(values) and np.isnan(values).any():
            raise LimitError(f"{len(lattice.waves)} frequencies are too few for this model. Raise num_frequencies.")
        return values

    def make_sampler(self, window: Window, max_size: int | None, max_tries: int, *, periodic: bool = False) -> Sampler:
        inner = self.stationary.make_sampler(window, max_size, max_tries, periodic=periodic)
        return ThinnedSampler(inner.window, inner.max_tries, inner.max_size, inner._capacity, inner, self)

    def log_retention(self, points: Array) -> Array:
        """log p at the points (n, dim)."""
        # Differences first, which keeps the digits of map coordinates.
        values = evaluate(self.covariates, points.astype(self.coefficients.dtype))
        logs = (values - _peak(self)[None]) @ self.coefficients
        return jnp.where(logs > 0, 0, logs).astype(points.dtype)

    def _lattice(self, window: Window, patterns: Pattern | None, count: int | None) -> likelihood.Lattice:
        values = concrete(self.stationary)
        with outside_trace():
            window = cast(window, self.coefficients.dtype)
            if values is not None:
                enforce([values._exists(), window.resolves(values._intensity ** (-1 / self.dim), "The mean spacing")])
                intensity, margin = float(values._intensity), tolerances.LIKELIHOOD_MARGINS * float(reach_of(values))
            else:
                size = 1 if patterns is None else max(patterns.points.shape[-2], 1)
                if patterns is not None and is_concrete(patterns.size):
                    size = max(int(np.max(np.asarray(patterns.size), initial=0)), 1)
                spacing = (float(window.volume) / size) ** (1 / self.dim)
                intensity = PEAK_TO_MEAN * size / float(window.volume)
                margin = tolerances.REACH_SPACINGS[self.dim] * spacing
            return likelihood.make_lattice(
                window, intensity, margin, count, tuning.USUAL_FREQUENCIES // 2, self._scattered
            )

    def _window(self, window: Window | None) -> Window:
        if window is None or window is self.window:
            return self.window
        if not is_concrete(super()._window(window)):
            raise TypeError("An Inhomogeneous model cannot take a traced window. Leave it out, or close over it.")
        with outside_trace():
            probes = _probes(window, 0)
            outside = probes[~np.asarray(self.window.contains(probes))]
        if len(outside):
            raise ValueError(f"{outside[0]} is not in {self.window}, where the model lives. Pass a window inside that.")
        return window


def probe_covariates(covariates: Covariates | None, window: Window, scattered: int) -> Any:
    """The covariates at the places among which the largest intensity is sought."""
    return finite_values(covariates, _corners(window) if covariates is None else _probes(window, scattered))


def _corners(window: Window) -> np.ndarray:
    if isinstance(window, Polygon):
        return np.asarray(window.vertices)
    return grid(list(np.stack([window.low, window.high], axis=1)))


def _probes(window: Window, scattered: int) -> np.ndarray:
    """Quadrature nodes and the corners."""
    return np.concatenate([covariate_rule(window, scattered)[0], _corners(window)])


@functools.lru_cache
def _window_of(outline: tuple[tuple[float, ...], ...], splits: tuple[int, ...], dtype: np.dtype) -> Window:
    corners = np.array(outline, dtype)
    with outside_trace():
        return Box(*corners) if len(corners) == 2 else of_rings([(ring, 0) for ring in np.split(corners, splits)])


def peak_covariates(model: Inhomogeneous) -> tuple[np.ndarray, int]:
    """Of a concrete model: the covariates where its intensity is largest, and the scattered nodes that they need."""
    values = probe_covariates(model.covariates, model.window, model._scattered).astype(float)
    return values[np.argmax(values @ np.asarray(model.coefficients))], model._scattered


def _peak(model: Inhomogeneous) -> Array:
    """The covariates where the intensity is largest."""
    values = jnp.asarray(probe_covariates(model.covariates, model.window, model._scattered))
    return values[jnp.argmax(jnp.sum((values - values[:1]) * model.coefficients[None], axis=1))]


@compiled("power")
def _retention(model: Inhomogeneous, points: Array, power: float = 1) -> Array:
    inside = model.window.contains(points)
    # The covariates need not exist outside.
    safe = jnp.where(inside[:, None], points, _corners(model.window)[:1].astype(points.dtype))
    return jnp.where(inside, jnp.exp(power * model.log_retention(safe)), 0)


def flat_points(patterns: Pattern, spare: Array) -> Array:
    """All slots of a batch as rows, with the point `spare` in place of the padding."""
    return jnp.where(patterns.mask.reshape(-1, 1), patterns.points.reshape(-1, len(spare)), spare[None])


@compiled()
def _likelihood_kernel(model: Inhomogeneous, lattice: likelihood.Lattice, x: Array, y: Array) -> Array:
    stationary, x, y = cast((model.stationary, x, y), lattice.period.dtype)
    kernel = likelihood.expand(stationary, lattice, model.log_retention(lattice.nodes)).pairs(x, y)
    kernel *= _retention(model, x, 0.5)[:, None] * _retention(model, y, 0.5)[None]
    return nan_unless(stationary.is_valid() & likelihood.is_resolved(stationary, lattice, strict=True), kernel)


@compiled("strict")
def _log_prob(
    model: Inhomogeneous, window: Window, lattice: likelihood.Lattice, patterns: Pattern, strict: bool
) -> Array:
    dtype = lattice.period.dtype
    stationary, batch = cast(model.stationary, dtype), patterns._replace(points=patterns.points.astype(dtype))._flat()
    at_points = model.log_retention(flat_points(batch, lattice.nodes[0])).reshape(batch.mask.shape)
    values = likelihood.log_densities(stationary, lattice, model.log_retention(lattice.nodes), batch, at_points)
    chunk = max(tuning.ENTRIES_AT_ONCE // max(batch.points.shape[1], 1) ** 2, 1)
    valid = map_in_chunks(functools.partial(is_possible, window=window), patterns._flat(), chunk)
    valid &= stationary.is_valid() & likelihood.is_resolved(stationary, lattice, strict=strict)
    return nan_unless(valid & jnp.all(jnp.isfinite(model.coefficients)), values).reshape(patterns.size.shape)


class ThinnedSampler(ProjectionMixture):
    """Draws of the stationary model, each of whose points tosses a coin."""

    _inner: ProjectionMixture
    _model: Inhomogeneous

    def select(self, key: Array) -> SelectedFunctions:
        return self._inner.select(key)

    def _draw(self, key: Array) -> Pattern:
        draw_key, thinning_key = jax.random.split(key)
        draw = super()._draw(draw_key)
        chances = jnp.where(draw.mask, _retention(self._model, draw.points), 0)
        keep = jax.random.uniform(thinning_key, chances.shape, chances.dtype) < chances
        valid = jnp.all(jnp.isfinite(chances)) & jnp.all(jnp.isfinite(self._model.coefficients))
        return self._pattern(draw.points, keep, jnp.where(valid, draw.status, Status.INVALID_KERNEL))

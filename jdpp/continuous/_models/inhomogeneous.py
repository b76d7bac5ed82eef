"""A stationary model, thinned to a log-linear intensity."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jdpp._base.arguments import as_points, as_real
from jdpp._base.errors import InvalidKernelError, Status
from jdpp._base.pytree import assign, static
from jdpp._base.tracing import compiled, concrete, eagerly_if_concrete, is_concrete, nan_unless, outside_trace
from jdpp.continuous._likelihoods import tiles
from jdpp.continuous._likelihoods.accuracy import Accuracy, Task
from jdpp.continuous._likelihoods.measures import Grid, ThinnedMeasure
from jdpp.continuous._likelihoods.plan import Plan
from jdpp.continuous._likelihoods.thinned import Resolution, guessed_limits
from jdpp.continuous._model import Model
from jdpp.continuous._models.stationary import Stationary
from jdpp.continuous._pattern import Pattern, are_possible, as_patterns
from jdpp.continuous._sampler import Sampler
from jdpp.continuous._samplers.projection import ProjectionMixture, SelectedFunctions
from jdpp.continuous._settling import settled
from jdpp.continuous._windows.covariates import (
    TOO_SHARP,
    CheckedRule,
    Covariates,
    as_covariates,
    checked_rules,
    covariate_rule,
    evaluate,
    finite_values,
    scattered_nodes_needed,
)
from jdpp.continuous._windows.polygon import Polygon, of_rings
from jdpp.continuous._windows.window import Box, Window, cast, grid

# The relative error that an expected size may have.
SIZE_ERROR = 1e-3
# A likelihood is planned from p at this many nodes, and from its changes over this many mean spacings.
SURVEY_NODES, STEP_SPACINGS = 2**13, 0.2

INTEGRAL = "The integral of the intensity over the window"


class Inhomogeneous(Model):
    """K(x, y) = √(p(x) p(y)) K₀(x, y): a stationary model, each of whose points is kept with probability p(x).

    With z the covariates, log p(x) is coefficients · z(x) less its largest value on the window. So the intensity is
    exp(intercept + coefficients · z(x)), the pair correlation is the stationary model's, and the process always exists.
    The largest value is taken on a grid and along the boundary, and p is capped at 1 in between.
    `jdpp.learning.fit_inhomogeneous` returns one.

    A draw costs one of the stationary model. The cost of `log_prob` is linear in the number of points that the
    stationary model has in the window.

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
        LimitError: if a covariate or the intensity has a feature that four million nodes cannot resolve.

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
        task = self.task(self._window(window), as_patterns(np.zeros((0, self.dim)), self.dim), Accuracy())
        facts = task.window, (plan := task.whole_plan()), *self.integration(task, plan)
        return self._all_pairs(lambda x, y: _likelihood_kernel(self, *facts, x, y), x, y)

    def expected_size(self, window: Window | None = None) -> Float[Array, ""]:
        """The expected number of points in `window`: its own, or one inside that."""

        def attempt(rule: CheckedRule) -> tuple[Array, Array, Array]:
            total, error = _integral(self, rule)
            return total, error, SIZE_ERROR * total

        return settled(map(attempt, checked_rules(self._window(window), self._scattered)), INTEGRAL, TOO_SHARP)

    def log_density(
        self, patterns: Pattern, window: Window, *, atol: float | None = None, num_frequencies: int | None = None
    ) -> Array:
        task = self.task(window, patterns, Accuracy.of(atol, num_frequencies))
        return task.values(lambda plan: _log_prob(self, task.window, plan, *self.integration(task, plan), patterns))

    def make_sampler(self, window: Window, max_size: int | None, max_tries: int, *, periodic: bool = False) -> Sampler:
        inner = self.stationary.make_sampler(window, max_size, max_tries, periodic=periodic)
        return ThinnedSampler(inner.window, inner.max_tries, inner.max_size, inner._capacity, inner, self)

    def log_retention(self, points: Array) -> Array:
        """log p at the points (n, dim)."""
        # Differences first, which keeps the digits of map coordinates.
        values = evaluate(self.covariates, points.astype(self.coefficients.dtype))
        logs = (values - _peak(self)[None]) @ self.coefficients
        return jnp.where(logs > 0, 0, logs).astype(points.dtype)

    def task(self, window: Window, patterns: Pattern, accuracy: Accuracy) -> Task:
        """What the likelihood of these patterns is planned from."""
        with outside_trace():
            window, dtype = cast(window, self.coefficients.dtype), self.coefficients.dtype
            nodes = covariate_rule(window, SURVEY_NODES)[0]
        with eagerly_if_concrete(model := concrete(self) or self):
            thinning, stationary = (*_survey(model, window, nodes), not self._scattered), cast(model.stationary, dtype)
        task = stationary.task(window, patterns, accuracy, thinning)._replace(window=window)
        if task.is_concrete:
            return task
        finest, widest = guessed_limits(window, patterns.points.shape[-2])
        return task._replace(scene=task.scene._replace(finest=finest, widest=widest))

    def integration(self, task: Task, plan: Plan) -> tuple[CheckedRule, Grid]:
        """A rule that resolves both the plan's waves and the intensity, and the grid that stands for it."""
        if task.is_concrete:
            resolution, points = Resolution.of_plan(task, plan), float(task.scene.volume / task.decay.spacing**self.dim)
        else:
            resolution = Resolution.of(task.window, task.scene.finest, task.scene.widest)
            points = task.patterns.points.shape[-2]
        rules = checked_rules(task.window, self._scattered, resolution.spacing, points)
        with eagerly_if_concrete(model := concrete(self) or self):
            attempts = ((rule, _integral(model, rule)[1], task.tolerance / 2) for rule in rules)
            return settled(
                attempts, INTEGRAL, f"{TOO_SHARP} Or pass atol= with the error in nats that you accept."
            ), resolution.grid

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
def _integral(model: Inhomogeneous, rule: CheckedRule) -> tuple[Array, Array]:
    """Of the intensity, and its error."""
    values = model.stationary.intensity() * jnp.exp(model.log_retention(rule.nodes))
    return jnp.sum(rule.weights * values), jax.lax.stop_gradient(rule.error(values))


@compiled()
def _survey(model: Inhomogeneous, window: Window, nodes: Any) -> tuple[Array, Array]:
    """The mean of p, and the size of a boundary that would disturb the likelihood as much as its steps do."""
    step = STEP_SPACINGS * model.stationary._intensity.astype(nodes.dtype) ** (-1 / model.dim)
    moved = nodes[None] + step * jnp.eye(model.dim + 1, model.dim, -1, dtype=nodes.dtype)[:, None]
    moved = jnp.where(window.contains(moved)[:, :, None], moved, nodes[None])
    kept = jnp.exp(model.log_retention(moved.reshape(-1, model.dim))).reshape(-1, len(nodes))
    return jnp.mean(kept[0]), jnp.sum((kept - kept[:1]) ** 2) * window.volume / (len(nodes) * step)


def _measure(model: Inhomogeneous, window: Window, rule: CheckedRule, grid: Grid) -> ThinnedMeasure:
    return ThinnedMeasure.of(window, rule[:2], jnp.exp(model.log_retention(rule.nodes)), grid)


@compiled()
def _likelihood_kernel(
    model: Inhomogeneous, window: Window, plan: Plan, rule: CheckedRule, grid: Grid, x: Array, y: Array
) -> Array:
    stationary, x, y, period = cast((model.stationary, x, y, plan.period), window.low.dtype)
    left, right, measure = _retention(model, x, 0.5), _retention(model, y, 0.5), _measure(model, window, rule, grid)
    kernel = tiles.whole_kernel(stationary, measure, plan._replace(period=period), x, y, (left**2, right**2))
    return nan_unless(stationary.is_valid(), kernel * jnp.outer(left, right))


@compiled()
def _log_prob(
    model: Inhomogeneous, window: Window, plan: Plan, rule: CheckedRule, grid: Grid, patterns: Pattern
) -> tiles.Likelihoods:
    stationary, points, period = cast((model.stationary, patterns.points, plan.period), window.low.dtype)
    batch, measure = patterns._replace(points=points)._flat(), _measure(model, window, rule, grid)
    at_points = model.log_retention(flat_points(batch, rule.nodes[0])).reshape(batch.mask.shape)
    values, leaks = tiles.log_likelihoods(stationary, measure, plan._replace(period=period), batch, at_points)
    valid = are_possible(patterns, window) & stationary.is_valid() & jnp.all(jnp.isfinite(model.coefficients))
    return tiles.Likelihoods(nan_unless(valid, values.reshape(valid.shape)), leaks.reshape(valid.shape))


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

"""Maximum likelihood for stationary models."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jdpp._base import tolerances
from jdpp._base.arguments import as_count, as_key
from jdpp._base.checks import enforce
from jdpp._base.tracing import compiled, nan_unless
from jdpp.continuous import BetaGinibre, Pattern, SplineSpectrum, Window
from jdpp.continuous._bases.radial import ball_volume
from jdpp.continuous._bases.torus import affordable, wide_enough
from jdpp.continuous._likelihoods import periodic, tiles
from jdpp.continuous._likelihoods.accuracy import Accuracy
from jdpp.continuous._likelihoods.measures import uniform_measure
from jdpp.continuous._likelihoods.plan import Plan
from jdpp.continuous._models.families import ParametricFamily
from jdpp.continuous._models.spline import knot_positions
from jdpp.continuous._models.stationary import is_periodic
from jdpp.continuous._windows.window import as_positive, cast
from jdpp.learning._continuous.data import training_data
from jdpp.learning._continuous.families import as_family, at_share_of_bound, rescaled
from jdpp.learning._continuous.ginibre import fit_ginibre
from jdpp.learning._continuous.maximum import USUAL_SHARE, Ascent, Likelihood, accuracy_for, accurately
from jdpp.learning._fit import Fit
from jdpp.learning._loop import minimize

# A spline that ends below the Poisson limit starts again at frequencies this many times as high, this often at most.
SPLINE_WIDENING, SPLINE_RESTARTS = 4, 10

T = TypeVar("T")


class FamilyProblem(NamedTuple):
    """The likelihood in changes to `start`: of the logarithms of intensity and range^dim, or of a spline's weights."""

    start: Any
    window: Window
    patterns: Pattern
    plan: Plan | periodic.Joined

    def model(self, changes: Any) -> Any:
        if isinstance(self.start, SplineSpectrum):
            return self.start._replace(coefficients=self.start.coefficients + changes)
        return rescaled(self.start, changes[0], changes[1])

    def log_likelihood(self, changes: Array) -> tuple[Array, Any]:
        if isinstance(self.plan, periodic.Joined):
            return jnp.sum(
                periodic.log_likelihoods(self.model(changes), self.window, self.patterns, self.plan.count)
            ), 0.0
        values, leaks = tiles.log_likelihoods(
            self.model(changes), uniform_measure(self.window), self.plan, self.patterns
        )
        return jnp.sum(values), jnp.max(leaks)


def searched(
    search: Callable[[Likelihood], tuple[Any, T]],
    start: Any,
    batch: Pattern,
    window: Window,
    accuracy: Accuracy,
    method: str = "auto",
) -> T:
    """What `search` finds under the likelihood of changes to `start`, as for `accurately`."""
    dtype, intensity = batch.points.dtype, float(np.mean(np.asarray(batch.size))) / float(window.volume)
    start, batch = cast(start, dtype), batch.trimmed()
    if is_periodic(method):
        sides = np.asarray(window.enclosure.sides, float)
        enforce(
            [
                wide_enough(sides, intensity ** (-1 / window.dim), 'method="periodic"'),
                affordable(intensity * sides.prod()),
            ]
        )
        plan = periodic.Joined.for_points(intensity * sides.prod())
        return search(Likelihood(FamilyProblem(start, window, batch, plan), dtype))[1]
    usual = start
    if isinstance(start, ParametricFamily):
        width = (USUAL_SHARE / start.unit_volume / intensity) ** (1 / window.dim)
        usual = cast(start._replace(rho=intensity, range=width), dtype)
    return accurately(
        search, lambda _, __, plan: FamilyProblem(start, window, batch, plan), usual, batch, window, accuracy
    )


def fit_stationary(
    key: Array,
    patterns: Any,
    window: Window,
    *,
    family: str | type[ParametricFamily | BetaGinibre] | None = None,
    nu: float | None = None,
    sigma: float | None = None,
    knots: int = 10,
    smoothing: float = 0.5,
    method: str = "auto",
    atol: float | None = None,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 200,
    tolerance: float = 1e-6,
) -> Fit[Any]:
    """Fit a stationary, isotropic model by maximum likelihood.

    By default the spectral density is a free curve, a `SplineSpectrum`. Every iterate is a valid process.

    Args:
        key: a JAX random key. The fit is deterministic; it takes one like the other fits.
        patterns: one array (n, dim), a list of them, or a `Pattern`. Sizes may differ, and may be zero.
        window: where all patterns were observed.
        family: None; or "gaussian", "matern", "cauchy", "bessel", "power_exponential" or any subclass of
            `ParametricFamily`, to fit intensity and range alone; or "beta_ginibre", to fit intensity and β.
            `standard_errors` gives their uncertainty.
        nu: the fixed shape of a Matérn, Cauchy or power exponential model; 2.5 by default.
        sigma: the fixed shape of a Bessel model; 2.5 by default.
        knots: the number of spline coefficients.
        smoothing: the weight of their squared second differences, against the total log-likelihood.
        method: how the likelihood treats the boundary, as in `jdpp.continuous.log_prob`.
        atol: the error in nats that the likelihood of a pattern may have at the estimate. By default it is 0.05 over
            the root of the number of patterns, and never less than that of `log_prob`.
        optimizer: any optax optimiser, to replace SciPy's SLSQP and its search for the best start.
        max_steps: the most steps from one start.
        tolerance: the gain in log-likelihood for each point below which a fit has converged.

    Returns:
        A `Fit`. Its history is the penalised negative log-likelihood per pattern, in a window of volume 1. It has
        converged only at a maximum that is no lower than the Poisson process's likelihood.

    Raises:
        ValueError: for an unknown family, an option out of range, or a point that is repeated or outside the window.
        LimitError: if the likelihood cannot be computed to that error.
        DivergenceError: if the objective stops being finite.

    Cost:
        A step costs about three calls of `log_prob`, which is linear in the number of points.

    >>> import jax
    >>> from jdpp.continuous import Box
    >>> from jdpp.learning import fit_stationary
    >>> patterns = [[0.1, 0.4, 0.8], [0.3, 0.6], [0.1, 0.3, 0.7, 0.9]]
    >>> fit = fit_stationary(jax.random.key(0), patterns, Box(0, 1), family="gaussian")
    >>> fit.converged, round(float(fit.model.intensity()))
    (True, 3)
    """
    as_key(key)
    batch, window = training_data(patterns, window, "fit_stationary")
    ascent, (kind, shape) = (
        Ascent("fit_stationary", batch, window, max_steps, tolerance),
        as_family(family, nu=nu, sigma=sigma),
    )
    dim, dtype, intensity = window.dim, batch.points.dtype, ascent.count / len(batch) / float(window.volume)
    if kind is BetaGinibre:
        if optimizer is not None or method not in ("auto", "exact"):
            raise ValueError(
                'The fit of "beta_ginibre" is exact and has its own optimiser. Leave out method and optimizer.'
            )
        return fit_ginibre(ascent)
    solve = functools.partial(searched, batch=batch, window=window, accuracy=accuracy_for(batch, atol), method=method)
    if kind is not None:

        def over_family(likelihood: Likelihood) -> tuple[Any, Fit[Any]]:
            if optimizer is not None:
                return _by_optax(
                    ascent, optimizer, likelihood, np.diag([1.5, 0.01]), math.sqrt(tolerances.FIT_RIDGE) * np.eye(2)
                )
            arrays = np.zeros(2), np.diag([1.5, 0]), np.zeros((1, 2)), np.ones((1, 2))
            x = ascent.over_ranges(likelihood, *arrays, start.has_edge)
            model = at_share_of_bound(kind, intensity * math.exp(x[0]), min(math.exp(x[0] + x[1]), 1), dim, shape)
            return (fit := ascent.result(cast(model, dtype))).model, fit

        return solve(over_family, start := at_share_of_bound(kind, intensity, 1, dim, shape))

    def over_splines(likelihood: Likelihood) -> tuple[Any, Fit[Any]]:
        if optimizer is not None:
            return _by_optax(ascent, optimizer, likelihood, information, prior)
        curvature = ascent.count * information + 2 * prior.T @ prior
        x = ascent.climb(likelihood, np.zeros(len(curvature)), curvature, prior, None)
        model = cast(start._replace(coefficients=np.asarray(start.coefficients) + x), dtype)
        return model, ascent.result(model)

    # Close points need high frequencies, in whose limit the model is the Poisson process.
    for widening in (SPLINE_WIDENING**restart for restart in range(SPLINE_RESTARTS)):
        start, information, prior = _spline_start(intensity, dim, as_count(knots, "knots", 4), smoothing, widening)
        fit = solve(over_splines, start)
        if optimizer is not None or ascent.beats_poisson or not ascent.converged:
            break
    return fit


def _spline_start(intensity: float, dim: int, knots: int, smoothing: float, widening: float) -> tuple[Any, ...]:
    """A mildly repulsive model of about this intensity, its information per point, and the prior."""
    # The most repulsive process of this intensity has φ = 1 up to this frequency, and 0 beyond.
    scale = (intensity / ball_volume(dim)) ** (1 / dim) * widening
    logits = 0.75 + dim / 4 - (1.5 + dim / 2) * knot_positions(knots, dim) - dim * math.log(widening)
    start = SplineSpectrum(logits, scale, dim=dim)
    radii = np.linspace(0.005, 8, 800)
    slopes = np.asarray(_density_slopes(start, scale * radii), float)
    volumes = dim * radii ** (dim - 1) * (radii[1] - radii[0]) * float(widening) ** dim
    # The intensity is seen through the number of points, and the shape of φ, more weakly, through pairs.
    information = 2 * np.outer(volumes @ slopes, volumes @ slopes) + slopes.T @ (volumes[:, None] * slopes)
    bends = math.sqrt(as_positive(smoothing, "smoothing")) * np.diff(np.eye(knots), 2, axis=0)
    return start, information, np.concatenate([bends, math.sqrt(tolerances.FIT_RIDGE) * np.eye(knots)])


@compiled()
def _density_slopes(model: SplineSpectrum, frequencies: Array) -> Array:
    return jax.jacfwd(lambda c: model._replace(coefficients=c).spectrum(frequencies))(model.coefficients)


def _by_optax(
    ascent: Ascent, optimizer: Any, likelihood: Likelihood, information: Any, prior: Any
) -> tuple[Any, Fit[Any]]:
    """In parameters that are free, and of even curvature."""
    problem = likelihood.given
    dtype, patterns = ascent.batch.points.dtype, len(ascent.batch)
    transform = np.linalg.inv(np.linalg.cholesky((ascent.count * information + 2 * prior.T @ prior) / patterns)).T
    data: Any = problem, *(jnp.asarray(x, dtype) for x in (transform, prior, ascent.offset))
    rule: Any = {"max_steps": ascent.max_steps, "tolerance": ascent.tolerance, "patience": 2, "name": ascent.name}
    fit = minimize(_objective, jnp.zeros(len(transform), dtype), data, optimizer=optimizer, **rule)
    x = _within_bound(problem, data[1] @ fit.model)
    ascent.reached = likelihood(np.asarray(x))[0]
    return (model := problem.model(x)), Fit(model, fit.history, fit.converged and ascent.beats_poisson)


def _within_bound(problem: FamilyProblem, free: Array) -> Array:
    return free if isinstance(problem.start, SplineSpectrum) else free.at[1].set(jax.nn.log_sigmoid(free[1]) - free[0])


def _objective(params: Array, data: tuple[FamilyProblem, Array, Array, Array]) -> Array:
    problem, transform, prior, offset = data
    total = problem.log_likelihood(_within_bound(problem, transform @ params))[0] + offset
    return (jnp.sum((prior @ transform @ params) ** 2) - nan_unless(total < jnp.inf, total)) / len(problem.patterns)

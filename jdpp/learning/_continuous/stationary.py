"""Maximum likelihood for stationary models."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jdpp._base import tolerances
from jdpp._base.arguments import as_count, as_key
from jdpp._base.checks import enforce
from jdpp._base.tracing import compiled, is_concrete, is_tracing, on_host, outside_trace, precise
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
from jdpp.learning._continuous.maximum import Ascent, Found, Likelihood, with_repulsion
from jdpp.learning._continuous.planning import USUAL_SHARE, accuracy_for, accurately
from jdpp.learning._fit import Fit
from jdpp.learning._flow import arrays, fetched, repeat
from jdpp.learning._loop import checked

# A spline that ends below the Poisson limit starts again at frequencies this many times as high, this often at most.
SPLINE_WIDENING, SPLINE_RESTARTS = 4, 10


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

    def bounded(self, free: Any, depth: Any) -> Any:
        """For a family, `start` is at its existence bound."""
        return free if isinstance(self.start, SplineSpectrum) else with_repulsion(free, -free[0] - depth)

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
    search: Callable[[Likelihood], Found],
    start: Any,
    batch: Pattern,
    window: Window,
    accuracy: Accuracy,
    method: str = "auto",
) -> Any:
    """The result of `search` under the likelihood of changes to `start`, as for `accurately`."""
    dtype, volume = batch.points.dtype, on_host(window.volume)
    start, intensity, batch = cast(start, dtype), on_host(batch.size).mean() / volume, batch.trimmed()
    if is_periodic(method):
        with outside_trace():
            sides = np.asarray(window.enclosure.sides, float)
            fullest = batch.points.shape[1] / float(window.volume) if not is_concrete(intensity) else intensity
            enforce(
                [
                    wide_enough(sides, fullest ** (-1 / window.dim), 'method="periodic"'),
                    affordable(fullest * sides.prod()),
                ]
            )
        plan = periodic.Joined.for_points(fullest * sides.prod())
        return search(Likelihood(FamilyProblem(start, window, batch, plan), dtype)).result
    usual = start
    if isinstance(start, ParametricFamily):
        width = (USUAL_SHARE / start.unit_volume / intensity) ** (1 / window.dim)
        usual = cast(start._replace(rho=intensity, range=width), dtype)
    return accurately(
        search, lambda _, __, plan: FamilyProblem(start, window, batch, plan), usual, batch, window, accuracy
    )


@precise
def fit_stationary(
    key: Array,
    patterns: Any,
    window: Window,
    *,
    family: str | type[ParametricFamily | BetaGinibre] | None = None,
    nu: float | None = None,
    sigma: float | None = None,
    knots: int = 10,
    smoothing: Any = 0.5,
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
        optimizer: an optax optimiser, to replace L-BFGS and its search for the best start.
        max_steps: the most steps from one start.
        tolerance: the relative change of the objective below which a step counts as no gain.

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
    ascent, xp = Ascent("fit_stationary", batch, window, max_steps, tolerance, optimizer), arrays()
    (kind, shape), dim, dtype = as_family(family, nu=nu, sigma=sigma), window.dim, batch.points.dtype
    if kind is BetaGinibre:
        if method not in ("auto", "exact"):
            raise ValueError('The likelihood of "beta_ginibre" is exact. Leave out method.')
        return checked(fit_ginibre(ascent))
    solve = functools.partial(searched, batch=batch, window=window, accuracy=accuracy_for(batch, atol), method=method)
    if kind is not None:

        def over_family(likelihood: Likelihood) -> Found:
            summit = ascent.over_ranges(likelihood, np.zeros(2), np.diag([1.5, 0]), np.zeros((1, 2)))
            intensity, share = ascent.intensity * xp.exp(summit.x[0]), xp.minimum(xp.exp(summit.x.sum()), 1)
            return summit.found(cast(at_share_of_bound(kind, intensity, share, dim, shape), dtype))

        return checked(solve(over_family, at_share_of_bound(kind, ascent.intensity, 1, dim, shape)))
    knots = as_count(knots, "knots", 4)
    smoothing = as_positive(smoothing, "smoothing") if is_concrete(smoothing) else smoothing
    prior = xp.concatenate(
        [smoothing**0.5 * np.diff(np.eye(knots), 2, axis=0), math.sqrt(tolerances.FIT_RIDGE) * np.eye(knots)]
    )

    def widened(state: tuple[Any, ...]) -> tuple[Any, ...]:
        """Close points need high frequencies, in whose limit the model is the Poisson process."""
        start, information = _spline_start(ascent.intensity, dim, knots, state[0], dtype)

        def over_splines(likelihood: Likelihood) -> Found:
            summit = ascent.climb(likelihood, np.zeros(knots), ascent.count * information + 2 * prior.T @ prior, prior)
            found = summit.found(cast(start._replace(coefficients=fetched(start.coefficients) + summit.x), dtype))
            return found._replace(result=(found.result, summit.has_stopped & ~summit.beats_poisson))

        return SPLINE_WIDENING * state[0], *solve(over_splines, start)

    blank: Any = None
    if is_tracing():
        shapes = SplineSpectrum(np.zeros(knots), 1.0, dim=dim), np.zeros(as_count(max_steps, "max_steps") + 1)
        blank = Fit(cast(shapes[0], dtype), cast(shapes[1], dtype), False)
    first = np.ones((), dtype), blank, np.True_
    return checked(repeat(lambda state: state[2] & (state[0] < SPLINE_WIDENING**SPLINE_RESTARTS), widened, first)[1])


def _spline_start(intensity: Any, dim: int, knots: int, widening: Any, dtype: np.dtype) -> tuple[SplineSpectrum, Any]:
    """A mildly repulsive model of about this intensity, and its information per point."""
    # The most repulsive process of this intensity has φ = 1 up to this frequency, and 0 beyond.
    scale = (intensity / ball_volume(dim)) ** (1 / dim) * widening
    logits = 0.75 + dim / 4 - (1.5 + dim / 2) * knot_positions(knots, dim) - dim * arrays().log(widening)
    start = SplineSpectrum(logits.astype(dtype), scale.astype(dtype), dim=dim)
    radii = np.linspace(0.005, 8, 800)
    slopes = fetched(_density_slopes(start, (scale * radii).astype(dtype)))
    volumes = dim * radii ** (dim - 1) * (radii[1] - radii[0]) * widening**dim
    # The intensity is seen through the number of points, and the shape of φ, more weakly, through pairs.
    total = volumes @ slopes
    return start, 2 * total[:, None] * total[None] + slopes.T @ (volumes[:, None] * slopes)


@compiled()
def _density_slopes(model: SplineSpectrum, frequencies: Array) -> Array:
    return jax.jacfwd(lambda c: model._replace(coefficients=c).spectrum(frequencies))(model.coefficients)

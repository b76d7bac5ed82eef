"""Maximum likelihood for a log-linear intensity under a parametric family.

In the logarithms of the intensity and of range^dim, the condition that the process exists is linear at each place.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jdpp._base import tolerances
from jdpp._base.arguments import as_key
from jdpp._base.tracing import round_up
from jdpp.continuous import BetaGinibre, Inhomogeneous, ParametricFamily, Pattern, Window
from jdpp.continuous._likelihoods import tiles
from jdpp.continuous._likelihoods.accuracy import Task
from jdpp.continuous._likelihoods.measures import Grid, ThinnedMeasure
from jdpp.continuous._likelihoods.plan import Plan
from jdpp.continuous._models.inhomogeneous import flat_points, probe_covariates
from jdpp.continuous._windows.covariates import (
    CheckedRule,
    Covariates,
    as_covariates,
    covariate_rule,
    finite_values,
    scattered_nodes_needed,
)
from jdpp.continuous._windows.window import cast
from jdpp.learning._continuous.data import training_data
from jdpp.learning._continuous.families import as_family, at_share_of_bound, rescaled
from jdpp.learning._continuous.maximum import USUAL_SHARE, Ascent, Likelihood, accuracy_for, accurately
from jdpp.learning._fit import Fit

# Directions in which the extreme covariates are sought, whose intensities bound the range.
COVARIATE_DIRECTIONS = 256
# The most Newton steps for a Poisson trend.
POISSON_STEPS = 60


class TrendProblem(NamedTuple):
    """The likelihood in (a, b, c): the intensity is `start`'s times exp(a + c · z), and range^dim its times exp(b).

    `start` is at its existence bound. The covariates z are measured from an origin.
    """

    start: ParametricFamily
    window: Window
    plan: Plan
    rule: CheckedRule
    grid: Grid
    at_nodes: Array
    patterns: Pattern
    at_points: Array

    @classmethod
    def of(cls, start: Any, origin: Any, model: Inhomogeneous, task: Task, plan: Plan) -> "TrendProblem":
        """For models that are near `model`."""
        rule, grid = model.integration(task, plan)
        at_nodes, at_points = (
            jnp.asarray((finite_values(model.covariates, places) - origin).astype(places.dtype))
            for places in (rule.nodes, flat_points(task.patterns, rule.nodes[0]))
        )
        return cls(cast(start, at_nodes.dtype), task.window, plan, rule, grid, at_nodes, task.patterns, at_points)

    def log_likelihood(self, changes: Array) -> tuple[Array, Array]:
        peak = jnp.max(trend := self.at_nodes @ changes[2:])
        model, kept = rescaled(self.start, changes[0] + peak, changes[1]), jnp.exp(trend - peak)
        measure = ThinnedMeasure.of(self.window, self.rule[:2], kept, self.grid)
        at_points = (self.at_points @ changes[2:] - peak).reshape(self.patterns.mask.shape)
        values, leaks = tiles.log_likelihoods(model, measure, self.plan, self.patterns, at_points)
        return jnp.sum(values), jnp.max(leaks) + self.rule.error(model.rho * kept)


def fit_inhomogeneous(
    key: Array,
    patterns: Any,
    window: Window,
    *,
    covariates: Covariates | None = None,
    family: str | type[ParametricFamily] = "gaussian",
    nu: float | None = None,
    sigma: float | None = None,
    atol: float | None = None,
    num_frequencies: int | None = None,
    max_steps: int = 100,
    tolerance: float = 1e-6,
) -> Fit[Inhomogeneous]:
    """Fit the intensity exp(intercept + coefficients · covariates(x)) and a family's range, by maximum likelihood.

    Every iterate is a valid process, so the range is at most what the family allows at the largest intensity.
    `standard_errors` gives the uncertainty.

    Args:
        key: a JAX random key. The fit is deterministic; it takes one like the other fits.
        patterns: one array (n, dim), a list of them, or a `Pattern`.
        window: where all patterns were observed.
        covariates: a `Raster`, or a JAX function from one point to a vector, without a constant. By default the
            coordinates.
        family: a parametric one with a real kernel, as for `fit_stationary`.
        nu: as for `fit_stationary`.
        sigma: as for `fit_stationary`.
        atol: as for `fit_stationary`.
        num_frequencies: as for `jdpp.continuous.log_prob`.
        max_steps: as for `fit_stationary`.
        tolerance: as for `fit_stationary`.

    Returns:
        A `Fit` of an `Inhomogeneous` model. Its history is the penalised negative log-likelihood per pattern, in a
        window of volume 1.

    Raises:
        ValueError: for a covariate that is not finite, is constant, or is a combination of the others.
        LimitError: if the likelihood cannot be computed to that error, or a covariate is too narrow.

    Cost:
        A step is linear in the number of points that the window would hold at the largest intensity.

    >>> import jax
    >>> from jdpp.continuous import Box
    >>> from jdpp.learning import fit_inhomogeneous
    >>> fit = fit_inhomogeneous(jax.random.key(0), [[0.3, 0.6, 0.8, 0.95], [0.5, 0.75, 0.9]], Box(0, 1))
    >>> fit.converged, bool(fit.model.coefficients[0] > 1)
    (True, True)
    """
    as_key(key)
    batch, window = training_data(patterns, window, "fit_inhomogeneous")
    (kind, shape), covariates = as_family(family, nu=nu, sigma=sigma), as_covariates(covariates)
    if kind in (None, BetaGinibre):
        raise ValueError(f'family must be parametric with a real kernel, such as "gaussian", not {family!r}.')
    dim, dtype, scattered = window.dim, batch.points.dtype, scattered_nodes_needed(covariates, window)
    origin, basis, trend, information, gain = _poisson_fit(covariates, batch, window, scattered)
    ascent = Ascent("fit_inhomogeneous", batch, window, max_steps, tolerance, gain)
    intensity, probes = (
        ascent.count / len(batch) / float(window.volume),
        probe_covariates(covariates, window, scattered),
    )
    probes = probes - origin
    # The trend has an intercept and the slopes of covariates that are uncorrelated with variance 1.
    to_standard = np.pad(np.linalg.inv(basis), ((1, 0), (2, 0)))
    to_standard[0, 0] = 1
    rows = np.column_stack([np.ones((len(extreme := _extremes(probes @ basis)), 2)), probes[extreme]])
    x = np.concatenate([trend[:1], [0], basis @ trend[1:]])
    start, prior = at_share_of_bound(kind, intensity, 1, dim, shape), math.sqrt(tolerances.FIT_RIDGE) * to_standard[1:]
    information = 1.5 * to_standard.T @ information @ to_standard
    flat = Inhomogeneous(cast(start, dtype), window, 0 * x[2:], covariates)

    def model_at(x: np.ndarray, share: float | None = None) -> Inhomogeneous:
        log_peak = x[0] + np.max(probes @ x[2:])
        share = share or min(math.exp(log_peak + x[1]), 1)
        stationary = at_share_of_bound(kind, intensity * math.exp(log_peak), share, dim, shape)
        return flat._replace(stationary=cast(stationary, dtype), coefficients=cast(x[2:], dtype))

    def search(likelihood: Likelihood) -> tuple[Inhomogeneous, Inhomogeneous]:
        return (model := model_at(ascent.over_ranges(likelihood, x, information, prior, rows, start.has_edge))), model

    problem_for, accuracy = (
        functools.partial(TrendProblem.of, start, origin),
        accuracy_for(batch, atol, num_frequencies),
    )
    return ascent.result(accurately(search, problem_for, model_at(x, USUAL_SHARE), batch.trimmed(), window, accuracy))


def _extremes(points: np.ndarray) -> np.ndarray:
    """Indices of the points that lie furthest in many directions: nearly all corners of their hull."""
    directions = np.random.default_rng(0).normal(size=(COVARIATE_DIRECTIONS, points.shape[1]))
    return np.unique(
        [np.argmax(points @ x) for x in np.unique(directions / np.linalg.norm(directions, axis=1)[:, None], axis=0)]
    )


def observed_covariates(covariates: Covariates | None, batch: Pattern) -> np.ndarray:
    """At all points of all patterns. They are evaluated with padding, so that similar sizes share compiled code."""
    points = np.concatenate(batch.to_list())
    padded = np.resize(points, (round_up(len(points)), points.shape[1]))
    return finite_values(covariates, padded)[: len(points)].astype(float)


def _poisson_fit(covariates: Covariates | None, batch: Pattern, window: Window, scattered: int) -> tuple[Any, ...]:
    """The origin and basis that standardise the covariates; a Poisson trend, its information a point, and its gain."""
    (nodes, weights), dtype = covariate_rule(window, scattered), batch.points.dtype
    values, weights = finite_values(covariates, nodes).astype(float), weights / weights.sum()
    seen = observed_covariates(covariates, batch)
    origin = weights @ values
    # Each in units of its rounding error, so that what is left of a dependent one is about 1.
    units = tolerances.epsilon(dtype) * np.maximum(np.abs(values).max(axis=0), np.finfo(dtype).tiny)
    triangle = np.linalg.qr(np.sqrt(weights)[:, None] * (values - origin) / units, mode="r")
    if (dependent := np.abs(np.diag(triangle)) < tolerances.RESOLVED_UNITS).any():
        raise ValueError(
            f"Covariate {np.argmax(dependent)} is constant on the window, or a combination of those before it, up to "
            f"rounding in {dtype}. Leave it out; the model has an intercept."
        )
    if np.any(np.abs(seen.mean(axis=0) - origin) > 2 * np.ptp(values, axis=0)):
        raise ValueError("The covariates at the points lie far outside those on the window. A feature is too narrow.")
    basis = np.linalg.inv(triangle) / units[:, None]
    standard, target = (values - origin) @ basis, (seen.mean(axis=0) - origin) @ basis
    slopes, ridge = np.zeros(len(basis)), 2 * tolerances.FIT_RIDGE / len(seen)

    def intercept_at(slopes: np.ndarray) -> float:
        """The one that gives the intensity a mean of 1."""
        return -scipy.special.logsumexp(standard @ slopes, b=weights)

    def loss(slopes: np.ndarray, intercept: float) -> float:
        return (ridge / 2 * slopes - target) @ slopes - intercept

    intercept = intercept_at(slopes)
    for _ in range(POISSON_STEPS):
        masses = weights * np.exp(intercept + standard @ slopes)
        centred = standard - masses @ standard
        spread = centred.T @ (masses[:, None] * centred) + ridge * np.eye(len(slopes))
        step = np.linalg.solve(spread, target - masses @ standard - ridge * slopes)
        # Twice what the step would gain for each point.
        if step @ spread @ step < tolerances.half_precision(float):
            break
        # A full step overshoots on a rare covariate, such as a road, and can then cycle.
        while loss(slopes + step, moved := intercept_at(slopes + step)) > loss(slopes, intercept):
            step /= 2
        slopes, intercept = slopes + step, moved
    rows = np.column_stack([np.ones(len(standard)), standard])
    information = rows.T @ (masses[:, None] * rows) + ridge * np.eye(len(slopes) + 1)
    return origin, basis, np.append(intercept, slopes), information, len(seen) * (intercept + slopes @ target)

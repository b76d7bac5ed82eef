"""Maximum likelihood for a log-linear intensity under a parametric family.

In the logarithms of the intensity and of range^dim, the condition that the process exists is linear at each place.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base import tolerances
from jdpp._base.arguments import as_key
from jdpp._base.tracing import outside_trace, precise
from jdpp.continuous import BetaGinibre, Gaussian, Inhomogeneous, ParametricFamily, Pattern, Window
from jdpp.continuous._likelihoods import tiles
from jdpp.continuous._likelihoods.accuracy import Task
from jdpp.continuous._likelihoods.measures import Grid, ThinnedMeasure
from jdpp.continuous._likelihoods.plan import Plan
from jdpp.continuous._models.inhomogeneous import flat_points
from jdpp.continuous._windows.covariates import CheckedRule, Covariates, as_covariates
from jdpp.continuous._windows.window import cast
from jdpp.learning._continuous.data import training_data
from jdpp.learning._continuous.families import as_family, at_share_of_bound, rescaled
from jdpp.learning._continuous.maximum import Ascent, Found, Likelihood, with_repulsion
from jdpp.learning._continuous.planning import USUAL_SHARE, accuracy_for, accurately
from jdpp.learning._continuous.poisson import Survey, covariates_at, mean_covariates, poisson_fit
from jdpp.learning._fit import Fit
from jdpp.learning._flow import arrays
from jdpp.learning._loop import checked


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
    # The covariates at the places where the intensity may be largest.
    extremes: Array

    @classmethod
    def of(cls, start: Any, origin: Any, extremes: Any, model: Inhomogeneous, task: Task, plan: Plan) -> "TrendProblem":
        """For models that are near `model`."""
        (rule, grid), dtype = model.integration(task, plan), task.patterns.points.dtype
        at_nodes = covariates_at(model.covariates, rule.nodes)
        at_points = covariates_at(model.covariates, flat_points(task.patterns, rule.nodes[0]))
        at_nodes, at_points, extremes = (
            jax.device_put((z - origin[None]).astype(dtype)) for z in (at_nodes, at_points, extremes)
        )
        return cls(cast(start, dtype), task.window, plan, rule, grid, at_nodes, task.patterns, at_points, extremes)

    def bounded(self, free: Any, depth: Any) -> Any:
        return with_repulsion(free, -free[0] - (self.extremes @ free[2:]).max() - depth)

    def log_likelihood(self, changes: Array) -> tuple[Array, Array]:
        peak = jnp.max(trend := self.at_nodes @ changes[2:])
        model, kept = rescaled(self.start, changes[0] + peak, changes[1]), jnp.exp(trend - peak)
        measure = ThinnedMeasure.of(self.window, self.rule[:2], kept, self.grid)
        at_points = (self.at_points @ changes[2:] - peak).reshape(self.patterns.mask.shape)
        values, leaks = tiles.log_likelihoods(model, measure, self.plan, self.patterns, at_points)
        return jnp.sum(values), jnp.max(leaks) + self.rule.error(model.rho * kept)


@precise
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
    dim, dtype, xp = window.dim, batch.points.dtype, arrays()
    survey = Survey.of(covariates, window)
    origin, basis = survey.standardisation(dtype)
    trend, information, gain = poisson_fit(survey, origin, basis, mean_covariates(covariates, batch), batch)
    ascent = Ascent("fit_inhomogeneous", batch, window, max_steps, tolerance, None, gain)
    # The trend has an intercept and the slopes of covariates that are uncorrelated with variance 1.
    to_standard = np.pad(np.linalg.inv(basis), ((1, 0), (2, 0)))
    to_standard[0, 0] = 1
    free = xp.concatenate([trend[:1], 0 * trend[:1], basis @ trend[1:]])
    information, prior = (
        1.5 * to_standard.T @ information @ to_standard,
        math.sqrt(tolerances.FIT_RIDGE) * to_standard[1:],
    )
    with outside_trace():
        flat = Inhomogeneous(at_share_of_bound(Gaussian, 1.0, 1, dim, {}), window, np.zeros(len(basis)), covariates)

    def model_at(x: Any, share: float | None = None) -> Inhomogeneous:
        log_peak = x[0] + xp.max((survey.probes - origin) @ x[2:])
        own = share or xp.minimum(xp.exp(log_peak + x[1]), 1)
        stationary = at_share_of_bound(kind, ascent.intensity * xp.exp(log_peak), own, dim, shape)
        return flat._replace(stationary=cast(stationary, dtype), coefficients=cast(x[2:], dtype))

    def search(likelihood: Likelihood) -> Found:
        summit = ascent.over_ranges(likelihood, free, information, prior)
        return summit.found(model_at(summit.x))

    start = at_share_of_bound(kind, ascent.intensity, 1, dim, shape)
    problem_for = functools.partial(TrendProblem.of, start, origin, survey.extremes(origin, basis))
    accuracy = accuracy_for(batch, atol, num_frequencies)
    return checked(accurately(search, problem_for, model_at(free, USUAL_SHARE), batch.trimmed(), window, accuracy))

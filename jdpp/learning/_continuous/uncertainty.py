"""Standard errors of the parametric fits, from the observed information."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jdpp._base import tolerances
from jdpp._base.tracing import is_tracing, precise
from jdpp.continuous import BetaGinibre, Inhomogeneous, Model, ParametricFamily, Window
from jdpp.continuous._model import as_model, window_of
from jdpp.continuous._models.ginibre import functions_needed
from jdpp.continuous._windows.window import cast
from jdpp.learning._continuous.data import training_data
from jdpp.learning._continuous.ginibre import GinibreProblem, densest
from jdpp.learning._continuous.inhomogeneous import TrendProblem
from jdpp.learning._continuous.maximum import Found, Likelihood
from jdpp.learning._continuous.planning import USUAL_SHARE, accuracy_for, accurately
from jdpp.learning._continuous.poisson import Survey
from jdpp.learning._continuous.stationary import searched
from jdpp.learning._fit import Fit
from jdpp.learning._flow import arrays, each, inverse


@precise
def standard_errors(
    model: Model | Fit[Any],
    patterns: Any,
    window: Window | None = None,
    *,
    atol: float | None = None,
    num_frequencies: int | None = None,
) -> dict[str, Array]:
    """The standard errors of a fitted model's parameters: roots of the diagonal of the inverse observed information.

    An estimate ± 1.96 errors is a 95% interval in large samples. If the estimate is at the existence bound, use only
    the half of the interval within that bound. The error of the range or of β is infinite if the data shows no
    repulsion. It costs two steps of the fit for each parameter.

    Args:
        model: the result of `fit_stationary` with a `family` or of `fit_inhomogeneous`, or its model.
        patterns: the data that it was fitted to.
        window: where they were observed. An `Inhomogeneous` model defaults to its own.
        atol: as for the fit.
        num_frequencies: for an `Inhomogeneous` model, as for its fit.

    Returns:
        The errors by name: "intensity" and "range"; "intensity" and "beta" for a `BetaGinibre` model; or "intercept",
        "coefficients" and "range" for an `Inhomogeneous` one.

    Raises:
        TypeError: for a nonparametric model.

    Example:
        >>> from jdpp.continuous import Box, Gaussian
        >>> from jdpp.learning import standard_errors
        >>> patterns = [[0.1, 0.4, 0.8], [0.3, 0.6], [0.1, 0.3, 0.7, 0.9]]
        >>> sorted(standard_errors(Gaussian(3, 0.15, dim=1), patterns, Box(0, 1)))
        ['intensity', 'range']
    """
    fitted: Any = as_model(model.model if isinstance(model, Fit) else model)
    family: Any = fitted.stationary if isinstance(fitted, Inhomogeneous) else fitted
    if not issubclass(type(family), ParametricFamily | BetaGinibre):
        raise TypeError(f"A {type(family).__name__} has no parameters to give errors for. Fit with family=.")
    batch, window = training_data(patterns, window_of(fitted, window), "standard_errors")
    dtype, is_ginibre, xp = batch.points.dtype, isinstance(family, BetaGinibre), arrays()
    name = "beta" if is_ginibre else "range"
    intensity, repulsion = (
        xp.asarray(x, dtype if is_tracing() else float) for x in (family.rho, getattr(family, name))
    )
    share = xp.minimum(repulsion if is_ginibre else intensity * family.unit_volume * repulsion**family.dim, 1)
    accuracy = accuracy_for(batch, atol, None if fitted is family else num_frequencies)

    def around(at: Any, units: Any, bound: Any) -> Callable[[Likelihood], Found]:
        return lambda likelihood: Found(fitted, *_covariance(likelihood, at, units, bound, share))

    if isinstance(fitted, Inhomogeneous):
        survey, slopes = Survey.of(fitted.covariates, fitted.window), xp.asarray(fitted.coefficients, intensity.dtype)
        origin, basis = survey.standardisation(dtype)
        highest = xp.asarray(survey.probes - origin, slopes.dtype)[xp.argmax((survey.probes - origin) @ slopes)]
        at = xp.concatenate([xp.stack([xp.log(share) - highest @ slopes, 0 * share]), slopes])
        search = around(at, np.append([1, 1], 1 / np.ptp(survey.values, axis=0)), xp.concatenate([xp.ones(2), highest]))
        usual = cast(family._replace(range=repulsion * (USUAL_SHARE / share) ** (1 / family.dim)), dtype)
        problem_for = functools.partial(
            TrendProblem.of, family._replace(rho=intensity / share), origin, survey.extremes(origin, basis)
        )
        covariance = accurately(
            search, problem_for, fitted._replace(stationary=usual), batch.trimmed(), window, accuracy
        )
        places, shift = np.delete(np.arange(len(at)), 1), np.append(1, -origin)
        others = covariance[places][:, places]
        errors = {"intercept": xp.sqrt(shift @ others @ shift), "coefficients": xp.sqrt(xp.diag(others)[1:])}
    else:
        search = around(np.zeros(2), np.ones(2), np.array([1 - is_ginibre, 1]))
        if is_ginibre:
            most, count = densest(batch, window) if is_tracing() else (np.inf, functions_needed(family, window))
            covariance = search(Likelihood(GinibreProblem.of(family, count, batch, window), dtype)).result
            covariance = xp.where(intensity / repulsion <= 1.02 * most, covariance, np.nan)
        else:
            covariance = searched(search, family, batch, window, accuracy)
        errors = {"intensity": intensity * xp.sqrt(covariance[0, 0])}
    errors[name] = repulsion / (1 if is_ginibre else family.dim) * xp.sqrt(covariance[1, 1])
    return {name: jax.device_put(xp.asarray(error, dtype)) for name, error in errors.items()}


def _covariance(likelihood: Likelihood, at: Any, units: np.ndarray, bound: Any, share: Any) -> tuple[Any, Any]:
    """Of parameters whose second is log repulsion, and the likelihood's error.

    Their `share` of the existence bound moves by exp(bound @ step).
    """
    xp, size, small = arrays(), len(at), tolerances.epsilon(likelihood.dtype) ** (1 / 3)
    axes, others = np.eye(size), np.delete(np.arange(size), 1)
    # The likelihood is close to a parabola in the repulsion itself, which is seen from inside the bound.
    ratio = xp.minimum(1, 1 / share - 3 * small)
    places = (at + xp.log(ratio) * axes[1])[None] + small * np.concatenate([-axes, axes]) * units
    _, errors, gradients = each(likelihood, places)
    below, above = gradients[:size], gradients[size:]
    information = (below - above) / (2 * small * units[:, None])
    information = (information + information.T) / 2
    # In the ratio itself: the curvature, and the slope at the model.
    middle = (below[1, 1] + above[1, 1]) / 2
    curve = (information[1, 1] + middle) / ratio**2
    slope = middle / ratio - curve * (1 - ratio)
    information = xp.where(np.outer(axes[1], axes[1]) > 0, curve - slope, information)

    # The moves that keep the share, and the best one that changes it.
    level = (axes - axes[1][:, None] * bound[None])[:, others]
    within = level @ inverse(level.T @ information @ level) @ level.T
    direction = axes[1] - within @ information[1]
    bend = direction @ information @ direction + slope
    # 1.96 errors reach inward to where the likelihood has fallen as far as a parabola's would.
    reach = 1.96**2 / xp.maximum(slope + xp.sqrt(slope**2 + 1.96**2 * xp.maximum(bend, 0)), 1.96**2)
    is_at_bound = (share > 1 - tolerances.ROUGH_LOG) & (slope > 0)
    variance = xp.where(is_at_bound, (reach / 1.96) ** 2, 1 / xp.where(bend > 0, bend, np.nan))
    covariance = within + variance * direction[:, None] * direction[None]

    # Data that shows no repulsion still has errors for the other parameters.
    rest = axes[:, others] @ inverse(information[others][:, others]) @ axes[others]
    covariance = xp.where(xp.isfinite(covariance).all(), covariance, rest + np.diag(np.where(axes[1], np.inf, 0)))
    if not is_tracing() and np.isnan(covariance).any():
        raise ValueError("The likelihood has no maximum near this model. Pass the patterns that it was fitted to.")
    return covariance, errors.max()

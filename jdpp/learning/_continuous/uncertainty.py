"""Standard errors of the parametric fits, from the observed information."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base import tolerances
from jdpp.continuous import BetaGinibre, Inhomogeneous, Model, ParametricFamily, Window
from jdpp.continuous._model import as_model, window_of
from jdpp.continuous._models.inhomogeneous import peak_covariates
from jdpp.learning._continuous.data import training_data
from jdpp.learning._continuous.ginibre import GinibreProblem
from jdpp.learning._continuous.inhomogeneous import TrendProblem, observed_covariates
from jdpp.learning._continuous.maximum import USUAL_SHARE, Likelihood, accuracy_for, accurately
from jdpp.learning._continuous.stationary import searched
from jdpp.learning._fit import Fit

# A likelihood that ripples has its curvature taken over this share of the existence bound.
RIPPLE_WIDTH = 0.1


def standard_errors(
    model: Model | Fit[Any],
    patterns: Any,
    window: Window | None = None,
    *,
    atol: float | None = None,
    num_frequencies: int | None = None,
) -> dict[str, Array]:
    """The standard errors of a fitted model's parameters: roots of the diagonal of the inverse observed information.

    An estimate ± 1.96 errors is a 95% interval in large samples. At the existence bound the errors allow for a step
    inward only. That of the range or of β is infinite if the data shows no repulsion. It costs two steps of the fit for
    each parameter.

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
    dtype, is_ginibre = batch.points.dtype, isinstance(family, BetaGinibre)
    share = (
        float(family.beta) if is_ginibre else float(family.rho) * family.unit_volume * float(family.range) ** family.dim
    )
    covariance_of = functools.partial(_covariance, share=min(share, 1), has_ripples=not is_ginibre and family.has_edge)
    accuracy = accuracy_for(batch, atol, None if fitted is family else num_frequencies)
    errors: dict[str, Any]
    if isinstance(fitted, Inhomogeneous):
        origin, slopes = (
            observed_covariates(fitted.covariates, batch).mean(axis=0),
            np.asarray(fitted.coefficients, float),
        )
        highest, start = peak_covariates(fitted), family._replace(rho=jnp.asarray(float(family.rho) / share))
        at = np.concatenate([[math.log(share) + (origin - highest) @ slopes, 0], slopes])

        def search(likelihood: Likelihood) -> tuple[Any, np.ndarray]:
            units = np.append([1, 1], 1 / np.ptp(np.asarray(likelihood.given.at_nodes, float), axis=0))
            return fitted, covariance_of(likelihood, at, units, np.append([1, 1], highest - origin))

        usual = fitted._replace(
            stationary=family._replace(range=family.range * (USUAL_SHARE / share) ** (1 / family.dim))
        )
        problem_for = functools.partial(TrendProblem.of, start, origin)
        covariance = accurately(search, problem_for, usual, batch.trimmed(), window, accuracy)
        others, shift = np.delete(np.delete(covariance, 1, 0), 1, 1), np.append(1, -origin)
        errors = {"intercept": np.sqrt(shift @ others @ shift), "coefficients": np.sqrt(np.diag(others)[1:])}
    else:
        around = functools.partial(covariance_of, at=np.zeros(2), units=np.ones(2), bound=np.array([1 - is_ginibre, 1]))
        if is_ginibre:
            covariance = around(Likelihood(GinibreProblem.of(family, batch, window), dtype))
        else:
            covariance = searched(lambda likelihood: (fitted, around(likelihood)), family, batch, window, accuracy)
        errors = {"intensity": float(family.rho) * np.sqrt(covariance[0, 0])}
    if isinstance(fitted, BetaGinibre):
        errors["beta"] = float(family.beta) * np.sqrt(covariance[1, 1])
    else:
        errors["range"] = float(family.range) / family.dim * np.sqrt(covariance[1, 1])
    return {name: jnp.asarray(np.asarray(error, batch.points.dtype)) for name, error in errors.items()}


def _covariance(
    likelihood: Likelihood, at: np.ndarray, units: np.ndarray, bound: np.ndarray, share: float, has_ripples: bool
) -> np.ndarray:
    """Of parameters whose second is log repulsion. Their `share` of the existence bound moves by exp(bound @ step)."""
    small, moves, others = tolerances.epsilon(likelihood.dtype) ** 0.25, np.diag(units), np.arange(len(at)) != 1
    # The likelihood is close to a parabola in the repulsion itself, which is seen from inside the bound.
    width = min(RIPPLE_WIDTH / share, 0.5) if has_ripples else small
    ratios = min(1, 1 / share - 2 * width * (not has_ripples) - width) + width * np.array([-1, 0, 1])
    values, gradients = zip(*(likelihood(at + math.log(ratio) * moves[1]) for ratio in ratios), strict=True)
    bend = (2 * values[1] - values[0] - values[2]) / width**2
    slope, middle = (values[2] - values[0]) / (2 * width) - bend * (1 - ratios[1]), at + math.log(ratios[1]) * moves[1]
    information = np.zeros((len(at), len(at)))
    for axis in np.flatnonzero(others):
        below, above = (likelihood(middle + sign * small * moves[axis])[1] for sign in (-1, 1))
        information[axis] = (below - above) / (2 * small * units[axis])
    information[1] = information[:, 1] = (gradients[0] - gradients[2]) / math.log(ratios[2] / ratios[0])
    information[1, 1] = bend - slope
    # The moves that keep the share, and the best one that changes it.
    level = (np.eye(len(at)) - np.outer(moves[1], bound))[:, others]
    if _is_definite(level.T @ information @ level):
        covariance = level @ np.linalg.inv(level.T @ information @ level) @ level.T
        direction = moves[1] - covariance @ information[1]
        bend = direction @ information @ direction + slope
        if share > 1 - tolerances.ROUGH_LOG and slope > 0:
            # 1.96 errors reach inward to where the likelihood has fallen as far as a parabola's would.
            reach = min(1.96**2 / (slope + math.sqrt(slope**2 + 1.96**2 * max(bend, 0))), 1)
            return covariance + np.outer(direction, direction) * (reach / 1.96) ** 2
        if bend > 0:
            return covariance + np.outer(direction, direction) / bend
    if not _is_definite(information[np.ix_(others, others)]):
        raise ValueError("The likelihood has no maximum near this model. Pass the patterns that it was fitted to.")
    covariance = np.diag(np.full(len(at), np.inf))
    covariance[np.ix_(others, others)] = np.linalg.inv(information[np.ix_(others, others)])
    return covariance


def _is_definite(matrix: np.ndarray) -> bool:
    diagonal = np.diag(matrix)
    if not (np.isfinite(matrix).all() and np.all(diagonal > 0)):
        return False
    return bool(np.linalg.eigvalsh(matrix / np.sqrt(np.outer(diagonal, diagonal)))[0] > 0)

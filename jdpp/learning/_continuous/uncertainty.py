"""Standard errors of the parametric fits, from the observed information."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdpp._base.tracing import compiled
from jdpp.continuous import BetaGinibre, Inhomogeneous, Model, ParametricFamily, Window
from jdpp.continuous._model import as_model, window_of
from jdpp.learning._continuous.data import training_data
from jdpp.learning._continuous.families import rescaled
from jdpp.learning._continuous.ginibre import GinibreProblem
from jdpp.learning._continuous.inhomogeneous import TrendProblem, observed_covariates
from jdpp.learning._continuous.stationary import FamilyProblem
from jdpp.learning._fit import Fit


def standard_errors(
    model: Model | Fit[Any], patterns: Any, window: Window | None = None, *, num_frequencies: int | None = None
) -> dict[str, Array]:
    """The standard errors of a fitted model's parameters: roots of the diagonal of the inverse observed information.

    An estimate ± 1.96 errors is a 95% interval in large samples. For the range or β it is only a guide if it reaches
    zero or the existence bound, and the error is infinite if the data shows no repulsion. It costs about four steps
    of the fit for each parameter.

    Args:
        model: the result of `fit_stationary` with a `family` or of `fit_inhomogeneous`, or its model.
        patterns: the data that it was fitted to.
        window: where they were observed. An `Inhomogeneous` model defaults to its own.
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
    errors: dict[str, Any]
    if isinstance(fitted, Inhomogeneous):
        seen = observed_covariates(fitted.covariates, batch)
        origin, slopes, peak = seen.mean(axis=0), np.asarray(fitted.coefficients, float), float(family.rho)
        log_share = math.log(peak / float(family.max_intensity))
        start = rescaled(family, -jnp.asarray(log_share), jnp.zeros(()))
        problem = TrendProblem.of(start, peak, fitted.covariates, origin, batch, window, num_frequencies)
        level = float(fitted.intercept) + origin @ slopes - math.log(peak) + log_share
        covariance = _covariance(problem, np.concatenate([[level, 0], slopes]), batch.points.dtype)
        others, shift = np.delete(np.delete(covariance, 1, 0), 1, 1), np.append(1, -origin)
        errors = {"intercept": np.sqrt(shift @ others @ shift), "coefficients": np.sqrt(np.diag(others)[1:])}
    else:
        kind = GinibreProblem if isinstance(fitted, BetaGinibre) else FamilyProblem
        covariance = _covariance(kind.of(family, batch, window), np.zeros(2), batch.points.dtype)
        errors = {"intensity": float(family.rho) * np.sqrt(covariance[0, 0])}
    if isinstance(fitted, BetaGinibre):
        errors["beta"] = float(family.beta) * np.sqrt(covariance[1, 1])
    else:
        errors["range"] = float(family.range) / family.dim * np.sqrt(covariance[1, 1])
    return {name: jnp.asarray(np.asarray(error, batch.points.dtype)) for name, error in errors.items()}


def _covariance(problem: Any, at: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Of parameters whose second is the logarithm of the repulsion."""
    results = [_derivatives(problem, at.astype(dtype), direction) for direction in np.eye(len(at), dtype=dtype)]
    information = -np.array([row for _, row in results], float)
    # The likelihood is close to a parabola in the repulsion itself. That matters where its slope is not zero.
    information[1, 1] += float(results[0][0][1])
    others = np.ix_(*[np.arange(len(at)) != 1] * 2)
    if _is_definite(information):
        return np.linalg.inv(information)
    if not _is_definite(information[others]):
        raise ValueError("The likelihood has no maximum near this model. Pass the patterns that it was fitted to.")
    covariance = np.diag(np.full(len(at), np.inf))
    covariance[others] = np.linalg.inv(information[others])
    return covariance


def _is_definite(matrix: np.ndarray) -> bool:
    diagonal = np.diag(matrix)
    if not (np.isfinite(matrix).all() and np.all(diagonal > 0)):
        return False
    return bool(np.linalg.eigvalsh(matrix / np.sqrt(np.outer(diagonal, diagonal)))[0] > 0)


@compiled()
def _derivatives(problem: Any, at: ArrayLike, direction: ArrayLike) -> tuple[Array, Array]:
    return jax.jvp(jax.grad(problem.log_likelihood), (at,), (direction,))

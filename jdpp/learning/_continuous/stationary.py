"""Maximum likelihood for stationary models."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jdpp._base import tolerances
from jdpp._base.arguments import as_count, as_key
from jdpp._base.checks import enforce
from jdpp._base.tracing import compiled
from jdpp.continuous import BetaGinibre, Pattern, SplineSpectrum, Window
from jdpp.continuous._families import ParametricFamily
from jdpp.continuous._plan import Demand, Plan, required_plan, typical_demand
from jdpp.continuous._radial import ball_volume
from jdpp.continuous._spline import knot_positions
from jdpp.continuous._stationary_likelihood import Geometry, Observed, expand, log_density, make_geometry, observe
from jdpp.continuous._torus import wide_enough
from jdpp.continuous._windows import as_positive, cast
from jdpp.learning._continuous.data import training_data
from jdpp.learning._continuous.families import as_family, at_share_of_bound, margin_for, rescaled
from jdpp.learning._continuous.ginibre import fit_ginibre
from jdpp.learning._continuous.quasi_newton import compiled_quickly, minimize_few
from jdpp.learning._fit import Fit
from jdpp.learning._loop import minimize


class FamilyProblem(NamedTuple):
    """The likelihood in the logarithms of intensity and range^dim, from those of `start`."""

    start: Any
    geometry: Geometry
    observed: Observed

    @classmethod
    def of(cls, start: Any, batch: Pattern, window: Window, method: str = "auto") -> "FamilyProblem":
        """For models of about the batch's intensity."""
        dim, intensity = window.dim, float(np.mean(np.asarray(batch.size))) / float(window.volume)
        margin = margin_for(start) if isinstance(start, ParametricFamily) else tolerances.FIT_MARGIN[dim]
        demand = typical_demand(window, intensity, margin)
        if method == "periodic":
            enforce([wide_enough(demand.sides, intensity ** (-1 / dim), 'method="periodic"')])
        plan = required_plan(method, demand, None, least=128)
        return cls(cast(start, batch.points.dtype), *_observe(window, demand, batch.trimmed(), plan))

    def score(self, model: Any) -> Array:
        expansion = expand(model, self.geometry)
        if len(self.observed.mask) == 1:
            # The same, and quicker to compile.
            return log_density(model, expansion, jax.tree.map(lambda leaf: leaf[0], self.observed))
        return jnp.sum(jax.vmap(lambda one: log_density(model, expansion, one))(self.observed))

    def log_likelihood(self, changes: Array) -> Array:
        return self.score(rescaled(self.start, changes[0], changes[1]))


class _Problem(NamedTuple):
    data: FamilyProblem  # its start is the model at parameters zero
    transform: Array  # from the parameters to the changes in the model, which evens out the curvature
    prior: Array  # the penalty is ‖prior @ changes‖²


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
        optimizer: any optax optimiser. The default is L-BFGS for the spline, and BFGS for a family.
        max_steps: the fit has converged when two steps in a row change the objective by less than `tolerance` times its
            size, at a stationary point.
        tolerance: the fit has converged when two steps in a row change the objective by less than `tolerance` times its
            size, at a stationary point.

    Returns:
        A `Fit`. Its history is the penalised negative log-likelihood per pattern, in a window of volume 1.

    Raises:
        ValueError: for an unknown family, an option out of range, or a point that is repeated or outside the window.
        DivergenceError: if the objective stops being finite.

    Cost:
        A step costs O(m³ + s n m²) for s patterns of n points and m ≈ 5n frequencies, or O(s n² m) if periodic.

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
    dim, dtype, total = window.dim, batch.points.dtype, int(np.sum(np.asarray(batch.size)))
    intensity = total / len(batch) / float(window.volume)
    kind, shape = as_family(family, nu=nu, sigma=sigma)
    rule: dict[str, Any] = {"max_steps": max_steps, "tolerance": tolerance, "patience": 2, "name": "fit_stationary"}
    rule["remedy"] = "Lower the learning rate, or use float64."
    if kind is BetaGinibre:
        if optimizer is not None or method not in ("auto", "exact"):
            raise ValueError(
                'The fit of "beta_ginibre" is exact and has its own optimiser. Leave out method and optimizer.'
            )
        return fit_ginibre(batch, window, **rule)
    if kind is None:
        start, information, prior = _spline_start(intensity, dim, as_count(knots, "knots", 4), smoothing)
    else:
        start = at_share_of_bound(kind, intensity, 0.5, dim, shape)
        information, prior = np.diag([1.5, 0.01]), math.sqrt(tolerances.FIT_RIDGE) * np.eye(2)
    values, vectors = np.linalg.eigh((total * information + 2 * prior.T @ prior) / len(batch))
    transform = vectors / np.sqrt(np.maximum(values, 1e-6 * values[-1]))
    with compiled_quickly(batch):
        data = FamilyProblem.of(start, batch, window, method)
    problem = _Problem(data, jnp.asarray(transform.astype(dtype)), jnp.asarray(prior.astype(dtype)))
    zeros = np.zeros(len(prior.T), dtype)
    if kind is not None and optimizer is None:
        fit = minimize_few(_objective, zeros, problem, **rule)
    else:
        fit = minimize(_objective, jnp.asarray(zeros), problem, optimizer=optimizer, **rule)
    with compiled_quickly(batch):
        return Fit(_model(fit.model, problem), fit.history, fit.converged)


def _spline_start(intensity: float, dim: int, knots: int, smoothing: float) -> tuple[Any, np.ndarray, np.ndarray]:
    """A mildly repulsive model of about this intensity, its information per point, and the prior."""
    # The most repulsive process of this intensity has φ = 1 up to this frequency, and 0 beyond.
    scale = (intensity / ball_volume(dim)) ** (1 / dim)
    positions = knot_positions(knots, dim)
    start = SplineSpectrum(0.75 + dim / 4 - (1.5 + dim / 2) * positions, scale, dim=dim)
    radii = np.linspace(0.005, 8, 800)
    slopes = np.asarray(_density_slopes(start, scale * radii), float)
    volumes = dim * radii ** (dim - 1) * (radii[1] - radii[0])
    # The intensity is seen through the number of points, and the shape of φ, more weakly, through pairs.
    information = 2 * np.outer(volumes @ slopes, volumes @ slopes) + slopes.T @ (volumes[:, None] * slopes)
    bends = math.sqrt(as_positive(smoothing, "smoothing")) * np.diff(np.eye(knots), 2, axis=0)
    return start, information, np.concatenate([bends, math.sqrt(tolerances.FIT_RIDGE) * np.eye(knots)])


@compiled()
def _density_slopes(model: SplineSpectrum, frequencies: Array) -> Array:
    return jax.jacfwd(lambda c: model.moved(c).spectrum(frequencies))(jnp.zeros_like(model.coefficients))


@compiled("plan")
def _observe(window: Window, demand: Demand, batch: Pattern, plan: Plan) -> tuple[Geometry, Observed]:
    geometry = make_geometry(window, demand, plan)
    return geometry, jax.vmap(lambda pattern: observe(geometry, pattern))(batch)


@compiled()
def _model(params: Array, problem: _Problem) -> Any:
    return problem.data.start.moved(problem.transform @ params)


def _objective(params: Array, problem: _Problem) -> Array:
    total, observed = problem.data.score(_model(params, problem)), problem.data.observed
    # In units of the window's volume, so that the stopping rule does not depend on the unit of length.
    total += jnp.sum(observed.mask, dtype=total.dtype) * jnp.log(problem.data.geometry.window.volume)
    return (jnp.sum((problem.prior @ (problem.transform @ params)) ** 2) - total) / len(observed.mask)

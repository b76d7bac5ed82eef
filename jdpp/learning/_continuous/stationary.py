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
from jdpp._numerics import linalg
from jdpp.continuous import Cauchy, Gaussian, Matern, Pattern, SplineSpectrum, Stationary, Window
from jdpp.continuous._families import ParametricFamily, fields_of_shape
from jdpp.continuous._plan import Demand, Plan, required_plan, typical_demand
from jdpp.continuous._radial import ball_volume
from jdpp.continuous._spline import knot_positions
from jdpp.continuous._stationary_likelihood import Geometry, Observed, expand, log_density, make_geometry, observe
from jdpp.continuous._torus import wide_enough
from jdpp.continuous._windows import as_positive, cast
from jdpp.learning._continuous.data import training_data
from jdpp.learning._fit import Fit
from jdpp.learning._loop import minimize

_FAMILIES: dict[str, Any] = {"gaussian": Gaussian, "matern": Matern, "cauchy": Cauchy}


class _Problem(NamedTuple):
    start: Any  # the model at parameters zero
    geometry: Geometry
    observed: Observed
    transform: Array  # from the parameters to the changes in the model, which evens out the curvature
    prior: Array  # the penalty is ‖prior @ changes‖²


def fit_stationary(
    key: Array,
    patterns: Any,
    window: Window,
    *,
    family: str | type[ParametricFamily] | None = None,
    nu: float | None = None,
    knots: int = 10,
    smoothing: float = 0.5,
    method: str = "auto",
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int = 200,
    tolerance: float = 1e-6,
) -> Fit[Stationary]:
    """Fit a stationary, isotropic model by maximum likelihood.

    By default the spectral density is a free curve, a `SplineSpectrum`. Every iterate is a valid process.
    A step costs O(m³ + s n m²) for s patterns of n points and m ≈ 5n frequencies, or O(s n² m) if periodic.

    Args:
        key: a JAX random key. The fit is deterministic; it takes one like the other fits.
        patterns: one array (n, dim), a list of them, or a `Pattern`. Sizes may differ, and may be zero.
        window: where all patterns were observed.
        family: None; or "gaussian", "matern", "cauchy" or any subclass of `ParametricFamily`, to fit intensity
            and range alone.
        nu: the fixed shape of a Matérn or Cauchy model; 2.5 by default.
        knots: the number of spline coefficients.
        smoothing: the weight of their squared second differences, against the total log-likelihood.
        method: how the likelihood treats the boundary, as in `jdpp.continuous.log_prob`.
        optimizer: any optax optimiser; L-BFGS by default.
        max_steps, tolerance: the fit has converged when two steps in a row change the objective by less
            than `tolerance` times its size, at a stationary point.

    Returns:
        A `Fit`. Its history is the penalised negative log-likelihood per pattern, in a window of volume 1.

    Example:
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
    if family is None and nu is None:
        start, information, prior = _spline_start(intensity, dim, as_count(knots, "knots", 4), smoothing)
    else:
        start, information, prior = _family_start(intensity, dim, family, nu)
    curvature = (total * information + 2 * prior.T @ prior) / len(batch)
    transform = _inverse_root(jnp.asarray(curvature.astype(dtype)))

    demand = typical_demand(window, intensity, tolerances.FIT_MARGIN[dim])
    if method == "periodic":
        enforce([wide_enough(demand.sides, intensity ** (-1 / dim), 'method="periodic"')])
    plan = required_plan(method, demand, None, least=128)
    geometry, observed = _observe(window, demand, batch, plan)
    problem = _Problem(cast(start, dtype), geometry, observed, transform, jnp.asarray(prior.astype(dtype)))
    fit = minimize(
        _objective,
        jnp.asarray(np.zeros(len(prior.T), dtype)),
        problem,
        optimizer=optimizer,
        max_steps=max_steps,
        tolerance=tolerance,
        patience=2,
        name="fit_stationary",
        remedy="Lower the learning rate, or use float64.",
    )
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
    # The intensity is seen through the number of points, and the shape of φ, more faintly, through pairs.
    information = 2 * np.outer(volumes @ slopes, volumes @ slopes) + slopes.T @ (volumes[:, None] * slopes)
    bends = math.sqrt(as_positive(smoothing, "smoothing")) * np.diff(np.eye(knots), 2, axis=0)
    return start, information, np.concatenate([bends, math.sqrt(tolerances.FIT_RIDGE) * np.eye(knots)])


def _family_start(intensity: float, dim: int, family: Any, nu: float | None) -> tuple[Any, np.ndarray, np.ndarray]:
    """The model of this intensity at half of the family's largest repulsion, as in `_spline_start`."""
    kind: Any = _FAMILIES.get(family.lower().replace("é", "e")) if isinstance(family, str) else family
    if family is not None and not (isinstance(kind, type) and issubclass(kind, ParametricFamily)):
        raise ValueError(
            f'family must be None, "gaussian", "matern", "cauchy" or a ParametricFamily class, not {family!r}.'
        )
    has_nu = family is not None and "nu" in fields_of_shape(kind)
    if nu is not None and not has_nu:
        raise ValueError('nu is the shape of family="matern" or "cauchy". This model has none.')
    shape = {"nu": getattr(kind, "nu", 2.5) if nu is None else nu} if has_nu else {}
    widest = (kind(1e-30, 1.0, dim=dim, **shape).unit_volume * intensity) ** (-1 / dim)
    start = kind(intensity, widest * 0.5 ** (1 / dim), dim=dim, **shape)
    return start, np.diag([1.5, 0.01]), math.sqrt(tolerances.FIT_RIDGE) * np.eye(2)


@compiled()
def _density_slopes(model: SplineSpectrum, frequencies: Array) -> Array:
    return jax.jacfwd(lambda c: model.moved(c).spectrum(frequencies))(jnp.zeros_like(model.coefficients))


@compiled()
def _inverse_root(curvature: Array) -> Array:
    values, vectors = linalg.eigh(curvature)
    return vectors * jax.lax.rsqrt(jnp.maximum(values, 1e-6 * values[-1]))[None]


@compiled("plan")
def _observe(window: Window, demand: Demand, batch: Pattern, plan: Plan) -> tuple[Geometry, Observed]:
    geometry = make_geometry(window, demand, plan)
    return geometry, jax.vmap(lambda pattern: observe(geometry, pattern))(batch)


@compiled()
def _model(params: Array, problem: _Problem) -> Any:
    return problem.start.moved(problem.transform @ params)


def _objective(params: Array, problem: _Problem) -> Array:
    model, observed = _model(params, problem), problem.observed
    expansion = expand(model, problem.geometry)
    total = jnp.sum(jax.vmap(lambda one: log_density(model, expansion, one))(observed))
    # In units of the window's volume, so that the stopping rule does not depend on the unit of length.
    total += jnp.sum(observed.mask, dtype=total.dtype) * jnp.log(problem.geometry.window.volume)
    return (jnp.sum((problem.prior @ (problem.transform @ params)) ** 2) - total) / len(observed.mask)

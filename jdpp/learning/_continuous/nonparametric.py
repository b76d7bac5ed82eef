"""Nonparametric maximum likelihood for a process that need not be stationary."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jdpp._base.arguments import as_count, as_key
from jdpp._base.errors import PrecisionError
from jdpp._base.tolerances import rounding
from jdpp._base.tracing import compiled, is_concrete, is_tracing, nan_unless, outside_trace, precise
from jdpp._numerics import linalg
from jdpp.continuous import FiniteRank, Pattern, Window
from jdpp.continuous._bases.bumps import Bumps, Kernel, as_kernel, bump_width
from jdpp.continuous._models.monte_carlo import deviation_bound
from jdpp.continuous._windows.window import as_positive
from jdpp.learning._continuous import selection, solvers
from jdpp.learning._continuous.data import training_data
from jdpp.learning._continuous.problem import Problem, represent
from jdpp.learning._continuous.rules import Rule, as_rule, landmarks_and_rule
from jdpp.learning._continuous.shrinkage import shrink
from jdpp.learning._continuous.trend import trend_scales
from jdpp.learning._fit import Fit
from jdpp.learning._flow import fetched
from jdpp.learning._loop import checked

# Weights of the stationary model that cross-validation tries, densest where the score changes fastest.
SHRINKAGES = (0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95)
# Steps in which each solver of a continuous fit converges, with room to spare.
SOLVER_STEPS = {"lbfgs": 500, "picard": 10_000, "closed_form": 0}
# Held-out scores of nearby settings differ by more than a fit gains beyond this.
SEARCH_TOLERANCE = 1e-3
SEARCH_STEPS = 50


@precise
def fit_continuous(
    key: Array,
    patterns: Any,
    window: Window,
    *,
    bandwidth: float | str = "auto",
    penalty: Any = "auto",
    method: str = "lbfgs",
    shrinkage: float | str | None = "auto",
    quadrature: Any = None,
    num_points: int = 1000,
    rank: int | None = None,
    max_landmarks: int = 3000,
    optimizer: optax.GradientTransformation | None = None,
    max_steps: int | None = None,
    tolerance: float = 1e-5,
    kernel: Kernel | None = None,
) -> Fit[FiniteRank]:
    """Learn a likelihood kernel a(x, y) = Φ(x)ᵀ B Φ(y), where Φ are the features of a kernel.

    This is algorithm 1 of Fanuel and Bardenet: Nonparametric estimation of continuous DPPs with kernel
    methods. It minimises -mean log det a(xᵢ, xⱼ) + log det(I + a) + λ tr B over B ⪰ 0. With numbers for both
    `bandwidth` and `penalty` the result is the paper's estimate. That expects too few points and gives large
    patterns probability zero, so with an "auto" setting it is also shrunk. For stationary data prefer
    `fit_stationary`. With m landmarks and N points in all, set-up costs O(m³ + N m²) and a step O(N m rank).

    Args:
        key: a JAX random key, for the start, the held-out patterns and uniform quadrature.
        patterns: one array (n, dim), a list of them, or a `Pattern`. Sizes may differ, and may be zero.
        window: where all patterns were observed.
        bandwidth: σ in exp(-‖x - y‖² / 2σ²), or in kernel(x / σ, y / σ), in the units of the coordinates.
        penalty: λ. As in the paper the window has mass 1 here, so λ does not depend on the units. An "auto" setting is
            chosen by the likelihood of held-out quarters of the patterns, and the fit is then repeated on all. For a
            single pattern, the bandwidth follows the distance to the nearest neighbour, and two random halves of the
            pattern choose the rest. "theory" takes the smallest penalty for which the bound of theorem 4 holds with
            probability 0.9. It needs a given bandwidth and the uniform rule.
        method: "lbfgs", preconditioned, on a thin factor of B; "picard", equation 14; or "closed_form", proposition 12,
            for a single pattern that also serves as the quadrature rule.
        shrinkage: a share in [0, 1) by which B is blended with the identity, after which it is scaled to the mean
            observed size; or None to leave B as it is. The features then also follow a smooth estimate of the
            intensity, so that the blend keeps a trend.
        quadrature: the rule for det(I + a): "gauss" (the default), "uniform" (`num_points` random points, as in the
            paper), an array of points, or a tuple of points and positive weights.
        num_points: the size of the uniform rule.
        rank: the columns of the thin factor; by default twice the size of the largest pattern, or 64.
        max_landmarks: the most points on which the kernel's features are centred.
        optimizer: any optax optimiser, to replace L-BFGS.
        max_steps: the most steps; by default enough for the method.
        tolerance: the fit has converged when a step (for L-BFGS, two in a row) changes the objective by less than
            `tolerance` times its size.
        kernel: one of `jdpp.kernels`, or a bounded, continuous, positive definite function of two points (dim,), such
            as the Laplace kernel `Exponential()` or a Sobolev one, `Matern`. By default the Gaussian.

    Returns:
        A `Fit` whose history is the objective above. The model records bandwidth, penalty and shrinkage.

    Raises:
        ValueError: if an argument has the wrong shape or is out of range.
        PrecisionError: if the floating-point type cannot resolve the problem.
        DivergenceError: if the objective stops being finite.

    >>> import jax
    >>> from jdpp.continuous import Box
    >>> from jdpp.learning import fit_continuous
    >>> patterns = [[0.1, 0.2, 0.4], [0.1, 0.3], [0.05, 0.2, 0.3, 0.5]]
    >>> model = fit_continuous(jax.random.key(0), patterns, Box(0, 1), bandwidth=0.1, penalty=0.01).model
    >>> bool(model.intensity(0.2) > 10 * model.intensity(0.8))
    True
    """
    rule_key, split_key, start_key = jax.random.split(as_key(key), 3)
    batch, window = training_data(patterns, window, "fit_continuous")
    if method not in SOLVER_STEPS:
        raise ValueError(f'method must be "lbfgs", "picard" or "closed_form", not {method!r}.')
    if method != "lbfgs" and (optimizer is not None or rank is not None):
        raise ValueError(f'optimizer and rank belong to method="lbfgs", not to {method!r}.')
    kernel, width = None if kernel is None else as_kernel(kernel, window), _setting(bandwidth, "bandwidth")
    if isinstance(penalty, str) and penalty == "theory":
        if width is None or method == "closed_form" or not (quadrature is None or str(quadrature) == "uniform"):
            raise ValueError('penalty="theory" needs a number as the bandwidth, and the uniform rule of theorem 4.')
        count, quadrature = as_count(num_points, "num_points", 1), "uniform"
        with outside_trace():
            penalty = 2 * float(deviation_bound(window, jnp.asarray(width, window.low.dtype), kernel, count, 0.05))
    weight: Any = (
        _setting(penalty, "penalty") if is_concrete(penalty) else jnp.where(jnp.asarray(penalty) > 0, penalty, jnp.nan)
    )
    if is_tracing() and (width is None or weight is None):
        name = "bandwidth" if width is None else "penalty"
        raise TypeError(f'{name}="auto" is a search that cannot run under jit or vmap. Pass a number as the {name}.')
    shrinkages = _shrinkages(shrinkage, searching=width is None or weight is None)
    rule = as_rule(rule_key, quadrature, num_points, batch, window, method == "closed_form")
    max_landmarks = as_count(max_landmarks, "max_landmarks", 1)
    max_steps = as_count(SOLVER_STEPS[method] if max_steps is None else max_steps, "max_steps")
    largest = batch.points.shape[1]
    if rank is not None and as_count(rank, "rank") < largest:
        raise ValueError(f"rank is {rank}, but a pattern has {largest} points. It must be at least that.")

    def thin_factor(problem: Problem, steps: int, tolerance: float) -> Fit[Array]:
        size, total = (
            problem.mask.shape[1],
            problem.mask.size if is_tracing() else int(np.sum(np.asarray(problem.mask))),
        )
        # At a stationary point the range of B is spanned by one vector for each point.
        columns = rank or max(min(max(2 * size, 64), total, len(problem.moments)), size)
        return solvers.thin_factor(start_key, problem, columns, optimizer, steps, tolerance)

    trend = batch if shrinkages and any(shrinkages) else None
    posed = functools.lru_cache(3)(functools.partial(_pose, batch, trend, window, rule, max_landmarks, kernel))
    if width is None or weight is None or (shrinkages and len(shrinkages) > 1):
        part, folds = selection.split(split_key, batch, keep_largest=not (shrinkages and all(shrinkages)))
        # A rule made of the data would reward whatever it does not see, so the choice uses the Gauss rule.
        same = part is batch and rule is None
        pose = posed if same else functools.partial(_pose, part, trend, window, None, max_landmarks, kernel)

        def evaluate(width: float) -> selection.Choice:
            if part is not batch:
                posed(width)  # raises if the whole pattern is too much for this bandwidth

            def solve(problem: Problem) -> Array:
                return thin_factor(problem, SEARCH_STEPS, SEARCH_TOLERANCE).model

            return selection.best_penalty(width, pose(width)[1], folds, weight, shrinkages, solve)

        # Halves of a pattern repel less than the whole, so they are no guide to the bandwidth.
        first = width or selection.first_bandwidth(batch, window)
        if not width and (own := bump_width(window, first, kernel)) < np.inf:
            first *= first / own
        _, width, weight, share = evaluate(first) if width else selection.best_bandwidth(first, evaluate, part is batch)
    else:
        share = shrinkages[0] if shrinkages else None

    basis, problem = posed(width)
    problem = problem.with_penalty(weight)
    if method == "lbfgs":
        fit = thin_factor(problem, max_steps, tolerance)
    else:
        fit = solvers.picard(problem, max_steps, tolerance) if method == "picard" else solvers.closed_form(problem)
    return checked(Fit(_model(window, width, basis, problem, fit.model, share), fit.history, fit.converged))


def _setting(value: float | str, name: str) -> float | None:
    """A positive number, or None for "auto"."""
    if isinstance(value, str) and value != "auto":
        raise ValueError(f'{name} must be a positive number or "auto", not {value!r}.')
    return None if isinstance(value, str) else as_positive(value, name)


def _shrinkages(value: float | str | None, searching: bool) -> tuple[float, ...] | None:
    """The shares to choose from, or None for no shrinkage."""
    if value is None or (isinstance(value, str) and value == "auto"):
        return SHRINKAGES if value and searching else None
    if not is_concrete(value):
        raise TypeError("shrinkage chooses the features, so it cannot be traced. Pass a Python number.")
    if isinstance(value, str) or not 0 <= value < 1:
        raise ValueError(f'shrinkage must be at least 0 and below 1, or "auto" or None, not {value!r}.')
    return (float(value),)


def _pose(
    batch: Pattern,
    trend: Pattern | None,
    window: Window,
    rule: Rule | None,
    max_landmarks: int,
    kernel: Kernel | None,
    bandwidth: float,
) -> tuple[Bumps, Problem]:
    """The problem at this bandwidth, if its features can tell all points of each pattern apart."""
    with outside_trace():
        width = bump_width(window, bandwidth, kernel)
        landmarks, *quadrature = landmarks_and_rule(rule, batch, window, width, max_landmarks, kernel is None)
    scales = np.ones(len(landmarks))
    if trend is not None and width < np.inf:
        scales = trend_scales(trend, window, landmarks, width)
    basis, problem = represent(batch, kernel, bandwidth, landmarks, scales, *quadrature)
    pivots, features, mask = fetched((_pivots(problem), problem.features, problem.mask))
    # Rounding leaves dependent features a pivot of about this size.
    height = 1 if kernel is None else (features**2).sum(axis=2).max()
    lost = mask & ~(pivots > height * rounding(pivots.dtype, pivots.shape[1]))
    if is_tracing():
        return basis, nan_unless(~lost.any(), problem)
    if lost.any():
        remedy = " or use float64 (jax.config.update('jax_enable_x64', True))" * (pivots.itemsize < 8)
        index = np.argmax(lost.any(axis=1))
        raise PrecisionError(
            f"At bandwidth {bandwidth:.3g} the kernel cannot tell the {batch.size[index]} points of "
            f"pattern {index} apart in {pivots.dtype}: they are too many for it, or two all but coincide. "
            f"Lower the bandwidth{remedy}."
        )
    return basis, problem


@compiled()
def _pivots(problem: Problem) -> Array:
    """The squared distance of each point's features from the span of the others in its pattern."""

    def of_one(rows: Array, mask: Array) -> Array:
        root = linalg.cholesky(linalg.pad_with_identity(rows @ rows.T, mask))
        inverse = linalg.solve_triangular(root, jnp.eye(len(root), dtype=root.dtype), lower=True)
        return 1 / jnp.sum(inverse**2, axis=0)

    return jax.vmap(of_one)(problem.features, problem.mask)


def _model(
    window: Window, bandwidth: float, basis: Bumps, problem: Problem, factor: Array, share: float | None
) -> FiniteRank:
    shrinkage = None if share is None else jnp.asarray(np.asarray(share, factor.dtype))
    coefficients = _coefficients(window, basis, problem, factor, shrinkage, bool(share))
    model = FiniteRank(window, bandwidth, basis.landmarks, coefficients, kernel=basis.kernel)
    return model.with_settings(problem.penalty, shrinkage)


@compiled("blended")
def _coefficients(
    window: Window, basis: Bumps, problem: Problem, factor: Array, shrinkage: Array | None, blended: bool
) -> Array:
    """A factor of the likelihood kernel per unit volume, on the landmarks' bumps."""
    if shrinkage is not None:
        alpha, beta = shrink(factor, problem, shrinkage)
        factor = jnp.sqrt(beta) * factor
        if blended:
            factor = linalg.cholesky(linalg.add_to_diagonal(factor @ factor.T, alpha))
    return basis.coefficients @ factor / jnp.sqrt(window.volume)

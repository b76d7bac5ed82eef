"""Three ways to solve the finite problem. Each returns a factor F of B = F Fᵀ."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jdpp._base import loops
from jdpp._base.tracing import compiled
from jdpp._numerics import linalg
from jdpp.learning._continuous.problem import Problem, objective
from jdpp.learning._fit import Fit
from jdpp.learning._flow import fetched
from jdpp.learning._loop import follow, minimize
from jdpp.learning._methods import Iterate, Method

# The factor is large, so a long memory would cost as much as the gradient.
MEMORY = 5

_REPORTING: dict[str, Any] = {
    "name": "fit_continuous",
    "remedy": "Raise the penalty, lower the bandwidth or the learning rate, or use float64.",
}


def _single_pattern_spectrum(problem: Problem) -> Array:
    """The diagonal of B that solves the problem when the one pattern is also the quadrature rule."""
    return 2 / (problem.penalty * (1 + jnp.sqrt(1 + 4 * problem.moments / problem.penalty)))


def closed_form(problem: Problem) -> Fit[Array]:
    """Proposition 12."""
    run = follow(
        Method(None, lambda *_: (None, Iterate(*_closed_form(problem)))), max_steps=0, tolerance=None, **_REPORTING
    )
    return run._replace(converged=True).as_fit(run.last.params)


@compiled()
def _closed_form(problem: Problem) -> tuple[Array, Array]:
    factor = jnp.diag(jnp.sqrt(_single_pattern_spectrum(problem)))
    return factor, objective(factor, problem)


def picard(problem: Problem, max_steps: int, tolerance: float) -> Fit[Array]:
    """The regularised Picard iteration (equation 14) from B = I. It never raises the objective (theorem 3)."""

    def advance(factor: Array, _: Any) -> tuple[Array, Iterate]:
        value, moved = _picard_step(factor, problem)
        return moved, Iterate(factor, value)

    identity = jnp.asarray(np.eye(len(problem.moments), dtype=problem.moments.dtype))
    run = follow(Method(identity, advance), max_steps=max_steps, tolerance=tolerance, **_REPORTING)
    return run.as_fit(run.last.params)


@compiled()
def _picard_step(factor: Array, problem: Problem) -> tuple[Array, Array]:
    value, gradient = jax.value_and_grad(objective)(factor, problem)
    # Without its penalty the gradient is -2 Δ F, so this is q(B) = B + B Δ B.
    q = factor @ (factor.T - (gradient / 2 - problem.penalty * factor).T @ factor @ factor.T)
    values, vectors = linalg.eigh(linalg.hermitian_part(q))
    values = jnp.maximum(values, 0)
    return value, vectors * jnp.sqrt(2 * values / (1 + jnp.sqrt(1 + 4 * problem.penalty * values)))[None]


def thin_factor(
    key: Array,
    problem: Problem,
    rank: int,
    optimizer: optax.GradientTransformation | None,
    max_steps: int,
    tolerance: float,
) -> Fit[Array]:
    """Gradient descent on G, where F = P G has `rank` columns and P evens out the curvature."""
    scales, start = _start(key, problem, rank)
    run = minimize(
        _scaled_objective,
        start,
        (scales, problem),
        optimizer=optimizer,
        memory=MEMORY,
        max_steps=max_steps,
        tolerance=tolerance,
        patience=2,
        **_REPORTING,
    )
    return run.as_fit(jnp.asarray(fetched(scales) * fetched(run.last.params)))


def _scaled_objective(params: Array, data: tuple[Array, Problem]) -> Array:
    return objective(data[0] * params, data[1])


@compiled("rank")
def _start(key: Array, problem: Problem, rank: int) -> tuple[Array, Array]:
    """P from proposition 12, and a G for which G Gᵀ is about the mean projector on the patterns' features."""
    scales = jnp.sqrt(_single_pattern_spectrum(problem))[:, None]
    count, size = problem.mask.shape

    def add(total: Array, pattern: tuple[Array, ...]) -> tuple[Array, None]:
        features, mask, weight, key = pattern
        rows = features * scales.T
        root = linalg.cholesky(linalg.pad_with_identity(rows @ rows.T, mask))
        columns = jnp.pad(linalg.solve_triangular(root, rows, lower=True).T, [(0, 0), (0, rank - size)])
        # Random places and signs keep the patterns from adding up coherently.
        shift, signs = jnp.split(jax.random.uniform(key, (rank + 1,), rows.dtype), [1])
        columns = jnp.roll(columns, (shift[0] * rank).astype(jnp.int32), axis=1) * jnp.sign(signs - 0.5)[None]
        return total + jnp.sqrt(weight) * columns, None

    patterns = (problem.features, problem.mask, problem.weights, jax.random.split(key, count))
    return scales, loops.scan(add, jnp.zeros((len(scales), rank), scales.dtype), patterns)[0]

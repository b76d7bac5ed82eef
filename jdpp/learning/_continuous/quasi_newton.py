"""BFGS on the host, for a few parameters under linear constraints. Only the objective is compiled."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base import compilation, tolerances
from jdpp.learning._fit import Fit
from jdpp.learning._loop import Loss, follow, value_and_gradient

# Rows and bounds: the parameters x keep rows @ x ≤ bounds.
Constraints = tuple[np.ndarray, np.ndarray]


def compiled_quickly(data: Any) -> AbstractContextManager[Any]:
    """Within the block, cores compile quickly. A small fit spends most of its time compiling."""
    return compilation.locally(compilation.is_on_cpu(data), 1)


def minimize_few(
    loss: Loss, start: np.ndarray, data: Any, constraints: Constraints | None = None, *, tolerance: float, **rule: Any
) -> Fit[Array]:
    """Minimise `loss(x, data)` from a feasible start, with the options of `follow`. The curvature should be about 1."""
    promised = np.inf

    def evaluate(x: np.ndarray) -> tuple[Any, np.ndarray]:
        with compiled_quickly(data):
            value, gradient = value_and_gradient(loss, x.astype(start.dtype), data)
        return np.asarray(value)[()], np.asarray(gradient, float)

    def iterates() -> Iterator[tuple[np.ndarray, Any]]:
        nonlocal promised
        x, curvature, stalled = start.astype(float), np.eye(len(start)), False
        value, gradient = evaluate(x)
        while True:
            yield x.astype(start.dtype), value
            step = _best_step(curvature, gradient, x, constraints)
            slope, scale = gradient @ step, max(abs(value), 1)
            promised = -slope / scale
            if stalled or promised <= (tolerance or 0) / tolerances.STATIONARY_TOLERANCES:
                continue
            length = 1.0
            for _ in range(tolerances.BACKTRACKS):
                trial, trial_gradient = evaluate(x + length * step)
                # Near the end the gain is lost in the value's rounding, and the gradient still shows it.
                is_flatter = abs(trial_gradient @ step) < -0.9 * slope
                is_level = trial <= value + tolerances.rounding(start.dtype, 1000) * scale
                if np.isfinite(trial + trial_gradient.sum()) and (trial < value or (is_level and is_flatter)):
                    break
                length /= 3
            else:
                stalled = True
                continue
            curvature = _updated(curvature, length * step, trial_gradient - gradient)
            x, value, gradient = x + length * step, trial, trial_gradient

    def is_stationary(_: Any) -> bool:
        return promised <= max(tolerances.STATIONARY_TOLERANCES * tolerance, tolerances.accuracy(start.dtype) / 10)

    fit = follow(iterates(), tolerance=tolerance, confirm=is_stationary, **rule)  # type: ignore[arg-type]
    return Fit(jnp.asarray(fit.model), fit.history, fit.converged)


def _best_step(curvature: np.ndarray, gradient: np.ndarray, x: np.ndarray, constraints: Constraints | None) -> Any:
    """The minimum of the quadratic model that keeps the constraints, by Lawson and Hanson's least distance program."""
    free = -np.linalg.solve(curvature, gradient)
    if constraints is None or np.all(constraints[0] @ (x + free) <= constraints[1]):
        return free
    from scipy.optimize import nnls

    rows, bounds = constraints
    root = np.linalg.inv(np.linalg.cholesky(curvature)).T
    # The correction root @ y with the shortest y for which -rows @ root @ y ≥ excess.
    excess = rows @ free - np.maximum(bounds - rows @ x, 0)
    system, target = np.vstack([-(rows @ root).T, excess]), np.eye(len(x) + 1)[-1]
    residual = system @ nnls(system, target)[0] - target
    return free - root @ residual[:-1] / residual[-1]


def _updated(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update, with Powell's damping, which keeps it positive definite."""
    expected = curvature @ step
    if step @ change < 0.2 * step @ expected:
        change = expected + (change - expected) * 0.8 * (step @ expected) / (step @ (expected - change))
    return curvature + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / (step @ expected)

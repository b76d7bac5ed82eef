"""The maximum of a likelihood in a few parameters under linear constraints, by SciPy's SLSQP.

In a family the second parameter is the logarithm of the repulsion. Only the likelihood and its gradient are compiled,
once for a fit and its standard errors.
"""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

from jdpp._base import compilation, tolerances, tuning, widening
from jdpp._base.arguments import as_count
from jdpp._base.tracing import compiled
from jdpp.continuous import Pattern, Window
from jdpp.continuous._likelihoods.accuracy import BASE_ERROR, Accuracy, Task
from jdpp.continuous._likelihoods.plan import CAUTIONS, Plan
from jdpp.learning._fit import DivergenceError, Fit

# A fit counts as having reached the Poisson limit within this many nats.
NEGLIGIBLE_GAIN = 0.01
# In nats: the error that the likelihood of a single pattern may have in a fit, far below the scatter of its maximum.
FIT_ERROR = 0.05
# The first plan is made for this share of the existence bound.
USUAL_SHARE = 0.6
# A spectrum with an edge gives the likelihood small maxima, so its fit also tries these moves of log range^dim.
RIPPLE_STEPS = (0.02, 0.05, 0.1, 0.2)
# A fit starts from the best of these shares of the existence bound.
SCANNED_SHARES = (0.95, 0.6, 0.3, 0.1, 0.03, 0.01, *(10.0**-power for power in range(3, 16)))

T = TypeVar("T")
# Rows and bounds: the parameters x keep rows @ x ≤ bounds.
Constraints = tuple[np.ndarray, np.ndarray]


def compiled_quickly(data: Any) -> contextlib.AbstractContextManager[Any]:
    """Within the block, programs compile quickly. A small fit spends most of its time compiling."""
    return compilation.locally(compilation.is_on_cpu(data), 1)


class Likelihood:
    """`problem.log_likelihood` and its gradient, for the host. It is in float64 where there is that type.

    The problem also gives the error that its integrals report. `error` is that at the highest value so far.
    """

    def __init__(self, problem: Any, dtype: np.dtype) -> None:
        self.dtype = dtype if "tpu" in compilation.platforms(problem) else np.dtype(float)
        self.given, self.highest, self.error = problem, -np.inf, 0.0
        with self._setting():
            self.problem = jax.tree.map(
                lambda x: jax.device_put(np.asarray(x, self.dtype)) if x.dtype.kind == "f" else x, problem
            )

    def _setting(self) -> contextlib.AbstractContextManager[Any]:
        return widening.float64() if self.dtype == np.float64 else contextlib.nullcontext()

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        with self._setting(), compiled_quickly(self.problem):
            (value, error), gradient = jax.device_get(_value_and_gradient(self.problem, x.astype(self.dtype)))
        if self.highest < value < np.inf:
            self.highest, self.error = value, float(error)
        return (float(value), gradient.astype(float)) if np.isfinite(value + gradient.sum()) else (-np.inf, 0 * x)


@compiled()
def _value_and_gradient(problem: Any, x: Any) -> tuple[tuple[Array, Array], Array]:
    return jax.value_and_grad(problem.log_likelihood, has_aux=True)(x)


def accuracy_for(batch: Pattern, atol: float | None, num_frequencies: int | None = None) -> Accuracy:
    """Of the likelihood in a fit. The estimates from many patterns are sharper, and so would show a smaller bias."""
    return Accuracy.of(atol, num_frequencies, max(FIT_ERROR / math.sqrt(len(batch)), BASE_ERROR))


def accurately(
    search: Callable[[Likelihood], tuple[Any, T]],
    problem_for: Callable[[Any, Task, Plan], Any],
    model: Any,
    batch: Pattern,
    window: Window,
    accuracy: Accuracy,
) -> T:
    """What `search` finds beside a model, under a likelihood that is accurate at that model.

    A search needs a smooth function, so it keeps one plan: first that for `model`, and then that for what it found.
    """

    def attempts(model: Any) -> Iterator[tuple[Any, Any, Any]]:
        with compiled_quickly(batch):
            task = model.task(window, batch, accuracy)
        for failures in (0, *range(len(CAUTIONS))):
            with compiled_quickly(batch):
                # With room for the range to grow up to the existence bound.
                roomy = task._replace(
                    decay=task.decay.with_reach(max(task.decay.peak, USUAL_SHARE) ** (-1 / window.dim))
                )
                plan = next(itertools.islice(roomy.plans(), failures, None))
                error = task.error_of(plan) if np.isfinite(plan.error) else np.inf
                problem = None if error > task.tolerance else problem_for(model, task, plan)
            if problem is None:
                yield None, error, task.tolerance
                return
            model, result = search(likelihood := Likelihood(problem, batch.points.dtype))
            with compiled_quickly(batch):
                task = model.task(window, batch, accuracy)
            yield result, task.error_of(plan) + likelihood.error, task.tolerance

    return accuracy.settled(attempts(model))


@dataclasses.dataclass
class Ascent:
    """One fit: its options, the log-likelihood of the Poisson process that it must reach, and its history so far."""

    name: str
    batch: Pattern
    window: Window
    max_steps: int
    tolerance: float
    trend_gain: float = 0.0
    history: list[float] = dataclasses.field(default_factory=list)
    converged: bool = False
    reached: float = -np.inf

    def __post_init__(self) -> None:
        self.max_steps, self.count = as_count(self.max_steps, "max_steps"), int(np.sum(np.asarray(self.batch.size)))
        if not self.tolerance >= 0:
            raise ValueError(f"tolerance must be zero or more, not {self.tolerance}.")
        # In units of the window's volume, the history does not depend on the unit of length.
        self.offset = self.count * math.log(float(self.window.volume))
        self.poisson = self.count * (math.log(self.count / len(self.batch)) - 1) - self.offset + self.trend_gain

    @property
    def beats_poisson(self) -> bool:
        return bool(self.reached >= self.poisson - 5 * NEGLIGIBLE_GAIN)

    def climb(
        self,
        likelihood: Likelihood,
        x: np.ndarray,
        curvature: np.ndarray,
        prior: np.ndarray,
        constraints: Constraints | None,
    ) -> np.ndarray:
        """The best point from the feasible x, under the penalty ‖prior @ x‖². `curvature` is a guess at the total's."""
        from scipy import optimize

        transform, best, lowest = np.linalg.inv(np.linalg.cholesky(curvature)).T, x, np.inf

        def objective(params: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best, lowest
            value, gradient = likelihood(moved := x + transform @ params)
            if (loss := np.sum((prior @ moved) ** 2) - value - self.offset) < lowest:
                best, lowest, self.reached = moved, loss, value
                self.history.append(loss / len(self.batch))
                bar.update()
            if lowest == np.inf:
                raise DivergenceError(f"{self.name} cannot start: the likelihood is not finite. Use float64.")
            return min(loss, lowest + 100 * self.count), (2 * prior.T @ (prior @ moved) - gradient) @ transform

        limits = (
            []
            if constraints is None
            else [optimize.LinearConstraint(constraints[0] @ transform, ub=constraints[1] - constraints[0] @ x)]
        )
        noise = tolerances.rounding(likelihood.dtype, self.count) * self.count
        options = {"maxiter": self.max_steps, "ftol": max(self.tolerance * self.count, noise)}
        with tqdm(desc=self.name, disable=None, leave=False, delay=tuning.QUIET_SECONDS) as bar:
            result = optimize.minimize(objective, 0 * x, jac=True, method="SLSQP", constraints=limits, options=options)
        self.converged = bool(result.success)
        return best

    def over_ranges(
        self,
        likelihood: Likelihood,
        x: np.ndarray,
        information: np.ndarray,
        prior: np.ndarray,
        rows: np.ndarray,
        has_ripples: bool,
    ) -> np.ndarray:
        """`climb` for a family, which exists while rows @ x ≤ 0. `information` is that of one point at a fixed range.

        Near the Poisson limit the likelihood has small maxima of its own, so a scan chooses among them.
        """
        unit, values = np.eye(len(x))[1], []
        starts = [x + (math.log(share) - np.max(rows @ x)) * unit for share in SCANNED_SHARES]
        for start, share in zip(starts, SCANNED_SHARES, strict=True):
            values.append(gain := likelihood(start)[0] - self.poisson)
            is_flat = max(abs(gain), share * self.count / 10) < NEGLIGIBLE_GAIN
            if is_flat or max(values) > max(gain, tolerances.CLEAR_GAIN):
                break
        x, share = starts[np.argmax(values)], SCANNED_SHARES[np.argmax(values)]
        curvature = self.count * information + (0.1 * share * self.count + 1) * np.outer(unit, unit)
        for _ in RIPPLE_STEPS:
            x = self.climb(likelihood, x, curvature, prior, (rows, np.zeros(len(rows))))
            room = -np.max(rows @ x)
            trials = [x + min(sign * step, room) * unit for step in RIPPLE_STEPS * has_ripples for sign in (-1, 1)]
            values = [likelihood(trial)[0] - self.reached for trial in trials]
            if max(values, default=0) < NEGLIGIBLE_GAIN:
                break
            x, self.converged = trials[np.argmax(values)], False
        return x

    def result(self, model: Any) -> Fit[Any]:
        history = jnp.asarray(np.asarray(self.history, self.batch.points.dtype))
        return Fit(model, history, self.converged and self.beats_poisson)

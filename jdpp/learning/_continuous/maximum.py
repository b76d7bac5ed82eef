"""The maximum of a likelihood in a few parameters.

A problem has a `log_likelihood` in parameters of which the second is the logarithm of the repulsion, and a map
`bounded` from free parameters onto those for which the process exists. Only the likelihood and its gradient are
compiled, once for a fit and its standard errors.
"""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base import compilation, tolerances, widening
from jdpp._base.tracing import is_tracing, on_host
from jdpp.continuous import Pattern, Window
from jdpp.learning._fit import Fit
from jdpp.learning._flow import arrays, fetched, whitener
from jdpp.learning._loop import minimize
from jdpp.learning._methods import Scan, evaluate

# A fit counts as having reached the Poisson limit within this many nats.
NEGLIGIBLE_GAIN = 0.01
# A fit starts from the best of these shares of the existence bound, or with a user's optimiser from the second.
SCANNED_SHARES = np.array([0.95, 0.6, 0.3, 0.1, 0.03, 0.01, *(10.0**-power for power in range(3, 16))])
# An estimate whose logarithm is this close to the existence bound is put on it.
AT_BOUND = 1e-3


def compiled_quickly(data: Any) -> contextlib.AbstractContextManager[Any]:
    """Within the block, programs compile quickly. A small fit spends most of its time compiling."""
    return compilation.locally(not is_tracing() and compilation.is_on_cpu(data), 1)


def depth_below_bound(root: Any) -> Any:
    """-log of the share of the existence bound. A square reaches the bound at a finite, regular minimum."""
    return root**2


class _Posed(NamedTuple):
    """A problem in the parameters `origin` + `transform` @ params, which are free or the problem's own."""

    problem: Any
    origin: Any
    transform: Any
    prior: Any
    is_free: Any
    offset: Any
    weight: Any


def _objective(params: Array, posed: _Posed) -> tuple[Array, Array]:
    x = posed.origin + posed.transform @ params
    x = jnp.where(posed.is_free > 0, posed.problem.bounded(x, depth_below_bound(x[1])), x)
    value, error = posed.problem.log_likelihood(x)
    # An infinite likelihood marks points that the precision cannot tell apart.
    return posed.weight * (
        jnp.sum((posed.prior @ x) ** 2) - jnp.where(value < jnp.inf, value, jnp.nan) - posed.offset
    ), error


class Likelihood:
    """A problem, which an eager call widens to float64 where there is that type."""

    def __init__(self, problem: Any, dtype: np.dtype) -> None:
        self.problem, self._given = problem, dtype
        self.dtype = dtype if is_tracing() or "tpu" in compilation.platforms(problem) else np.dtype(float)
        with self.setting():
            self.wide = jax.tree.map(self._widened, problem)

    def _widened(self, leaf: Any) -> Any:
        if jnp.result_type(leaf).kind != "f":
            return leaf
        return jnp.asarray(leaf, self.dtype) if is_tracing() else jax.device_put(np.asarray(leaf, self.dtype))

    def setting(self) -> contextlib.ExitStack:
        """In which to evaluate it."""
        stack = contextlib.ExitStack()
        stack.enter_context(widening.float64() if self.dtype != self._given else contextlib.nullcontext())
        stack.enter_context(compiled_quickly(self.problem))
        return stack

    def posed(self, origin: Any, transform: Any, prior: Any, *numbers: Any) -> _Posed:
        xp = arrays()
        # With a square prior, a fit and its standard errors have the same shapes.
        prior = xp.pad(xp.asarray(prior), [(0, max(len(origin) - len(prior), 0)), (0, 0)])
        return _Posed(self.wide, *(xp.asarray(x, self.dtype) for x in (origin, transform, prior, *numbers)))

    def __call__(self, x: Any) -> tuple[Any, Any, Any]:
        """The value, the error that its integrals report, and the gradient, in the problem's own parameters."""
        size = len(x)
        with self.setting():
            posed = self.posed(x, np.eye(size), np.zeros((0, size)), 0, 0, 1)
            value, error, gradient = fetched(evaluate(_objective, jax.device_put(np.zeros(size, self.dtype)), posed))
        return -value, error, -gradient


class Found(NamedTuple):
    """The end of a search: a model, a result for the caller, and the error that the likelihood reported there."""

    model: Any
    result: Any
    error: Any


class Summit(NamedTuple):
    """The parameters that an ascent reached, its course, whether it stopped above Poisson, and the error there."""

    x: Any
    history: Array
    has_stopped: Any
    beats_poisson: Any
    error: Any

    def found(self, model: Any) -> Found:
        return Found(model, Fit(model, self.history, self.has_stopped & self.beats_poisson), self.error)


class Ascent(NamedTuple):
    """The data and the options of a fit. `trend_gain` is that of the best Poisson process over the uniform one."""

    name: str
    batch: Pattern
    window: Window
    max_steps: int
    tolerance: float
    optimizer: Any = None
    trend_gain: Any = 0.0

    @property
    def count(self) -> Any:  # type: ignore[override]
        return on_host(self.batch.size).sum().astype(self.batch.points.dtype if is_tracing() else float)

    @property
    def intensity(self) -> Any:
        return self.count / len(self.batch) / on_host(self.window.volume)

    def climb(self, likelihood: Likelihood, start: Any, curvature: Any, prior: Any, scans: bool = False) -> Summit:
        """From the free parameters `start`, under the penalty ‖prior @ x‖². `curvature` is a guess at the total's.

        Near the Poisson limit the likelihood has small maxima of its own. A family `scans` to choose among them.
        """
        xp, count, weight = arrays(), self.count, 1 / len(self.batch)
        # In units of the window's volume, the history does not depend on the unit of length.
        offset = count * xp.log(on_host(self.window.volume).astype(likelihood.dtype))
        poisson = -weight * (count * (xp.log(count * weight) - 1) + self.trend_gain)
        transform, scan, params = whitener(weight * curvature), None, np.zeros(len(start), likelihood.dtype)
        if scans:
            roots = np.outer(np.sqrt(-np.log(SCANNED_SHARES)), np.eye(len(start))[1])
            # The inverse of a whitener W is Wᵀ times the matrix.
            starts = xp.asarray(roots @ (weight * curvature) @ transform, likelihood.dtype)
            closeness = weight * NEGLIGIBLE_GAIN * (SCANNED_SHARES * count / 10 < NEGLIGIBLE_GAIN)
            levels = closeness, poisson, poisson - weight * tolerances.CLEAR_GAIN
            scan, params = (
                Scan(starts, *(xp.asarray(x, likelihood.dtype) for x in levels)),
                starts[int(self.optimizer is not None)],
            )
        with likelihood.setting():
            posed = likelihood.posed(start, transform, prior, 1, offset, weight)
            rule: Any = {"max_steps": self.max_steps, "tolerance": self.tolerance, "patience": 2, "name": self.name}
            run = minimize(_objective, jax.device_put(params), posed, optimizer=self.optimizer, scan=scan, **rule)
        free = start + transform @ fetched(run.last.params) + 0 * run.last.value
        depth = depth_below_bound(free[1])
        x = fetched(likelihood.problem).bounded(free, depth * (depth > AT_BOUND))
        shortfall = (run.last.value - poisson) / weight - xp.sum((prior @ x) ** 2)
        history = jax.device_put(fetched(run.history).astype(self.batch.points.dtype))
        return Summit(x, history, run.converged, shortfall <= 5 * NEGLIGIBLE_GAIN, run.last.error)

    def over_ranges(self, likelihood: Likelihood, start: Any, information: Any, prior: Any) -> Summit:
        """`climb` for a family. `information` is that of one point at a fixed range."""
        curvature = self.count * information + (0.1 * self.count + 1) * np.diag(np.arange(len(start)) == 1)
        return self.climb(likelihood, start, curvature, prior, scans=True)


def with_repulsion(x: Any, value: Any) -> Any:
    """The parameters with this as their second, for NumPy's arrays and traced ones."""
    is_second = np.arange(len(x)) == 1
    return x * ~is_second + value * is_second

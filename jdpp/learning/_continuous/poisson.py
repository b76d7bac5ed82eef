"""The covariates of a trend on its window, and the Poisson fit from which that of a DPP starts."""

from typing import Any, NamedTuple

import numpy as np

from jdpp._base import tolerances
from jdpp._base.tracing import is_concrete, is_tracing, on_host, outside_trace, round_up
from jdpp.continuous import Pattern, Window
from jdpp.continuous._models.inhomogeneous import probe_covariates
from jdpp.continuous._windows.covariates import (
    Covariates,
    covariate_rule,
    evaluate,
    finite_values,
    scattered_nodes_needed,
)
from jdpp.learning._flow import arrays, choose, inverse, repeat

# Directions in which the extreme covariates are sought, whose intensities bound the range.
COVARIATE_DIRECTIONS = 256
# The most trials of Newton's method for a Poisson trend.
POISSON_STEPS = 200


class Survey(NamedTuple):
    """The covariates at the nodes of a rule whose weights sum to 1, and where the largest intensity is sought."""

    values: np.ndarray
    weights: np.ndarray
    probes: np.ndarray

    @classmethod
    def of(cls, covariates: Covariates | None, window: Window) -> "Survey":
        with outside_trace():
            nodes, weights = covariate_rule(window, scattered := scattered_nodes_needed(covariates, window))
            if not is_concrete(values := finite_values(covariates, nodes)):
                raise TypeError("A fit sizes its work from the covariates, so they cannot be traced. Close over them.")
            return cls(
                values.astype(float),
                weights / weights.sum(),
                probe_covariates(covariates, window, scattered).astype(float),
            )

    def standardisation(self, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        """The origin and the basis in which they are uncorrelated with variance 1."""
        origin = self.weights @ self.values
        # Each in units of its rounding error, so that what is left of a dependent one is about 1.
        units = tolerances.epsilon(dtype) * np.maximum(np.abs(self.values).max(axis=0), np.finfo(dtype).tiny)
        triangle = np.linalg.qr(np.sqrt(self.weights)[:, None] * (self.values - origin) / units, mode="r")
        if (dependent := np.abs(np.diag(triangle)) < tolerances.RESOLVED_UNITS).any():
            raise ValueError(
                f"Covariate {np.argmax(dependent)} is constant on the window, or a combination of those before it, up "
                f"to rounding in {dtype}. Leave it out; the model has an intercept."
            )
        return origin, np.linalg.inv(triangle) / units[:, None]

    def extremes(self, origin: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """The probes that lie furthest in many directions: nearly all corners of their hull."""
        points, directions = (
            (self.probes - origin) @ basis,
            np.random.default_rng(0).normal(size=(COVARIATE_DIRECTIONS, len(basis))),
        )
        directions = np.unique(directions / np.linalg.norm(directions, axis=1)[:, None], axis=0)
        return self.probes[np.unique([np.argmax(points @ direction) for direction in directions])]


def covariates_at(covariates: Covariates | None, points: Any) -> Any:
    """Concrete values are checked, and come as NumPy's."""
    return finite_values(covariates, points) if is_concrete(points) else evaluate(covariates, points)


def mean_covariates(covariates: Covariates | None, batch: Pattern) -> Any:
    """Over all points of all patterns. Concrete ones are padded, so that similar sizes share compiled code."""
    if is_concrete(batch):
        points = np.concatenate(batch.to_list())
        padded = np.resize(points, (round_up(len(points)), points.shape[1]))
        return finite_values(covariates, padded)[: len(points)].astype(float).mean(axis=0)
    values = evaluate(covariates, batch.points.reshape(batch.mask.size, -1))
    return values.mean(axis=0, where=batch.mask.reshape(-1, 1))


def poisson_fit(
    survey: Survey, origin: np.ndarray, basis: np.ndarray, seen: Any, batch: Pattern
) -> tuple[Any, Any, Any]:
    """The intercept and slopes of the standardised covariates, their information a point, and the gain in all."""
    if is_concrete(seen) and np.any(np.abs(seen - origin) > 2 * np.ptp(survey.values, axis=0)):
        raise ValueError("The covariates at the points lie far outside those on the window. A feature is too narrow.")
    xp, dtype = arrays(), batch.points.dtype if is_tracing() else float
    count = on_host(batch.size).sum().astype(dtype)
    standard, weights, target = (
        xp.asarray(x, dtype) for x in ((survey.values - origin) @ basis, survey.weights, (seen - origin) @ basis)
    )
    ridge = 2 * tolerances.FIT_RIDGE / count

    def masses_at(slopes: Any) -> tuple[Any, Any]:
        """Those of the nodes, which sum to 1, and the intercept that makes them do so."""
        logs = standard @ slopes
        masses = weights * xp.exp(logs - logs.max())
        return masses / masses.sum(), -xp.log(masses.sum()) - logs.max()

    def trial(state: tuple[Any, ...]) -> tuple[Any, ...]:
        index, slopes, lowest, step, _ = state
        masses, intercept = masses_at(moved := slopes + step)
        loss, centred = (ridge / 2 * moved - target) @ moved - intercept, standard - (masses @ standard)[None]
        slope = target - masses @ standard - ridge * moved
        newton = inverse(centred.T @ (masses[:, None] * centred) + ridge * np.eye(len(slopes))) @ slope
        # A full step overshoots on a rare covariate, such as a road, and can then cycle.
        return index + 1, *choose(
            loss <= lowest, (moved, loss, newton, newton @ slope), (slopes, lowest, step / 2, state[4] / 2)
        )

    # The last entry is twice what the step would gain for each point.
    first = 0, 0 * target, xp.asarray(np.inf, dtype), 0 * target, xp.ones((), dtype)
    slopes = repeat(
        lambda state: (state[0] < POISSON_STEPS) & (state[4] > 100 * tolerances.epsilon(dtype)), trial, first
    )[1]
    (masses, intercept), rows = masses_at(slopes), xp.column_stack([xp.ones(len(standard), dtype), standard])
    information = rows.T @ (masses[:, None] * rows) + ridge * np.eye(len(slopes) + 1)
    return xp.append(intercept, slopes), information, count * (intercept + slopes @ target)

"""Maximum likelihood for the β-Ginibre model."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base import tuning
from jdpp._base.errors import LimitError
from jdpp._base.tracing import is_tracing, outside_trace
from jdpp.continuous import BetaGinibre, Pattern, Window
from jdpp.continuous._models.ginibre import Disc, functions_needed, make_disc
from jdpp.continuous._windows.window import cast
from jdpp.learning._continuous.families import rescaled
from jdpp.learning._continuous.maximum import Ascent, Likelihood, with_repulsion
from jdpp.learning._fit import Fit
from jdpp.learning._flow import arrays

# The smallest β that a fit tries, in turn, and under a trace if the patterns fill their slots.
BETA_FLOORS, TRACED_FLOOR = (0.4, 0.15, 0.05), 0.25
# An estimate of log β this close to its floor has not converged.
ON_FLOOR = 0.01


class GinibreProblem(NamedTuple):
    """The likelihood in the logarithms of intensity and β, from those of `start`."""

    start: BetaGinibre
    disc: Disc
    patterns: Pattern

    @classmethod
    def of(cls, start: BetaGinibre, count: int, patterns: Pattern, window: Window) -> "GinibreProblem":
        """With so many functions, which must be enough for the intensity over β of `start`."""
        if window.dim != 2:
            raise ValueError(f"The BetaGinibre model lives in the plane, and the window in {window.dim} dimensions.")
        if count > tuning.MOST_UNASKED_POWERS:
            raise LimitError(
                f"The likelihood needs a dense system of {count} functions, and {tuning.MOST_UNASKED_POWERS} are the "
                'most. Use a part of the window, or family="bessel", which repels as strongly.'
            )
        return cls(cast(start, patterns.points.dtype), make_disc(window, count), patterns.trimmed())

    def bounded(self, free: Any, depth: Any) -> Any:
        """β goes from 1 down to where the functions end. The sine reaches both ends at finite values."""
        xp = np if isinstance(free, np.ndarray) else jnp
        top = -xp.log(self.start.beta)
        change = top - (top - free[0]) * xp.sin(free[1] * (depth > 0)) ** 2
        # At a higher intensity the functions end above β = 1, where the formula can exceed every likelihood.
        return with_repulsion(free, xp.where(free[0] <= top, change, np.nan))

    def log_likelihood(self, changes: Array) -> tuple[Array, float]:
        return jnp.sum(self.disc.log_densities(rescaled(self.start, changes[0], changes[1]), self.patterns)), 0.0


def densest(patterns: Pattern, window: Window) -> tuple[float, int]:
    """Under a trace: the largest intensity over β that is provided for, and the functions for it."""
    with outside_trace():
        intensity = patterns.points.shape[1] / float(window.volume)
        return intensity / TRACED_FLOOR, functions_needed(BetaGinibre(intensity, TRACED_FLOOR), window)


def fit_ginibre(ascent: Ascent) -> Fit[Any]:
    """A smaller β costs more, so its floor is lowered only while the fit ends on it. A traced fit has one floor."""
    patterns, window, intensity, xp = ascent.batch, ascent.window, ascent.intensity, arrays()
    dtype, beta, fit = patterns.points.dtype, 0.7, None
    most, count = densest(patterns, window) if is_tracing() else (0, 0)
    for floor in (intensity / most,) if is_tracing() else BETA_FLOORS:
        start = BetaGinibre(intensity, floor)
        count = count if is_tracing() else functions_needed(start, window)
        if fit is not None and count > tuning.MOST_UNASKED_POWERS:
            break
        likelihood = Likelihood(GinibreProblem.of(start, count, patterns, window), dtype)
        free = xp.asarray([0, xp.arcsin((xp.log(beta) / xp.log(floor)) ** 0.5)])
        summit = ascent.climb(likelihood, free, ascent.count * np.diag([2, 0.1]), np.zeros((1, 2)))
        intensity, beta = intensity * xp.exp(summit.x[0]), xp.minimum(floor * xp.exp(summit.x[1]), 1)
        summit = summit._replace(has_stopped=summit.has_stopped & (summit.x[1] - summit.x[0] > ON_FLOOR))
        fit = summit.found(cast(BetaGinibre(intensity, beta), dtype)).result
        if is_tracing() or summit.has_stopped:
            break
    return fit  # type: ignore[return-value]

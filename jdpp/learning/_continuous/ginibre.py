"""Maximum likelihood for the β-Ginibre model."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jdpp._base import tolerances, tuning
from jdpp._base.errors import LimitError
from jdpp.continuous import BetaGinibre, Pattern, Window
from jdpp.continuous._models.ginibre import Disc, functions_needed, make_disc
from jdpp.continuous._windows.window import cast
from jdpp.learning._continuous.families import rescaled
from jdpp.learning._continuous.maximum import Ascent, Likelihood
from jdpp.learning._fit import Fit

# The smallest β that a fit tries, in turn.
BETA_FLOORS = (0.4, 0.15, 0.05)


class GinibreProblem(NamedTuple):
    """The likelihood in the logarithms of intensity and β, from those of `start`."""

    start: BetaGinibre
    disc: Disc
    patterns: Pattern

    @classmethod
    def of(cls, start: BetaGinibre, patterns: Pattern, window: Window) -> "GinibreProblem":
        """For models whose intensity over β is at most that of `start`."""
        if window.dim != 2:
            raise ValueError(f"The BetaGinibre model lives in the plane, and the window in {window.dim} dimensions.")
        if (count := functions_needed(start, window)) > tuning.MOST_UNASKED_POWERS:
            raise LimitError(
                f"The likelihood needs a dense system of {count} functions, and {tuning.MOST_UNASKED_POWERS} are the "
                'most. Use a part of the window, or family="bessel", which repels as strongly.'
            )
        return cls(cast(start, patterns.points.dtype), make_disc(window, count), patterns.trimmed())

    def log_likelihood(self, changes: Array) -> tuple[Array, float]:
        return jnp.sum(self.disc.log_densities(rescaled(self.start, changes[0], changes[1]), self.patterns)), 0.0


def fit_ginibre(ascent: Ascent) -> Fit[Any]:
    """A smaller β costs more, so its floor is lowered only while the fit ends on it."""
    patterns, window, dtype = ascent.batch, ascent.window, ascent.batch.points.dtype
    intensity, beta, curvature = (
        ascent.count / len(patterns) / float(window.volume),
        0.7,
        ascent.count * np.diag([2, 0.1]),
    )
    for floor in BETA_FLOORS:
        start = BetaGinibre(intensity, floor)
        if ascent.history and functions_needed(start, window) > tuning.MOST_UNASKED_POWERS:
            break
        likelihood = Likelihood(GinibreProblem.of(start, patterns, window), dtype)
        constraints = np.array([[0, 1], [1, -1]]), np.array([-math.log(floor), 0])
        changes = ascent.climb(likelihood, np.log([1, beta / floor]), curvature, np.zeros((1, 2)), constraints)
        intensity, beta = intensity * math.exp(changes[0]), min(floor * math.exp(changes[1]), 1)
        ascent.converged &= bool(changes[1] - changes[0] > tolerances.half_precision(np.float32))
        if ascent.converged:
            break
    return ascent.result(cast(BetaGinibre(intensity, beta), dtype))

"""Whether a converged fit reaches the likelihood of the truth and of Poisson, and its intervals cover.

python -m benchmarks.calibration [REPEATS [FIT ...]]
"""

import itertools
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.timing import print_header, print_row
from jdpp import continuous, learning
from jdpp.continuous import Box, Polygon, Window

POINTS, UNITS = 40, (1.0, 1e-5, 1e4)
FAMILIES: dict[str, Any] = {
    "gaussian": continuous.Gaussian,
    "matern": lambda *both: continuous.Matern(*both, 2.5),
    "cauchy": lambda *both: continuous.Cauchy(*both, 2.5),
    "power_exponential": lambda *both: continuous.PowerExponential(*both, 2.5),
    "bessel": lambda *both: continuous.Bessel(*both, 2.5),
}
FITS = (*FAMILIES, "beta_ginibre", "spline", "trend")


class Outcome(NamedTuple):
    converged: bool
    # Log-likelihood below the better of the truth and Poisson.
    shortfall: float
    covered: dict[str, bool]


def make_window(name: str, unit: float) -> Window:
    if name == "square":
        return Box([0, 0], [unit, unit])
    square = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * unit / 2
    return Polygon(square * [1.4, 0.8], [0.3 * square])


def true_model(fit: str, window: Window, unit: float) -> Any:
    """At 70% of the existence bound."""
    intensity = POINTS / float(window.volume) * (1.5 if fit == "trend" else 1)
    if fit == "beta_ginibre":
        return continuous.BetaGinibre(intensity, 0.7)
    family = FAMILIES.get(fit, continuous.Gaussian)
    model = family(intensity, (0.7 * float(family(1e-3, 1.0).max_intensity) / intensity) ** 0.5)
    return continuous.Inhomogeneous(model, window, [1 / unit, 0]) if fit == "trend" else model


def unrepelled(seed: int, window: Window, unit: float, clustered: bool) -> np.ndarray:
    rng, pool = np.random.default_rng(seed), np.asarray(window.uniform(jax.random.key(seed), (4000,)), float)
    weights = np.exp(-np.sum((pool[:, None] - pool[:8]) ** 2, axis=2) / (0.1 * unit) ** 2).sum(axis=1) ** clustered
    return rng.choice(pool, rng.poisson(POINTS), replace=False, p=weights / weights.sum())


def outcomes(fit: str, data: str, shape: str, repeats: int) -> Iterator[Outcome]:
    for seed, unit in zip(range(repeats), itertools.cycle(UNITS)):
        key, window = jax.random.key(seed), make_window(shape, unit)
        truth, volume = true_model(fit, window, unit), float(window.volume)
        if data == "regular":
            points = np.asarray(continuous.sample(key, truth, window))
        else:
            points = unrepelled(seed, window, unit, data == "clustered")
        if fit == "trend":
            found: Any = learning.fit_inhomogeneous(key, points, window)
        else:
            found = learning.fit_stationary(key, points, window, family=None if fit == "spline" else fit)
        rivals, covered = [len(points) * (np.log(len(points) / volume) - 1)], {}
        if data == "regular":
            rivals.append(float(truth.log_prob(points, window)))
        if found.converged and fit != "spline" and data != "clustered":
            errors, model = learning.standard_errors(found, points, window), found.model
            if fit == "trend":
                slope = (data == "regular") / unit
                covered["level"] = abs(model.coefficients[0] - slope) < 1.96 * errors["coefficients"][0]
                model, truth = model.stationary, truth.stationary
            else:
                covered["level"] = abs(model.rho - POINTS / volume) < 1.96 * errors["intensity"]
            if data == "regular":
                name = "beta" if fit == "beta_ginibre" else "range"
                covered["repulsion"] = abs(getattr(model, name) - getattr(truth, name)) < 1.96 * errors[name]
        yield Outcome(found.converged, max(rivals) - float(found.model.log_prob(points, window)), covered)


def main(repeats: int, fits: list[str]) -> None:
    print_header(
        "fit", "converged: regular", "Poisson", "clustered", "worst shortfall", "intensity covered", "repulsion covered"
    )
    for fit in fits:
        # Without repulsion a β-Ginibre fit runs down to its floor, which is slow.
        few = 0 if fit == "beta_ginibre" else repeats // 3
        runs = [
            [outcome for shape in ("square", "holed") for outcome in outcomes(fit, data, shape, count)]
            for data, count in (("regular", repeats), ("poisson", few), ("clustered", few))
        ]
        settled = [outcome for run in runs for outcome in run if outcome.converged]
        hits = [[x.covered[name] for x in settled if name in x.covered] for name in ("level", "repulsion")]
        print_row(
            fit,
            *(f"{sum(x.converged for x in run)} of {len(run)}" if run else "" for run in runs),
            f"{max(0, *(x.shortfall for x in settled)):.2f}",
            *(f"{np.sum(x)} of {len(x)}" if x else "" for x in hits),
        )
        jax.clear_caches()


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 12, sys.argv[2:] or list(FITS))

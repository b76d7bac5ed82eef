"""Whether a converged fit reaches the likelihood of the truth and of Poisson, and its intervals cover.

python -m benchmarks.calibration [REPLICATES [FIT ...]]

The replicates of a fit in a window are one compiled program, in float32. No two share a seed.
"""

import sys
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jdpp
from benchmarks.timing import print_header, print_row
from jdpp import continuous, learning
from jdpp.continuous import Box, Pattern, Polygon, Window

UNITS = {"square": 1e-5, "holed": 1e4}
FAMILIES: dict[str, Any] = {
    "gaussian": continuous.Gaussian,
    "matern": lambda *both: continuous.Matern(*both, 2.5),
    "cauchy": lambda *both: continuous.Cauchy(*both, 2.5),
    "power_exponential": lambda *both: continuous.PowerExponential(*both, 2.5),
    "bessel": lambda *both: continuous.Bessel(*both, 2.5),
}
FITS = (*FAMILIES, "beta_ginibre", "spline", "trend", "fit_continuous")
# These get a fifth of the replicates.
SLOW_FITS = ("beta_ginibre", "spline", "trend", "fit_low_rank", "fit_coupling")
SUBSET_FITS = ("fit", "fit_low_rank", "fit_picard", "fit_marginal", "fit_coupling")


class Outcome(NamedTuple):
    data: str
    converged: bool
    # Log-likelihood below the better of the truth and Poisson.
    shortfall: float
    covered: dict[str, bool]


def make_window(name: str, unit: float) -> Window:
    if name == "square":
        return Box([0, 0], [unit, unit])
    square = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) * unit / 2
    return Polygon(square * [1.4, 0.8], [0.3 * square])


def points_for(fit: str) -> int:
    """The β-Ginibre likelihood costs far more."""
    return 15 if fit == "beta_ginibre" else 40


def true_model(fit: str, window: Window, unit: float) -> Any:
    """At 70% of the existence bound."""
    intensity = points_for(fit) / float(window.volume) * (1.5 if fit == "trend" else 1)
    if fit == "beta_ginibre":
        return continuous.BetaGinibre(intensity, 0.7)
    family = FAMILIES.get(fit, continuous.Gaussian)
    model = family(intensity, (0.7 * float(family(1e-3, 1.0).max_intensity) / intensity) ** 0.5)
    return continuous.Inhomogeneous(model, window, [1 / unit, 0]) if fit == "trend" else model


def unrepelled(seed: int, window: Window, unit: float, clustered: bool) -> np.ndarray:
    rng, pool = np.random.default_rng(seed), np.asarray(window.uniform(jax.random.key(seed), (4000,)), float)
    weights = np.exp(-np.sum((pool[:, None] - pool[:8]) ** 2, axis=2) / (0.1 * unit) ** 2).sum(axis=1) ** clustered
    return rng.choice(pool, rng.poisson(40), replace=False, p=weights / weights.sum())


def estimate(fit: str, points: Pattern, window: Window, unit: float) -> tuple[Any, dict[str, Any]]:
    key = jax.random.key(0)
    if fit == "fit_continuous":
        return learning.fit_continuous(key, points, window, bandwidth=0.07 * unit, penalty=0.1, shrinkage=0.5), {}
    if fit == "spline":
        return learning.fit_stationary(key, points, window), {}
    found = (
        learning.fit_inhomogeneous(key, points, window)
        if fit == "trend"
        else learning.fit_stationary(key, points, window, family=fit)
    )
    return found, learning.standard_errors(found, points, window)


def outcomes(fit: str, shape: str, counts: dict[str, int], eagerly: bool = False) -> Iterator[Outcome]:
    unit, first = UNITS[shape], zlib.crc32(f"{fit} {shape}".encode()) // 4
    window, kinds = make_window(shape, unit), [data for data, count in counts.items() for _ in range(count)]
    truth, volume = true_model(fit, window, unit), float(window.volume)
    regular = iter(continuous.sample(jax.random.key(first), truth, window, shape=counts.get("regular", 1)).to_list())
    patterns = Pattern.from_lists(
        [
            next(regular) if data == "regular" else unrepelled(seed, window, unit, data == "clustered")
            for seed, data in enumerate(kinds, first)
        ]
    )
    if eagerly:
        results = [estimate(fit, points, window, unit) for points in patterns]
    else:
        stacked = jax.device_get(jax.lax.map(lambda points: estimate(fit, points, window, unit), patterns))
        results = [jax.tree.map(lambda leaf, index=index: leaf[index], stacked) for index in range(len(kinds))]
    of_truth = truth.log_prob(patterns, window)
    for index, (data, ((model, _, converged), errors)) in enumerate(zip(kinds, results, strict=True)):
        if not converged:
            yield Outcome(data, False, np.nan, {})
            continue
        size, covered = int(patterns.size[index]), {}
        rival = max(size * (np.log(size / volume) - 1), float(of_truth[index]) if data == "regular" else -np.inf)
        options = {} if fit in ("beta_ginibre", "fit_continuous") else {"atol": 0.02}
        shortfall = rival - float(model.log_prob(patterns[index], window, **options))
        if errors and data != "clustered":
            if fit == "trend":
                covered["level"] = (
                    abs(model.coefficients[0] - (data == "regular") / unit) < 1.96 * errors["coefficients"][0]
                )
            else:
                covered["level"] = abs(model.rho - points_for(fit) / volume) < 1.96 * errors["intensity"]
            if data == "regular":
                name = "beta" if fit == "beta_ginibre" else "range"
                found, true = (getattr(getattr(x, "stationary", x), name) for x in (model, truth))
                covered["repulsion"] = abs(found - true) < 1.96 * errors[name]
        yield Outcome(data, True, shortfall, covered)


def subset_outcomes(fit: str, replicates: int) -> Iterator[Outcome]:
    """200 subsets of 5 items on a line, from a process that every fit can express."""

    def build(logs: Any) -> Any:
        return jdpp.LEnsemble(jdpp.Gram(jdpp.kernels.Exponential(*jnp.exp(logs)), jnp.linspace(0, 1, 5)))

    truth = build(jnp.log(jnp.array([0.5, 1.5])))
    coupling = jdpp.nonsymmetric.attractive_coupling(truth, 0.6).joint

    def replicate(key: Any) -> tuple[Any, Any]:
        own = coupling if fit == "fit_coupling" else truth
        key, data = jax.random.fold_in(key, 1), jdpp.sample(key, own, shape=200)
        found = {
            "fit": lambda: learning.fit(build, jnp.zeros(2), data),
            "fit_low_rank": lambda: learning.fit_low_rank(key, data, 5, validation=None),
            "fit_picard": lambda: learning.fit_picard(data, max_steps=5000),
            "fit_marginal": lambda: learning.fit_marginal(key, data),
            "fit_coupling": lambda: learning.fit_coupling(
                build, jnp.zeros(2), data.mask[:, :5], data.mask[:, 5:], keep=(1, 1)
            ),
        }[fit]()
        return found.converged, jnp.sum(
            jdpp.log_prob(own, data) - jdpp.log_prob(getattr(found.model, "joint", found.model), data)
        )

    keys = jax.random.split(jax.random.key(zlib.crc32(fit.encode()) // 4), replicates)
    for converged, shortfall in zip(*jax.device_get(jax.jit(jax.vmap(replicate))(keys)), strict=True):
        yield Outcome("regular", converged, shortfall, {})


def main(replicates: int, fits: list[str]) -> None:
    print_header(
        "fit", "converged: regular", "Poisson", "clustered", "worst shortfall", "intensity covered", "repulsion covered"
    )
    for fit in fits:
        count = replicates // 5 if fit in SLOW_FITS else replicates
        # Without repulsion a β-Ginibre fit ends on its floor, and so does not converge.
        shares = {"regular": 1} if fit == "beta_ginibre" else {"regular": 0.6, "poisson": 0.2, "clustered": 0.2}
        runs = (
            list(subset_outcomes(fit, count))
            if fit in SUBSET_FITS
            else [
                outcome
                for shape, part in (("square", 0.75), ("holed", 0.25))
                for outcome in outcomes(
                    fit, shape, {data: round(count * part * share) for data, share in shares.items()}
                )
            ]
        )
        settled = [outcome for outcome in runs if outcome.converged]
        flags = [[x.converged for x in runs if x.data == data] for data in ("regular", "poisson", "clustered")]
        flags += [[x.covered[name] for x in settled if name in x.covered] for name in ("level", "repulsion")]
        cells = [f"{np.sum(x)} of {len(x)}" if x else "" for x in flags]
        print_row(fit, *cells[:3], f"{max([0, *(x.shortfall for x in settled)]):.2f}", *cells[3:])
        jax.clear_caches()


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200, sys.argv[2:] or [*FITS, *SUBSET_FITS])

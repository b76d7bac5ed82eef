"""Fits of continuous models: speed against Picard, held-out likelihood, and growth with the number of patterns.

    python -m benchmarks.continuous_learning figure-1 DIR
    python -m benchmarks.continuous_learning held-out DIR
    python -m benchmarks.continuous_learning scaling

DIR holds rho100_1.csv to rho100_10.csv: ten draws of the Gaussian model with intensity 100 and range 0.05, which
Fanuel and Bardenet publish at github.com/mrfanuel/LearningContinuousDPPs.jl (MIT licence).
"""

import argparse
import functools
from pathlib import Path

import jax
import numpy as np

from benchmarks.timing import duration, median_seconds, once, print_device, print_header, print_row
from jdpp import continuous, kernels, read_points
from jdpp.learning import fit_continuous, fit_stationary


def square() -> continuous.Box:
    return continuous.Box([0, 0], [1, 1])


def figure_1(patterns: list[np.ndarray]) -> None:
    """At most 100 steps. The default goes first, so it pays for all the compilation that the two methods share."""
    print_header("method", "objective", "steps", "time, compile included", "never rises")
    for method in ("lbfgs", "picard"):
        options = {"bandwidth": 0.1, "penalty": 0.1, "quadrature": "uniform", "method": method, "max_steps": 100}
        elapsed, fit = once(functools.partial(fit_continuous, jax.random.key(0), patterns[0], square(), **options))
        history = np.asarray(fit.history)
        print_row(method, f"{history[-1]:.3f}", len(history) - 1, duration(elapsed), np.all(np.diff(history) <= 0))


def held_out(patterns: list[np.ndarray]) -> None:
    """Train on patterns 1 to 8, and score on 9 and 10."""
    train, test, truth = patterns[:8], patterns[8:], continuous.Gaussian(100, 0.05)
    centres = np.random.default_rng(0).uniform(0.2, 0.8, (200, 2))
    distances = np.linspace(0, 0.15, 31)
    neighbours = centres[:, None] + distances[None, :, None] * np.array([0.6, 0.8])

    def report(name: str, model: continuous.Model, seconds: str) -> None:
        intensity = model.intensity(centres)
        error = np.abs(jax.vmap(model.pair_correlation)(centres, neighbours) - truth.pair_correlation(distances)[None])
        score = continuous.log_prob(model, test, square()).mean()
        print_row(
            name, f"{score:.1f}", f"{intensity.mean():.1f} ± {intensity.std():.1f}", f"{error.max():.3f}", seconds
        )

    print_header("model", "log-likelihood", "interior intensity", "pair correlation error", "time, compile included")
    for name, function, options in [
        ("`fit_stationary`", fit_stationary, {}),
        ("its Gaussian family", fit_stationary, {"family": "gaussian"}),
        ("`fit_continuous`", fit_continuous, {}),
        ("with the Laplace kernel", fit_continuous, {"kernel": kernels.Exponential()}),
        ("the paper's estimator", fit_continuous, {"shrinkage": None}),
        ("at the paper's settings", fit_continuous, {"bandwidth": 0.1, "penalty": 1e-4}),
    ]:
        seconds, fit = once(functools.partial(function, jax.random.key(0), train, square(), **options))
        if isinstance(fit.model, continuous.FiniteRank):
            name += f" (σ = {fit.model.bandwidth:.2g}, λ = {fit.model.penalty:.2g})"
        report(name, fit.model, duration(seconds))
    report("the true model", truth, "")
    rate = np.mean([len(points) for points in train])
    print_row(
        "Poisson", f"{np.mean([len(points) for points in test]) * np.log(rate) - rate:.1f}", f"{rate:.1f}", "1", ""
    )


def scaling() -> None:
    """Warm time of 10 steps at a fixed rank, set-up included."""
    model = continuous.Gaussian(30, 0.09)
    draws = continuous.sample(jax.random.key(0), model, square(), shape=512)
    print_header("patterns of 30 points", "time", "per pattern")
    for count in (32, 128, 512):
        options = {"bandwidth": 0.1, "penalty": 0.01, "rank": 64, "max_steps": 10, "tolerance": 0}
        run = functools.partial(fit_continuous, jax.random.key(0), draws[:count], square(), **options)
        once(run)
        seconds = median_seconds(run, repeats=3, budget=1)
        print_row(count, duration(seconds), duration(seconds / count))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["figure-1", "held-out", "scaling"])
    parser.add_argument("data", type=Path, nargs="?")
    arguments = parser.parse_args()
    if arguments.part != "scaling" and arguments.data is None:
        parser.error("this part needs the directory of the ten patterns")
    jax.config.update("jax_enable_x64", True)
    print_device()
    if arguments.part == "scaling":
        return scaling()
    patterns = [read_points(arguments.data / f"rho100_{number}.csv") for number in range(1, 11)]
    (figure_1 if arguments.part == "figure-1" else held_out)(patterns)


if __name__ == "__main__":
    main()

"""Parametric fits of point patterns: their time beside spatstat's dppm, summaries on a coast, and a real trend.

python -m benchmarks.point_patterns first-fit
python -m benchmarks.point_patterns sizes
python -m benchmarks.point_patterns large-fit
python -m benchmarks.point_patterns coast
python -m benchmarks.point_patterns bronzefilter FILE

FILE has the columns x and y of `bronzefilter` in the R package spatstat.data
(Bernhardt, Meyer-Olbersleben and Kieback 1997).
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import jdpp
from benchmarks.timing import duration, once, print_device, print_header, print_ratio, print_row, warm_and_compile
from jdpp import continuous, learning

FIT = """
import sys, time, jax, numpy as np
from jdpp import continuous, learning
points, key = np.loadtxt(sys.argv[1]), jax.random.key(0)
for _ in range(int(sys.argv[2])):
    start = time.perf_counter()
    model = learning.fit_stationary(key, points, window := continuous.Box([0, 0], [1, 1]), family="gaussian").model
    learning.standard_errors(model, points, window)
    print(float(model.range), time.perf_counter() - start)
"""
DPPM = """
suppressMessages(library(spatstat.model))
points <- read.table(commandArgs(TRUE)[1])
X <- ppp(points[[1]], points[[2]])
for (i in 1:as.integer(commandArgs(TRUE)[2])) {
  time <- system.time(fit <- dppm(X ~ 1, dppGauss))[["elapsed"]]
  cat(fit$fitted$fixedpar$alpha, time, "")
}
"""


SCORE = """
import resource, sys, time, jax, numpy as np
from jdpp import continuous
points = np.loadtxt(sys.argv[1])
for _ in range(2):
    start = time.perf_counter()
    model = continuous.Gaussian(len(points), (0.7 / np.pi / len(points)) ** 0.5)
    continuous.log_prob(model, points, continuous.Box([0, 0], [1, 1])).block_until_ready()
    print(time.perf_counter() - start)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
"""
FITTERS = {"jdpp": [sys.executable, "-c", FIT], "dppm": ["Rscript", "-e", DPPM]}


def in_a_new_process(command: list[str], points: np.ndarray, repeats: int = 2) -> list[float]:
    """The numbers that it prints. Its imports are not counted."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder) / "points.txt", points)
        output = subprocess.run([*command, str(path), str(repeats)], capture_output=True, text=True, check=True).stdout
    return list(map(float, output.split()))


def first_fit() -> None:
    draw = continuous.sample(jax.random.key(0), continuous.Gaussian(100, 0.05), continuous.Box([0, 0], [1, 1]))
    print_header(f"{len(draw)} points", "first fit", "second fit", "range")
    firsts = []
    for name, command in FITTERS.items():
        if shutil.which(command[0]):
            scale, first, _, second = in_a_new_process(command, np.asarray(draw))
            print_row(name, duration(first), duration(second), f"{scale:.4f}")
            firsts.append(first)
    if len(firsts) == 2:
        print_ratio("a first fit of a pattern", "spatstat", *firsts)


def jittered_grid(count: int) -> np.ndarray:
    side = round(count**0.5)
    return (np.indices((side, side)).reshape(2, -1).T + np.random.default_rng(0).uniform(0.1, 0.9, (side**2, 2))) / side


def sizes() -> None:
    """The likelihood as the pattern grows, and its gradient for a small one."""
    print_header("points", "first call", "second call", "for each point", "peak memory")
    for points in map(jittered_grid, (1000, 10_000, 100_000)):
        first, second, memory = in_a_new_process([sys.executable, "-c", SCORE], points)
        print_row(f"{len(points):,}", *map(duration, (first, second, second / len(points))), f"{memory:.2f} GiB")
    points, window = jittered_grid(50), continuous.Box([0, 0], [1, 1])
    slope = jax.jit(jax.value_and_grad(lambda v: continuous.log_prob(continuous.Gaussian(*v), points, window)))
    seconds, compiling = warm_and_compile(lambda: slope(np.array([49, 0.065], np.float32)), 20)
    print(f"For 49 points a jitted value and gradient take {duration(seconds)}, and compile in {duration(compiling)}.")


def large_fit() -> None:
    """An exact draw of 10,000 points is out of reach, so it is pieced together from four, which repel only within."""
    truth = continuous.Gaussian(10_000, 0.005)
    parts = continuous.sample(jax.random.key(0), truth, continuous.Box([0, 0], [0.5, 0.5]), shape=4).to_list()
    points = np.concatenate(
        [part + corner for part, corner in zip(parts, np.indices((2, 2)).reshape(2, -1).T / 2, strict=True)]
    )
    print_header(f"{len(points):,} points", "first fit", "error of the range")
    for name, command in FITTERS.items():
        if shutil.which(command[0]):
            scale, seconds = in_a_new_process(command, points, 1)
            print_row(name, duration(seconds), f"{scale / 0.005 - 1:+.1%}")


def coast() -> None:
    """An envelope test and K, in a polygon of 150 edges."""
    key, angles = jax.random.key(0), np.linspace(0, 2 * np.pi, 150, endpoint=False)
    radii = 1 + 0.2 * np.sin(5 * angles) + 0.05 * np.random.default_rng(0).normal(size=150)
    window = continuous.Polygon(radii[:, None] * np.stack([np.cos(angles), np.sin(angles)], 1))
    points, area = np.asarray(window.uniform(key, (1000,))), float(window.volume)
    model = continuous.Gaussian(60 / area, 0.1)
    seconds = once(lambda: continuous.envelope_test(key, model, points[:60], window))[0]
    print(f"In a polygon of 150 edges, a first envelope test of 60 points takes {duration(seconds)}.")
    distances, steps = np.linspace(0.05, 0.5, 10), (points[:, None] - points)[np.triu_indices(1000, 1)]
    seconds, compiling = warm_and_compile(lambda: continuous.k_function(points, window, distances))
    steps = steps[np.hypot(*steps.T) <= distances[-1]]
    weights = 2 * area**2 / (1000 * 999) / np.asarray(window.overlap(steps), float)
    exact = [weights[np.hypot(*steps.T) <= r].sum() for r in distances]
    error = np.max(np.abs(np.asarray(continuous.k_function(points, window, distances)) / exact - 1))
    print(f"K of 1,000 takes {duration(seconds)} after {duration(compiling)} of compiling, and is {error:.2%} off.")


def bronzefilter(path: str) -> None:
    """The log-likelihood of a trend in both coordinates."""
    points, window = jdpp.read_points(path), continuous.Box([0, 0], [18, 7])
    seconds, (model, _, converged) = once(lambda: learning.fit_inhomogeneous(jax.random.key(0), points, window))
    outcome = f"{'converges' if converged else 'stops'} at a log-likelihood of {continuous.log_prob(model, points):.1f}"
    print(f"On the {len(points)} grain profiles, a fit with a trend {outcome} in {duration(seconds)}.")


if __name__ == "__main__":
    print_device()
    task, *arguments = sys.argv[1:] or ["first-fit"]
    globals()[task.replace("-", "_")](*arguments)

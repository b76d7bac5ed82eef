"""Parametric fits of point patterns: their time beside spatstat's dppm, a real trend, and the coverage of their errors.

python -m benchmarks.point_patterns first-fit
python -m benchmarks.point_patterns coverage [REPEATS]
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
from benchmarks.timing import duration, once, print_device, print_header, print_row
from jdpp import continuous, learning

FIT = """
import sys, time, jax, numpy as np
from jdpp import continuous, learning
points, key = np.loadtxt(sys.argv[1]), jax.random.key(0)
for _ in range(2):
    start = time.perf_counter()
    model = learning.fit_stationary(key, points, continuous.Box([0, 0], [1, 1]), family="gaussian").model
    print(float(model.range), time.perf_counter() - start)
"""
DPPM = """
suppressMessages(library(spatstat.model))
points <- read.table(commandArgs(TRUE)[1])
X <- ppp(points[[1]], points[[2]])
for (i in 1:2) {
  time <- system.time(fit <- dppm(X ~ 1, dppGauss))[["elapsed"]]
  cat(fit$fitted$fixedpar$alpha, time, "")
}
"""


def first_fit() -> None:
    """Each side starts in a new process, and its imports are not counted."""
    draw = continuous.sample(jax.random.key(0), continuous.Gaussian(100, 0.05), continuous.Box([0, 0], [1, 1]))
    print_header(f"{len(draw)} points", "first fit", "second fit", "range")
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(path := Path(folder) / "points.txt", np.asarray(draw))
        for name, command in [("jdpp", [sys.executable, "-c", FIT]), ("dppm", ["Rscript", "-e", DPPM])]:
            if shutil.which(command[0]):
                output = subprocess.run([*command, str(path)], capture_output=True, text=True, check=True).stdout
                scale, first, _, second = map(float, output.split())
                print_row(name, duration(first), duration(second), f"{scale:.4f}")


def coverage(repeats: str = "100") -> None:
    """Of estimate ± 1.96 errors, for single patterns of the Gaussian model."""
    key, window, scores = jax.random.key(0), continuous.Box([0, 0], [1, 1]), []
    for points in continuous.sample(key, continuous.Gaussian(100, 0.045), window, shape=int(repeats)).to_list():
        model = learning.fit_stationary(key, points, window, family="gaussian").model
        errors = learning.standard_errors(model, points, window)
        scores.append([(model.rho - 100) / errors["intensity"], (model.range - 0.045) / errors["range"]])
    print_header("parameter", "covered", "mean z", "spread of z")
    for name, z in zip(["intensity", "range"], np.array(scores).T, strict=True):
        print_row(name, f"{np.mean(abs(z) < 1.96):.0%}", f"{z.mean():.2f}", f"{z.std():.2f}")


def bronzefilter(path: str) -> None:
    """The log-likelihood of a trend in both coordinates."""
    points, window = jdpp.read_points(path), continuous.Box([0, 0], [18, 7])
    seconds, (model, history, converged) = once(lambda: learning.fit_inhomogeneous(jax.random.key(0), points, window))
    print(f"{model.stationary}, slopes {model.coefficients}; {len(history) - 1} steps in {duration(seconds)}")
    print(f"converged: {converged}; log-likelihood {continuous.log_prob(model, points):.1f}")


if __name__ == "__main__":
    print_device()
    task, *arguments = sys.argv[1:] or ["first-fit"]
    {"first-fit": first_fit, "coverage": coverage, "bronzefilter": bronzefilter}[task](*arguments)  # type: ignore[operator]

"""Time per draw of stationary models, beside spatstat where R has it (Debian: r-cran-spatstat.model).

python -m benchmarks.continuous_sampling
"""

import shutil
import subprocess

import jax

from benchmarks.timing import duration, once, print_device, print_header, print_ratio, print_row, warm_and_compile
from jdpp import continuous

CASES = [
    ("Gaussian, intensity 100, range 0.05", (100, 0.05), 2, 100),
    ("Gaussian, intensity 8.5, range 0.1", (8.5, 0.1), 2, 1000),
    ("Gaussian, intensity 100, range 0.1, 3-D", (100, 0.1), 3, 40),
    ("Gaussian, intensity 300, range 0.03", (300, 0.03), 2, 10),
]

SPATSTAT = """
suppressMessages(library(spatstat.model))
model <- dppGauss(lambda = {0}, alpha = {1}, d = {2})
window <- if ({2} == 2) owin() else box3()
invisible(simulate(dppGauss(lambda = 20, alpha = 0.1, d = 2)))
cat(system.time(for (i in 1:{3}) simulate(model, W = window))[["elapsed"]] / {3})
"""


def spatstat_seconds(intensity: float, scale: float, dim: int) -> float | None:
    """spatstat's time per draw with its defaults, which are periodic; None if it is missing, fails or takes 20 s."""
    if not shutil.which("Rscript"):
        return None
    script = SPATSTAT.format(intensity, scale, dim, 5 if dim == 2 and intensity <= 100 else 1)
    try:
        result = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, timeout=20)
    except subprocess.TimeoutExpired:
        return None
    return float(result.stdout.split()[-1]) if result.returncode == 0 else None


def time_case(name: str, parameters: tuple[float, float], dim: int, draws: int) -> None:
    """One row of the table."""
    model, window = continuous.Gaussian(*parameters, dim=dim), continuous.Box([0] * dim, [1] * dim)
    key = jax.random.key(0)
    preparing, sampler = once(lambda: continuous.prepare(model, window))
    batch, compiling = warm_and_compile(lambda: continuous.sample(key, sampler, shape=draws), repeats=2, budget=1)
    peer = spatstat_seconds(*parameters, dim)
    against = [duration(peer), f"{peer * draws / batch:.0f}"] if peer else ["no result", ""]
    print_row(name, duration(batch / draws), duration(preparing + compiling), *against)
    if peer and name == CASES[0][0]:
        print_ratio("a pattern of 100 points", "spatstat", batch / draws, peer)


def polyharmonic(size: int = 30, draws: int = 40) -> None:
    field = continuous.Polygon([[0.0, 0], [90, 10], [100, 70], [60, 55], [45, 95], [5, 80]])
    building, model = once(lambda: continuous.polyharmonic(field, size=size))
    batch, compiling = warm_and_compile(lambda: continuous.sample(jax.random.key(0), model, shape=draws), 2, 6)
    print_row(
        f"polyharmonic, {size} points in a polygon", duration(batch / draws), duration(building + compiling), "", ""
    )


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_device()
    print_header("model", "jdpp per draw", "set-up and compile", "spatstat per draw", "times faster")
    for case in CASES:
        time_case(*case)
    polyharmonic()


if __name__ == "__main__":
    main()

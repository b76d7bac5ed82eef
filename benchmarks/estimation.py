"""The time, memory and variance of designs.

python -m benchmarks.estimation
python -m benchmarks.estimation FILE...   the intervals of a survey of each file's marks, at the points x and y

For a FILE, in R: library(spatstat); write.csv(as.data.frame(longleaf), "longleaf.csv")
"""

import sys
from pathlib import Path

import jax
import numpy as np

import jdpp
from benchmarks.timing import compiled_bytes, duration, print_device, print_header, print_row, warm_and_compile
from jdpp import estimation


def time_design(n: int, size: int, draws: int) -> None:
    """One row of the table, for uniform points in the unit square and equal probabilities."""
    key, points = jax.random.key(0), np.random.default_rng(0).uniform(size=(n, 2))
    values, chances = np.sin(3 * points[:, 0]) * np.exp(points[:, 1]), np.full(n, size / n)
    building = warm_and_compile(lambda: jdpp.prepare(estimation.design(chances, points)), repeats=1)[0]
    dpp = estimation.design(chances, points)
    sampler = jdpp.prepare(dpp)
    drawing = warm_and_compile(lambda: jdpp.sample(key, sampler, shape=draws))[0] / draws
    memory = compiled_bytes(lambda p, x: jdpp.sample(key, estimation.design(p, x, max_size=size)), chances, points)
    gain = n**2 * values.var() / size / estimation.variance(dpp, values)
    print_row(f"{size:,} of {n:,}", duration(building), duration(drawing), f"{memory / n:.0f}", f"{gain:,.0f}")


def coverage(n: int = 2000) -> None:
    """Of the intervals, for values that do not depend on the probabilities."""
    rng = np.random.default_rng(0)
    points = rng.uniform(size=(n, 2))
    values = np.c_[np.sin(3 * points[:, 0]) + points[:, 1], 5 + rng.normal(size=n)]
    designs = {str(p): np.full(n, p) for p in (0.01, 0.5, 0.9, 0.99)}
    designs |= {"0.01 to 0.99 at random": rng.uniform(0.01, 0.99, n), "the same along x": 0.01 + 0.98 * points[:, 0]}
    shares = []
    for chances in designs.values():
        dpp = estimation.design(chances, points, max_size=n)
        draws = jdpp.sample(jax.random.key(0), dpp, shape=5000)
        totals, errors = (f(dpp, draws, values) for f in (estimation.total, estimation.standard_error))
        shares.append(np.mean(np.abs(totals - values.sum(0)) < 1.96 * errors, axis=0))
    print_header("covered, at probabilities", *designs)
    for name, row in zip(("smooth values", "noise"), np.transpose(shares), strict=True):
        print_row(name, *(f"{share:.1%}" for share in row))


def survey(path: str, size: int) -> None:
    points, values = jdpp.read_points(path, marks=True)
    n, dpp = len(values), estimation.design(np.full(len(values), size / len(values)), points)
    draws = jdpp.sample(jax.random.key(0), dpp, shape=5000)
    totals, errors = (f(dpp, draws, draws.take(values)) for f in (estimation.total, estimation.standard_error))
    simple = n * values.std(ddof=1) * np.sqrt(1 / size - 1 / n)
    covered = np.mean(np.abs(totals - values.sum()) < 1.96 * errors)
    print_row(Path(path).stem, f"{size} of {n}", f"{covered:.1%}", f"{np.mean(errors) / simple:.2f}")


def main() -> None:
    if sys.argv[1:]:
        print_header("population", "items", "covered", "width over simple random sampling's")
        for path in sys.argv[1:]:
            survey(path, 60)
        return
    jax.config.update("jax_enable_x64", True)
    print_device()
    print_header("items", "design and prepare", "a draw", "bytes an item", "independent variance / design's")
    time_design(10_000, 100, 1000)
    time_design(1_000_000, 10_000, 10)
    coverage()


if __name__ == "__main__":
    main()

"""Flat limits: set-up on a million points, the process at a given ε, and volume sampling.

Run as `python -m benchmarks.flat [--points N] [--only setup|epsilon]`.
"""

import argparse
import resource
import sys
from collections.abc import Callable
from functools import partial

import jax

import jdpp
from benchmarks import timing

SIZE = 50
# The polynomials of degree 9 in the plane, which the limit at this size draws on.
RANK = 55


def peak_gibibytes() -> float:
    """The device's peak memory if it reports one, or else that of this process."""
    if statistics := jax.devices()[0].memory_stats():
        return statistics["peak_bytes_in_use"] / 2**30
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def setup(n: int) -> None:
    key, kernel = jax.random.key(0), jdpp.kernels.Gaussian()
    clouds = {"uniform": jax.random.uniform(key, (n, 2)), "Gaussian": jax.random.normal(key, (n, 2))}
    rows = []
    for name, points in clouds.items():

        def prepare(points: jax.Array = points) -> jdpp.Sampler:
            return jdpp.prepare(jdpp.flat_limit_expand(kernel, points, size=SIZE))

        rows.append((f"flat limit, {name} points", *timing.warm_and_compile(prepare, 3, 6), peak_gibibytes()))
    features = jax.random.normal(key, (n, RANK))
    peer = jdpp.FixedSize(jdpp.LEnsemble(jdpp.LowRank(features)), SIZE)
    baseline, compilation = timing.warm_and_compile(lambda: jdpp.prepare(peer), 3, 6)
    timing.print_header(f"size {SIZE} on {n:,} points", "set-up", "ratio", "compilation", "peak memory")
    for name, warm, first, peak in rows:
        timing.print_row(
            name, timing.duration(warm), f"{warm / baseline:.2f}", timing.duration(first), f"{peak:.2f} GiB"
        )
    timing.print_row(f"L-ensemble of rank {RANK}", timing.duration(baseline), 1, timing.duration(compilation), "")
    print()


def at_epsilon() -> None:
    """Set-up and one draw in float32, beside those of a factor with 55 columns."""
    key = jax.random.key(0)

    def row(task: str, draw: Callable[..., jdpp.Subset], peer: Callable[[], object]) -> None:
        (warm, first), (baseline, _) = timing.warm_and_compile(draw, 3, 3), timing.warm_and_compile(peer, 3, 3)
        draw().check()
        timing.print_row(task, timing.duration(warm), f"{warm / baseline:.1f}", timing.duration(first))

    def plain(features: jax.Array, size: int) -> jdpp.Subset:
        return jdpp.sample(key, jdpp.FixedSize(jdpp.LEnsemble(jdpp.LowRank(features)), size))

    def near(points: jax.Array, epsilon: jax.Array | float) -> jdpp.Subset:
        return jdpp.sample(key, jdpp.flat_limit_expand(jdpp.kernels.Gaussian(), points, size=SIZE, epsilon=epsilon))

    timing.print_header("set-up and a draw", "time", f"over a factor of rank {RANK}", "compilation")
    for n in (10_000, 100_000):
        points, peer = jax.random.uniform(key, (n, 2)), partial(plain, jax.random.normal(key, (n, RANK)), SIZE)
        row(f"{SIZE} of {n:,} at ε = 0.1", partial(near, points, 0.1), peer)
        row("the same, traced", partial(jax.jit(near), points, 0.1), peer)
    X = jax.random.normal(key, (200_000, RANK))
    row(
        "volume sampling, 20 of 200,000 × 6",
        lambda: jdpp.sample(key, jdpp.volume_sampling(X[:, :6], 20)),
        partial(plain, X, 20),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=1_000_000)
    parser.add_argument("--only", choices=["setup", "epsilon"])
    arguments = parser.parse_args()
    timing.print_device()
    if arguments.only != "epsilon":
        with jax.enable_x64(True):
            setup(arguments.points)
    if arguments.only != "setup":
        at_epsilon()


if __name__ == "__main__":
    main()

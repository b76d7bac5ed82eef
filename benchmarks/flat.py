"""Flat limits: set-up on a million points, and the ε at which computing the L-ensemble itself fails.

Run as `python -m benchmarks.flat [--points N] [--only setup|epsilon]`.
"""

import argparse
import resource
import sys

import jax
import jax.numpy as jnp
import numpy as np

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


def direct(points: jax.Array, epsilon: float, size: int) -> jax.Array | None:
    """Inclusion probabilities from the kernel matrix itself, or None where it is refused."""
    L = jdpp.Gram(jdpp.kernels.Gaussian(1 / epsilon), points)
    try:
        return jdpp.inclusion_probabilities(jdpp.FixedSize(jdpp.LEnsemble(L), size))
    except jdpp.InvalidKernelError:
        return None


def breakdown() -> None:
    points, epsilons = jax.random.uniform(jax.random.key(0), (200, 2)), 10 * 10 ** (-np.arange(61) / 10)
    timing.print_header("size", "refused from ε", "closest at ε", "distance there")
    for size in (5, 20, 50):
        limit = jdpp.inclusion_probabilities(jdpp.flat_limit_expand(jdpp.kernels.Gaussian(), points, size=size))
        distances = []
        for epsilon in epsilons:
            if (found := direct(points, float(epsilon), size)) is None:
                break
            distances.append(float(jnp.sum(jnp.abs(found - limit))) / size)
        closest = np.argmin(distances)
        timing.print_row(size, f"{epsilon:.2g}", f"{epsilons[closest]:.2g}", f"{distances[closest]:.1e}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=1_000_000)
    parser.add_argument("--only", choices=["setup", "epsilon"])
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    timing.print_device()
    if arguments.only != "epsilon":
        setup(arguments.points)
    if arguments.only != "setup":
        breakdown()


if __name__ == "__main__":
    main()

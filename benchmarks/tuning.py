"""What each special path gains: a job with its threshold as it is, and with the path switched off."""

from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jdpp
from benchmarks.timing import duration, print_device, print_header, print_row, warm_and_compile
from jdpp._base import tuning

KEY, NEVER = jax.random.key(0), 2**30
Job = Callable[[], Any]


def normal(*shape: int) -> jax.Array:
    return jnp.asarray(np.random.default_rng(0).normal(size=shape))


def gaussian(n: int) -> jdpp.Gram:
    return jdpp.Gram(jdpp.kernels.Gaussian(0.2), normal(n, 2))


def job(verb: Callable[[Any], Any], build: Callable[[], Any]) -> Callable[[], Job]:
    return lambda: jax.tree_util.Partial(verb, build())


def draw(source: Any) -> jdpp.Subset:
    return jdpp.sample(KEY, source)


def approximate(gram: jdpp.Gram) -> Any:
    return jdpp.low_rank_approximation(gram, max_rank=100)


def dense(n: int = 2000) -> jdpp.Process:
    return jdpp.LEnsemble(jdpp.as_dense(gaussian(n)) / 50)


def low_rank(n: int, rank: int, size: int) -> jdpp.Process:
    return jdpp.FixedSize(jdpp.LEnsemble(jdpp.LowRank(normal(n, rank))), size)


def draws_from_a_stack() -> Job:
    draws = jax.vmap(lambda factor: draw(jdpp.FixedSize(jdpp.LEnsemble(jdpp.LowRank(factor)), 5)))
    return jax.tree_util.Partial(jax.jit(draws), normal(2000, 50, 10))


# threshold: (the value that switches its path off, the job in words, the job)
ROWS = {
    "SCREENED_ITEMS": (NEVER, "first draw, dense, n = 2,000", job(draw, dense)),
    "TILED_ITEMS": (NEVER, "sequential draw, n = 2,000", job(draw, lambda: jdpp.prepare(dense(), method="sequential"))),
    "PIVOT_ROWS_AT_ONCE": (1, "rank 100 of 100,000 points", job(approximate, lambda: gaussian(100_000))),
    "ARGMAX_BLOCK": (NEVER, "the same", job(approximate, lambda: gaussian(100_000))),
    "SINGLE_ITEM_TABLES": (NEVER, "set-up, 300,000 × 64", job(jdpp.prepare, lambda: low_rank(300_000, 64, 20))),
    "NATIVE_MATRIX": (
        0,
        "4,000 draws of 20, 2,000 × 50",
        job(lambda sampler: jdpp.sample(KEY, sampler, shape=4000), lambda: jdpp.prepare(low_rank(2000, 50, 20))),
    ),
    "STACKED_FROM": (NEVER, "a draw from each of 2,000 kernels, 50 × 10", draws_from_a_stack),
    "THINNED_FIXED_SIZE_FROM": (
        NEVER,
        "first draw of 10, dense, n = 600",
        job(draw, lambda: jdpp.FixedSize(dense(600), 10)),
    ),
    "STEPS_IN_BUCKET": (1, "size distribution, dense, n = 520", job(jdpp.size_distribution, lambda: dense(520))),
    "PANELLED_WIDTH": (NEVER, "first draw of 20, 5,000 × 768", job(draw, lambda: low_rank(5000, 768, 20))),
    "COSTLY_SVD_WIDTH": (NEVER, "set-up, 2,000 × 200", job(jdpp.prepare, lambda: low_rank(2000, 200, 20))),
    "TALL_ITEMS": (
        NEVER,
        "set-up of a flat limit, 300,000 points",
        job(jdpp.prepare, lambda: jdpp.flat_limit_expand(jdpp.kernels.Gaussian(), normal(300_000, 2), size=30)),
    ),
    "DELAYED_UPDATES_FROM": (
        NEVER,
        "Gibbs, size 100",
        job(lambda dpp: jdpp.gibbs.run(KEY, dpp, num_samples=1, num_chains=8), lambda: low_rank(400, 200, 100)),
    ),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_device()
    print_header("threshold", "job", "with", "without", "gain")
    for name, (off, words, make) in ROWS.items():
        times = []
        for value in (getattr(tuning, name), off):
            jax.clear_caches()
            with mock.patch.object(tuning, name, value):
                times.append(warm_and_compile(make(), repeats=7, budget=1.5)[0])
        print_row(f"`{name}`", words, *map(duration, times), f"{times[1] / times[0]:.2f}")

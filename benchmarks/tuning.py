"""What each special path gains: a job with its threshold as it is, and with the path switched off."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jdpp
from benchmarks.timing import duration, once, print_device, print_header, print_row, side_by_side
from jdpp._base import attempts, tuning
from jdpp._sampling.eigenvectors.dual import Dual

KEY, NEVER = jax.random.key(0), 2**30
SIDE = jax.make_user_context(default_value=False)
Job = Callable[[], Any]


def normal(*shape: int) -> jax.Array:
    return jnp.asarray(np.random.default_rng(0).normal(size=shape))


def gaussian(n: int) -> jdpp.Gram:
    return jdpp.Gram(jdpp.kernels.Gaussian(0.2), normal(n, 2))


def job(verb: Callable[[Any], Any], build: Callable[[], Any]) -> Callable[[], Job]:
    return lambda: jax.tree_util.Partial(verb, build())


def draw(source: Any) -> jdpp.Subset:
    return jdpp.sample(KEY, source)


def dense(n: int = 2000) -> jdpp.Process:
    return jdpp.LEnsemble(jdpp.as_dense(gaussian(n)) / 50)


def low_rank(n: int, rank: int, size: int) -> jdpp.Process:
    return jdpp.FixedSize(jdpp.LEnsemble(jdpp.LowRank(normal(n, rank))), size)


def draws_from_a_stack() -> Job:
    draws = jax.vmap(lambda factor: draw(jdpp.FixedSize(jdpp.LEnsemble(jdpp.LowRank(factor)), 5)))
    return jax.tree_util.Partial(jax.jit(draws), normal(2000, 50, 10))


# threshold: (the value that switches its path off, the job in words, the job)
ROWS = {
    "_sampling.no_eigenvectors.elimination.TILED_ITEMS": (
        NEVER,
        "sequential draw, n = 2,000",
        job(draw, lambda: jdpp.prepare(dense(), method="sequential")),
    ),
    "_matrices.pivoted.ROW_BY_ROW_ENTRIES": (
        NEVER,
        "approximation of rank 300, 20,000 points",
        job(functools.partial(jdpp.low_rank_approximation, max_rank=300), lambda: gaussian(20_000)),
    ),
    "_sampling.eigenvectors.proposals.SINGLE_ITEM_TABLES": (
        NEVER,
        "set-up, 300,000 × 64",
        job(jdpp.prepare, lambda: low_rank(300_000, 64, 20)),
    ),
    "_numerics.stacked.STACKED_FROM": (NEVER, "a draw from each of 2,000 kernels, 50 × 10", draws_from_a_stack),
    "_sampling.no_eigenvectors.candidate_walk.THINNED_FIXED_SIZE_FROM": (
        NEVER,
        "first draw of 10, dense, n = 600",
        job(draw, lambda: jdpp.FixedSize(dense(600), 10)),
    ),
    "_base.buckets.STEPS_IN_BUCKET": (
        1,
        "size distribution, dense, n = 520",
        job(jdpp.size_distribution, lambda: dense(520)),
    ),
    "_numerics.orthonormal.COSTLY_SVD_WIDTH": (
        NEVER,
        "set-up, 2,000 × 200",
        job(jdpp.prepare, lambda: low_rank(2000, 200, 20)),
    ),
    "flat._graded.TALL_ITEMS": (
        NEVER,
        "set-up of a flat limit, 300,000 points",
        job(jdpp.prepare, lambda: jdpp.flat_limit_expand(jdpp.kernels.Gaussian(), normal(300_000, 2), size=30)),
    ),
}

# path: (a patch that switches it off, the job in words, the job, whether its first call is what counts)
OTHERS = {
    "the dual form": (
        mock.patch.object(Dual, "applies_to", lambda _: False),
        "a draw of 50 from a new 1,000 × 768",
        job(draw, lambda: low_rank(1000, 768, 50)),
        False,
    ),
    "no optimisation": (
        mock.patch.object(tuning, "BRIEF_ENTRIES", 0),
        "first call, 10 of 500 × 32",
        job(draw, lambda: low_rank(500, 32, 10)),
        True,
    ),
    "less optimisation": (
        mock.patch.object(attempts, "optimization_level", lambda *_: 2),
        "first call, 100 of 5,000 × 768",
        job(draw, lambda: low_rank(5000, 768, 100)),
        True,
    ),
}


def compare(name: str, switched_off: Any, words: str, make: Callable[[], Job], is_first_call: bool = False) -> None:
    """The two settings take turns, each with its own compiled code."""

    def within(is_off: bool, function: Callable[[], Any]) -> Any:
        with SIDE(is_off), switched_off if is_off else contextlib.nullcontext():
            return function()

    def first_call(side: Job) -> float:
        jax.clear_caches()
        return once(side)[0]

    jax.clear_caches()
    sides = [functools.partial(within, is_off, within(is_off, make)) for is_off in (False, True)]
    if is_first_call:
        times = list(np.median([[first_call(side) for side in sides] for _ in range(2)], axis=0))
    else:
        times = side_by_side(*sides, rounds=9)[0]
    print_row(name, words, *map(duration, times), f"{times[1] / times[0]:.2f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_device()
    print_header("path", "job", "with", "without", "gain")
    for name, (off, *row) in ROWS.items():
        compare(f"`{name.split('.')[-1]}`", mock.patch(f"jdpp.{name}", off), *row)
    for name, other in OTHERS.items():
        compare(name, *other)

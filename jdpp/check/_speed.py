"""The table of `python -m jdpp.check --speed`."""

import functools
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jdpp
from jdpp._base.tuning import ACCELERATOR_ENTRIES
from jdpp.check import _by_hand as by_hand

# A job runs this often, or until it has taken this many seconds.
RUNS, SECONDS = 9, 5.0


class Job(NamedTuple):
    """Two functions that do the same, and their arguments."""

    ours: Callable[..., Any]
    by_hand: Callable[..., Any]
    arguments: tuple[Any, ...]


def _normal(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape, np.float32)


def _of_size(factor: Array, size: int) -> jdpp.FixedSize:
    return jdpp.FixedSize(jdpp.LEnsemble(jdpp.LowRank(factor)), size)


def prepared_draws(count: int, size: int, n: int, rank: int) -> Job:
    def each_by_hand(key: Array, _: jdpp.Sampler, prepared: Any) -> Array:
        at_once = min(max(ACCELERATOR_ENTRIES // (n * size), 1), count)
        return jax.lax.map(lambda key: by_hand.draw(key, prepared), jax.random.split(key, count), batch_size=at_once)

    factor = jnp.asarray(_normal(n, rank))
    arguments = jax.random.key(0), jdpp.prepare(_of_size(factor, size)), by_hand.prepare(factor, size)
    return Job(lambda key, sampler, _: jdpp.sample(key, sampler, shape=count).indices, each_by_hand, arguments)


def new_draw(size: int, n: int, rank: int) -> Job:
    return Job(
        lambda key, factor: jdpp.sample(key, _of_size(factor, size)).indices,
        lambda key, factor: by_hand.draw(key, by_hand.prepare(factor, size)),
        (jax.random.key(0), _normal(n, rank)),
    )


def mapped_draws(count: int, size: int, n: int, rank: int) -> Job:
    ours, theirs, (key, _) = new_draw(size, n, rank)
    return Job(jax.vmap(ours), jax.vmap(theirs), (jax.random.split(key, count), _normal(count, n, rank)))


def gradient(count: int, size: int, n: int, rank: int) -> Job:
    rng = np.random.default_rng(0)
    subsets = np.array([rng.choice(n, size, replace=False) for _ in range(count)], np.int32)
    return Job(
        jax.grad(lambda factor, subsets: jdpp.log_prob(jdpp.LEnsemble(jdpp.LowRank(factor)), subsets).mean()),
        jax.grad(by_hand.mean_log_prob),
        (_normal(n, rank), subsets),
    )


def selection(size: int, n: int, rank: int) -> Job:
    return Job(lambda x: jdpp.select(x, size), lambda x: by_hand.select(x, size), (_normal(n, rank),))


def mapped_fit(count: int, subsets: int, n: int) -> Job:
    points, start = np.random.default_rng(0).uniform(size=(n, 1, 2)), jnp.array([0.0, -2.0])
    squares = jnp.asarray(np.sum((points - points.swapaxes(0, 1)) ** 2, axis=2))

    def kernel(logs: Array) -> Array:
        return jnp.exp(logs[0] - squares / 2 / jnp.exp(2 * logs[1]))

    def ours(masks: Array) -> Array:
        return jdpp.learning.fit(lambda logs: jdpp.LEnsemble(kernel(logs)), start, masks, return_params=True).model

    truth = jdpp.LEnsemble(kernel(jnp.log(jnp.array([2.0, 0.25]))))
    masks = jdpp.sample(jax.random.key(0), truth, shape=(count, subsets)).mask
    return Job(jax.vmap(ours), jax.vmap(functools.partial(by_hand.fit, kernel, start)), (masks,))


JOBS: dict[str, Callable[[], Job]] = {
    "1,000 prepared draws of 10 from 100 × 32": lambda: prepared_draws(1000, 10, 100, 32),
    "1,000 prepared draws of 20 from 2,000 × 200": lambda: prepared_draws(1000, 20, 2000, 200),
    "100 prepared draws of 20 from 100,000 × 64": lambda: prepared_draws(100, 20, 100_000, 64),
    "a draw of 5 from each of 1,000 factors of 1,000 × 16": lambda: mapped_draws(1000, 5, 1000, 16),
    "gradient of `log_prob`, 256 subsets of 20 of 10,000 × 64": lambda: gradient(256, 20, 10_000, 64),
    "`select`, 100 of 2,000 × 768": lambda: selection(100, 2000, 768),
    "64 fits of two parameters to 50 subsets of 20 items": lambda: mapped_fit(64, 50, 20),
}


def _timed(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[float, float]:
    """The seconds that it takes to compile, and the median of those that it takes to run."""
    jax.clear_caches()
    start, runs = time.perf_counter(), list[float]()
    program = jax.jit(function).lower(*arguments).compile()
    compiling = time.perf_counter() - start
    jax.block_until_ready(program(*arguments))
    while len(runs) < RUNS and sum(runs) < SECONDS:
        start = time.perf_counter()
        jax.block_until_ready(program(*arguments))
        runs.append(time.perf_counter() - start)
    return compiling, statistics.median(runs)


def table() -> Iterator[str]:
    """Its lines in Markdown. Both sides multiply matrices at the highest precision."""
    yield "| job | compile | by hand | run | by hand | times faster |"
    yield "| --- " * 6 + "|"
    for name, make in JOBS.items():
        with jax.default_matmul_precision("highest"):
            *functions, arguments = make()
            compiling, running = zip(*(_timed(each, jax.device_put(arguments)) for each in functions), strict=True)
        times = [f"{x:.1f} s" for x in compiling] + [f"{1e3 * x:,.1f} ms" for x in running]
        yield f"| {name} | {' | '.join(times)} | {running[1] / running[0]:,.1f} |"

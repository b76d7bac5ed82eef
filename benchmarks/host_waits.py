"""How often a GPU would wait for the host: the code for accelerators, run on the CPU with its tests counted."""

from collections import Counter
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax import lax

import jdpp
from benchmarks.timing import print_header, print_row

FEATURES = np.random.default_rng(0).normal(size=(2000, 200))


def process(features: Any) -> jdpp.Process:
    return jdpp.FixedSize(jdpp.LEnsemble(jdpp.LowRank(features)), 20)


def draws(_: jax.Array) -> jax.Array:
    with jax.core.eval_context():
        sampler = jdpp.prepare(process(FEATURES))
    return jdpp.sample(jax.random.key(0), sampler, shape=(1000,)).indices


def chain(features: jax.Array) -> jax.Array:
    return jdpp.gibbs.run(
        jax.random.key(0), process(features), num_samples=1, burn_in=500, thinning=500, subset=range(20)
    ).indices


# name: (the job, the most waits in loops that it should take)
JOBS: dict[str, tuple[Callable[[jax.Array], jax.Array], int]] = {
    "1,000 draws of 20": (draws, 12),
    "greedy search for 100": (lambda features: jdpp.greedy_map(process(features).dpp, 100).indices, 3),
    "1,000 Gibbs steps": (chain, 20),
}


def count(job: Callable[[jax.Array], jax.Array]) -> tuple[int, int, jax.Array]:
    """Tests of loops whose length depends on the data, tests of branches, and the job's result."""
    seen: Counter[str] = Counter()
    while_loop, fori_loop, cond, switch = lax.while_loop, lax.fori_loop, lax.cond, lax.switch

    def noted(kind: str, value: Any) -> Any:
        jax.debug.callback(lambda: seen.update([kind]))
        return value

    def counted_fori(lower: Any, upper: Any, step: Any, first: Any) -> Any:
        if isinstance(lower, int) and isinstance(upper, int):
            return fori_loop(lower, upper, step, first)
        return noted("loop", fori_loop(lower, upper, lambda *state: noted("loop", step(*state)), first))

    jax.clear_caches()
    with mock.patch.multiple(
        lax,
        platform_dependent=lambda *arguments, default, **_: default(*arguments),
        while_loop=lambda test, step, first: while_loop(lambda state: noted("loop", test(state)), step, first),
        fori_loop=counted_fori,
        cond=lambda flag, *rest: cond(noted("branch", flag), *rest),
        switch=lambda index, *rest: switch(noted("branch", index), *rest),
    ):
        program = jax.jit(lambda features: job(features)).lower(FEATURES).compile()
    jax.effects_barrier()
    seen.clear()
    result = jax.block_until_ready(program(FEATURES))
    jax.effects_barrier()
    jax.clear_caches()
    return seen["loop"], seen["branch"], result


if __name__ == "__main__":
    print_header("job", "waits in loops", "waits at branches")
    for name, (job, _) in JOBS.items():
        print_row(name, *count(job)[:2])

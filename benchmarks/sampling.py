"""Repeated exact draws beside DPPy. `python -m benchmarks.sampling [row ...]` runs some rows of the table."""

import sys
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from dppy import finite_dpps
from dppy.finite_dpps import FiniteDPP

import jdpp
from benchmarks import peers
from benchmarks.timing import compiled_bytes, duration, print_device, print_header, print_ratio, print_row, side_by_side
from benchmarks.timing import warm_and_compile as clock

# n, rank, size, draws in a batch
CASES = [
    (100, 100, 10, 20_000),
    (2_000, 200, 20, 4_096),
    (1_000_000, 64, 20, 4_096),
    (100_000, 200, 100, 256),
]


def features(n: int, rank: int) -> np.ndarray:
    """Rows of log-normal length, for uneven leverage, and a rotated spectrum that decays by e⁻⁶."""
    rng = np.random.default_rng(0)
    mixing = np.exp(-3 * np.arange(rank) / rank)[:, None] * np.linalg.qr(rng.normal(size=(rank, rank)))[0]
    return (rng.normal(size=(n, rank)) * rng.lognormal(sigma=0.7, size=(n, 1))) @ mixing / n**0.5


def dppy_jobs(factor: np.ndarray, size: int) -> tuple[Callable[[], Any], Callable[[], Any]]:
    """Its set-up, which is all that a first draw does before its projection step, and one draw."""
    columns, rng = np.ascontiguousarray(factor.T), np.random.RandomState(0)

    def set_up() -> FiniteDPP:
        process = peers.dppy("likelihood", L_gram_factor=columns)
        with mock.patch.object(finite_dpps, "proj_dpp_sampler_eig", lambda *_, **__: []):
            process.sample_exact_k_dpp(size, random_state=rng)
        return process

    process = set_up()
    return set_up, lambda: process.sample_exact_k_dpp(size, random_state=rng)


def measure(n: int, rank: int, size: int, draws: int) -> dict[str, Any]:
    host_factor, key = features(n, rank), jax.random.key(0)
    peer_set_up, peer_draw = dppy_jobs(host_factor, size)
    varying = jdpp.LEnsemble(jdpp.LowRank(jnp.asarray(host_factor)))
    dpp = jdpp.FixedSize(varying, size)
    (setup, peer_setup), setup_compile = side_by_side(lambda: jdpp.prepare(dpp), peer_set_up)
    sampler = jdpp.prepare(dpp)

    def per_draw(sampler: jdpp.Sampler) -> float:
        return clock(lambda: jdpp.sample(key, sampler, shape=(draws,)), repeats=3)[0] / draws

    # A turn of either side lasts about as long, so that both meet the same drift in the machine's speed.
    repeats = max(20_000 // n, 1)
    (ours, peer), compiling = side_by_side(
        lambda: jdpp.sample(key, sampler, shape=(draws,)), lambda: len([peer_draw() for _ in range(repeats)])
    )
    ours, peer = ours / draws, peer / repeats
    if n in (100, 1_000_000):
        print_ratio(f"repeated draws of {size} from {n:,}", "DPPy", ours, peer)
    single_precision = jax.tree.map(lambda x: x.astype(jnp.float32), dpp)
    output = 100_000 * (size + 2) * 4
    return {
        "DPPy": duration(peer),
        "jdpp": duration(ours),
        "times faster": f"{peer / ours:,.0f}",
        "varying size": duration(per_draw(jdpp.prepare(jdpp.rescale(varying, size)))),
        "float32": duration(per_draw(jdpp.prepare(single_precision))),
        "one call": duration(clock(lambda: jdpp.sample(key, sampler), repeats=50)[0]),
        "set-up": duration(setup),
        "DPPy set-up": duration(peer_setup),
        "compiling both": duration(setup_compile + compiling),
        "set-up memory / factor": f"{1 + compiled_bytes(jdpp.prepare, dpp) / host_factor.nbytes:.1f}",
        "memory of 100,000 draws / output": (
            f"{compiled_bytes(lambda s: jdpp.sample(key, s, shape=(100_000,)), sampler) / output:.1f}"
        ),
    }


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_device()
    cases = [CASES[int(row) - 1] for row in sys.argv[1:]] or CASES
    results = [measure(*case) for case in cases]
    print_header("n, rank, size", *(f"{n:,}, {rank}, {size}" for n, rank, size, _ in cases))
    for name in results[0]:
        print_row(name, *(result[name] for result in results))


if __name__ == "__main__":
    main()

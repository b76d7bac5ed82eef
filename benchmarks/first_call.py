"""New kernels, new shapes and single draws, from NumPy arrays to a list, beside DPPy.

`python -m benchmarks.first_call [--float64] [scripts] [shapes] [verbs] [draws] [stack]`
"""

import subprocess
import sys
from collections.abc import Callable

import jax
import numpy as np

import jdpp
from benchmarks import peers
from benchmarks.timing import duration, once, print_device, print_header, print_ratio, print_row, side_by_side

RNG = np.random.default_rng(0)
FEATURES = "import numpy as np; F = np.random.default_rng(0).normal(size=(500, 32)); "
JAX = f"import jax; jax.config.update('jax_enable_x64', {'--float64' in sys.argv}); key = jax.random.key(0); "
SCRIPTS = {
    "JAX alone, 64 uniforms": JAX + "jax.random.uniform(key, (64,)).tolist()",
    "10 of 500 × 32": JAX
    + "import jdpp; jdpp.sample(key, jdpp.FixedSize(jdpp.LEnsemble(jdpp.LowRank(F)), 10)).to_list()",
    "dense, varying size": JAX + "import jdpp; jdpp.sample(key, jdpp.LEnsemble(F @ F.T / 1000)).to_list()",
    "DPPy, 10 of 500 × 32": "from dppy.finite_dpps import FiniteDPP as D; "
    "D('likelihood', L_gram_factor=F.T).sample_exact_k_dpp(10)",
}


def ours(features: np.ndarray, size: int, dense: bool = False) -> list[int]:
    dpp = jdpp.FixedSize(jdpp.LEnsemble(features if dense else jdpp.LowRank(features)), size)
    return jdpp.sample(jax.random.key(0), dpp).to_list()


def theirs(features: np.ndarray, size: int, dense: bool = False) -> list[int]:
    peer = peers.dppy("likelihood", L=features) if dense else peers.dppy("likelihood", L_gram_factor=features.T)
    return peer.sample_exact_k_dpp(size)


def compare(job: str, first: Callable[[], list], second: Callable[[], list], rounds: int = 5, burst: int = 3) -> None:
    # A list is ready, and waiting for each of its integers would take longer than drawing them.
    (seconds, peer), compiling = side_by_side(lambda: len(first()), lambda: len(second()), rounds=rounds, burst=burst)
    print_row(job, duration(seconds), duration(peer), f"{peer / seconds:.1f}", duration(compiling))
    if job.startswith(("100,", "dense")):
        print_ratio(f"one draw from a new kernel ({job})", "DPPy", seconds, peer)


def scripts() -> None:
    print_header("whole script", "time", "over JAX alone")
    runs = (
        lambda code=code: subprocess.run([sys.executable, "-c", FEATURES + code], check=True, capture_output=True)
        for code in SCRIPTS.values()
    )
    times = side_by_side(*runs)[0]
    print_ratio("a whole script with one draw", "DPPy", times[1], times[-1])
    for name, seconds in zip(SCRIPTS, times, strict=True):
        print_row(name, duration(seconds), f"{seconds / times[0]:.2f}")


def shapes() -> None:
    kernels = [RNG.normal(size=(n, 32)) for n in RNG.permutation(np.arange(60, 231))[:50]]
    times, peer = ([once(lambda F=F, draw=draw: draw(F, 10))[0] for F in kernels] for draw in (ours, theirs))
    print(f"50 calls of different n: {duration(sum(times))}, which is {sum(times) / times[0]:.1f} times the first.")
    print(f"The median call takes {duration(np.median(times))}, and DPPy's {duration(np.median(peer))}.")


def verbs() -> None:
    """Each function on 350 items with 32 features, and then on seven other numbers. A fit gets that many baskets."""

    def process(n: int) -> jdpp.Process:
        return jdpp.FixedSize(jdpp.LEnsemble(jdpp.LowRank(RNG.normal(size=(n, 32)))), 10)

    baskets = [RNG.choice(50, RNG.integers(1, 6), replace=False).tolist() for _ in range(400)]
    jobs = {
        "condition": lambda n: jdpp.condition(process(n), [0], [1]),
        "greedy_map": lambda n: jdpp.greedy_map(process(n)),
        "inclusion_probabilities": lambda n: jdpp.inclusion_probabilities(process(n)),
        "fit_low_rank": lambda n: jdpp.learning.fit_low_rank(jax.random.key(0), baskets[:n], 5, n=50, max_steps=50),
        "fit_picard": lambda n: jdpp.learning.fit_picard(baskets[:n], n=50, max_steps=50),
    }
    print_header("function", "first call", "median at 7 other sizes", "their slowest")
    for name, job in jobs.items():
        first, *others = (once(lambda n=n, job=job: job(n))[0] for n in (350, *range(310, 380, 11)))
        print_row(f"`{name}`", *map(duration, (first, np.median(others), max(others))))


def draws() -> None:
    print_header("n, features, size", "jdpp", "DPPy", "times faster", "first call")
    for n, width, size in ((100, 384, 16), (1000, 768, 50), (5000, 768, 100)):
        F = RNG.normal(size=(n, width)) / width**0.5
        compare(f"{n:,}, {width}, {size}", lambda F=F, k=size: ours(F, k), lambda F=F, k=size: theirs(F, k))
    L = (F := RNG.normal(size=(3000, 3000))) @ F.T / 3000
    compare("dense, n = 3,000, size 20", lambda: ours(L, 20, True), lambda: theirs(L, 20, True), rounds=3, burst=1)


def stack() -> None:
    F, keys = RNG.normal(size=(2000, 50, 10)), jax.random.split(jax.random.key(0), 2000)
    draw = jax.jit(jax.vmap(lambda key, F: jdpp.sample(key, jdpp.FixedSize(jdpp.LEnsemble(jdpp.LowRank(F)), 5))))
    compare("2,000 of 50, 10, 5 under `vmap`", lambda: draw(keys, F).to_list(), lambda: [theirs(x, 5) for x in F], 3, 1)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", "--float64" in sys.argv)
    print_device()
    parts = {part.__name__: part for part in (scripts, shapes, verbs, draws, stack)}
    for name in [name for name in sys.argv[1:] if name in parts] or parts:
        parts[name]()
        print()

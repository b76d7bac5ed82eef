"""Gibbs chains, greedy selection, and the road from a point cloud to samples. Name sections to run only those."""

import resource
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jdpp
from benchmarks import peers
from benchmarks.timing import (
    duration,
    once,
    print_device,
    print_header,
    print_ratio,
    print_row,
    side_by_side,
    warm_and_compile,
)


def gaussian_gram(n: int, lengthscale: float, scale: float = 1.0) -> jdpp.Gram:
    return jdpp.Gram(jdpp.kernels.Gaussian(lengthscale, scale), np.random.default_rng(0).uniform(size=(n, 2)))


def gibbs() -> None:
    L = jdpp.as_dense(gaussian_gram(2000, 0.03))
    print_header("Gibbs, n = 2,000", "DPPy steps/s", "jdpp steps/s", "ratio", "ratio of accepted moves", "compile")
    for size in (20, 100):
        gibbs_row(L, size)


def gibbs_row(L: jax.Array, size: int, chains: int = 64, steps: int = 5000) -> None:
    """Both sides get the same start and the same number of steps a chain."""
    process, dpp = peers.dppy("likelihood", L=np.asarray(L)), jdpp.FixedSize(jdpp.LEnsemble(L), size)
    start = jdpp.greedy_map(dpp).to_list()

    def theirs() -> None:
        process.sample_mcmc_k_dpp(size, s_init=list(start), nb_iter=steps, random_state=0)

    def ours() -> tuple[jdpp.Subset, jax.Array]:
        options = {"num_samples": 1, "burn_in": 0, "thinning": steps, "num_chains": chains, "subset": start}
        return jdpp.gibbs.run(jax.random.key(0), dpp, return_acceptance=True, **options)

    (seconds, peer_seconds), compiling = side_by_side(ours, theirs)
    rate, peer_rate = chains * steps / seconds, steps / peer_seconds
    peer_moves = np.mean(np.any(np.diff(process.list_of_samples[-1], axis=0) != 0, axis=1))
    ratios = rate / peer_rate, rate * np.mean(ours()[1]) / (peer_rate * peer_moves)
    if size == 20:
        print_ratio("Gibbs steps, 64 chains", "DPPy", peer_rate, rate)
    print_row(f"size {size}", f"{peer_rate:,.0f}", f"{rate:,.0f}", *(f"{x:.1f}" for x in ratios), duration(compiling))


def greedy() -> None:
    print()
    print_header("greedy, 100 of 10,000", "jdpp", "NumPy", "times faster")
    for spread in (0.2, 0.0):
        greedy_row(spread)


def greedy_row(spread: float) -> None:
    """Cosine similarity times log-normal qualities."""
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(10_000, 300))
    factor *= rng.lognormal(sigma=spread, size=(10_000, 1)) / np.linalg.norm(factor, axis=1, keepdims=True)
    host = factor @ factor.T
    dpp = jdpp.LEnsemble(jnp.asarray(host))
    assert jdpp.greedy_order(dpp, 100).items.tolist() == peers.incremental_cholesky(host, 100)
    sides = lambda: jdpp.greedy_map(dpp, 100), lambda: peers.incremental_cholesky(host, 100)
    ours, theirs = side_by_side(*sides, rounds=9, burst=5)[0]
    name = f"qualities that vary by {spread:.0%}" if spread else "equal qualities"
    print_row(name, duration(ours), duration(theirs), f"{theirs / ours:.2f}")
    if not spread:
        print_ratio("greedy search in a dense kernel", "NumPy", ours, theirs)


def scores_and_draws() -> None:
    print()
    print_header("job", "jdpp", "NumPy", "times faster")
    rng, key = np.random.default_rng(0), jax.random.key(0)
    factor, subsets = rng.normal(size=(500, 64)) / 8, np.array([rng.choice(500, 10, False) for _ in range(16_000)])
    L = factor @ factor.T + np.eye(500) / 10

    def by_slogdet(minors: np.ndarray, whole: np.ndarray) -> np.ndarray:
        return np.linalg.slogdet(minors)[1] - np.log(np.poly(-np.linalg.eigvalsh(whole))[10])

    orbitals = np.linalg.qr(rng.normal(size=(64, 32, 2)) @ [1, 1j])[0]
    dense, low_rank = (jdpp.FixedSize(jdpp.LEnsemble(kernel), 10) for kernel in (L, jdpp.LowRank(factor)))
    sampler = jdpp.prepare(jdpp.Projection(orbitals))
    jobs = {
        "`log_prob` of 16,000 subsets of 10 of 500 with its normaliser, 64 features": (
            lambda: jdpp.log_prob(low_rank, subsets),
            lambda: by_slogdet((rows := factor[subsets]) @ rows.mT, factor.T @ factor),
        ),
        "the same, dense": (
            lambda: jdpp.log_prob(dense, subsets),
            lambda: by_slogdet(L[subsets[..., None], subsets[:, None]], L),
        ),
        "1,000 draws of 32 of 64 from a complex `Projection`": (
            lambda: jdpp.sample(key, sampler, shape=1000),
            lambda: len([peers.chain_rule(orbitals, rng) for _ in range(1000)]),
        ),
    }
    for name, sides in jobs.items():
        ours, theirs = side_by_side(*sides, rounds=5, burst=3)[0]
        print_row(name, duration(ours), duration(theirs), f"{theirs / ours:.1f}")
        if name == "the same, dense":
            print_ratio("log_prob at a fixed size, dense", "NumPy", ours, theirs)


def cloud() -> None:
    print_header("points", "rank", "error bound", "mean size", "approximate", "prepare", "1,000 draws", "peak memory")
    for n in (100_000, 1_000_000):
        # A process of its own, started before this one grows, so that the peak is this size's alone.
        subprocess.run([sys.executable, "-m", "benchmarks.toolbox", "one-cloud", str(n)], check=True)


def one_cloud(n: int) -> None:
    gram = gaussian_gram(n, 0.25, 800 / n)

    def approximate() -> tuple[jdpp.LowRank, jax.Array]:
        return jdpp.low_rank_approximation(gram, max_rank=300, tolerance=1e-3)

    jax.block_until_ready(approximate())
    approximating, (factor, bound) = once(approximate)
    preparing = warm_and_compile(lambda: jdpp.prepare(jdpp.LEnsemble(factor)), 1)[0]
    sampler = jdpp.prepare(jdpp.LEnsemble(factor))
    drawing = warm_and_compile(lambda: jdpp.sample(jax.random.key(0), sampler, shape=(1000,)), 1)[0]
    mean = jdpp.sample(jax.random.key(0), sampler, shape=(1000,)).size.mean()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    times = map(duration, (approximating, preparing, drawing))
    print_row(f"{n:,}", factor.factor.shape[1], f"{bound:.1g}", f"{mean:.1f}", *times, f"{peak:.2f} GiB")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:2] == ["one-cloud"]:
        one_cloud(int(sys.argv[2]))
    else:
        print_device()
        for section in (cloud, gibbs, greedy, scores_and_draws):
            if section.__name__ in sys.argv[1:] or not sys.argv[1:]:
                section()

"""The size law, fixed-size draws, validity and couplings of nonsymmetric kernels, in float64."""

import argparse
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jdpp
from benchmarks.timing import duration, once, print_device, print_header, print_row, warm_and_compile
from jdpp import nonsymmetric

KEY = jax.random.key(0)
SIZE = 40


def skewed(n: int, rank: int) -> jdpp.LowRank:
    """L = V Vᵀ + B (D - Dᵀ) Bᵀ, with `rank` columns in each of V and B."""
    rng = np.random.default_rng(0)
    D, zeros = rng.normal(size=(rank, rank)) / (2 * rank) ** 0.5, np.zeros((rank, rank))
    return jdpp.LowRank(
        rng.normal(size=(n, 2 * rank)) / (2 * n) ** 0.5, np.block([[np.eye(rank), zeros], [zeros, D - D.T]])
    )


def law_by_eigenvalues(K: np.ndarray) -> np.ndarray:
    """The peer, which no TPU can run."""
    law = np.ones(1)
    for value in np.linalg.eigvals(K):
        law = np.convolve(law, [1 - value, value])
    return np.real(law)


def valid_by_determinants(L: np.ndarray) -> bool:
    """The peer: all minors, one batch for each size."""
    for size in range(1, len(L) + 1):
        items = np.array(list(itertools.combinations(range(len(L)), size)))
        for part in np.array_split(items, 1 + len(items) // 20_000):
            if np.linalg.det(L[part[:, :, None], part[:, None, :]]).min() < -1e-9:
                return False
    return True


def report(
    task: str, function: Callable[[], Any], peer: str = "", peer_function: Callable[[], Any] | None = None
) -> None:
    warm, compile_time = warm_and_compile(function, repeats=3, budget=1.0)
    if peer_function is not None:
        seconds = once(peer_function)[0]
        peer = f"{peer}: {duration(seconds)}, {seconds / warm:.2g} times"
    print_row(task, duration(warm), duration(compile_time), peer)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--items", type=int, default=1000, help="the order of the dense kernel")
    n = parser.parse_args().items
    jax.config.update("jax_enable_x64", True)
    print_device()
    print_header("task", "time", "compile", "beside")

    dense = jdpp.LEnsemble(jdpp.as_dense(skewed(n, 100)), hermitian=False)
    marginal = jdpp.to_marginal(dense)
    K = np.asarray(marginal.K)
    report(
        f"`size_distribution`, dense, n = {n:,}",
        lambda: jdpp.size_distribution(marginal),
        "NumPy's `eigvals`",
        lambda: law_by_eigenvalues(K),
    )
    low_rank = jdpp.LEnsemble(skewed(16_384, 100), hermitian=False)
    for name, dpp in ((f"dense, n = {n:,}", dense), ("n = 16,384, rank 100 + 100", low_rank)):
        prepare = functools.partial(jdpp.prepare, jdpp.FixedSize(dpp, SIZE))
        report(f"`prepare` at size {SIZE}, {name}", prepare)
        sampler: Any = prepare()
        report(
            "2 draws from it",
            functools.partial(jdpp.sample, KEY, sampler, shape=2),
            f"{sampler.expected_tries:.1f} tries a draw on average",
        )

    L = np.vstack([-np.eye(20, k=1)[:-1], np.ones(20)]) + np.eye(20) / 10
    companion = jdpp.LEnsemble(L, hermitian=False)
    report(
        "`check_validity`, all subsets of 20 items",
        lambda: nonsymmetric.check_validity(companion),
        "NumPy's batched `det`",
        lambda: valid_by_determinants(L),
    )

    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 31)] * 2), axis=-1).reshape(-1, 2)
    base = jdpp.Marginal(jdpp.as_dense(jdpp.Gram(jdpp.kernels.Gaussian(0.009**0.5, 0.02), grid)))
    report("`attractive_coupling`, 31 × 31 grid", lambda: nonsymmetric.attractive_coupling(base))


if __name__ == "__main__":
    main()

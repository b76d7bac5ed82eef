"""The sequential sampler on nonsymmetric kernels, beside DPPy, LAPACK's LU and a NumPy loop."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from dppy.exact_sampling import dpp_sampler_generic_kernel

import jdpp
from benchmarks import peers
from benchmarks.timing import (
    duration,
    median_seconds,
    once,
    print_device,
    print_header,
    print_ratio,
    print_row,
    side_by_side,
    warm_and_compile,
)


def dense() -> None:
    n, rng, key = 1922, np.random.default_rng(0), jax.random.key(0)
    A = rng.normal(size=(n, n)) / n**0.5
    L = (A @ A.T + A - A.T) / 8
    host = np.linalg.solve(np.eye(n) + L, L)
    K = jnp.asarray(host)
    ours, compiling = warm_and_compile(lambda: jdpp.sample(key, jdpp.Marginal(K, hermitian=False)))
    lu = median_seconds(lambda: scipy.linalg.lu_factor(host))
    peer = once(lambda: dpp_sampler_generic_kernel(host, random_state=0))[0]
    beside = f"DPPy: {duration(peer)}; LAPACK's LU: {duration(lu)}"
    print_row(f"a draw, dense, n = {n:,}, with set-up", duration(ours), duration(compiling), beside)
    print_ratio("a nonsymmetric draw", "DPPy", ours, peer)


def low_rank() -> None:
    n, rank, rng, key = 65_536, 100, np.random.default_rng(0), jax.random.key(0)
    skew = rng.normal(size=(rank, rank)) / rank**0.5
    core = scipy.linalg.block_diag(np.eye(rank), skew - skew.T)
    marginal = jdpp.to_marginal(
        jdpp.LEnsemble(jdpp.LowRank(rng.normal(size=(n, 2 * rank)) / n**0.5, core), hermitian=False)
    )
    setup, sampler = warm_and_compile(lambda: jdpp.prepare(marginal))[0], jdpp.prepare(marginal)
    factor, core = np.asarray(marginal.K.factor), np.asarray(marginal.K.core)
    (ours, peer), compiling = side_by_side(
        lambda: jdpp.sample(key, sampler), lambda: peers.core_updates(factor, core, rng)
    )
    job = f"a draw, n = {n:,}, rank {rank} + {rank}, after {duration(setup)}"
    print_row(job, duration(ours), duration(compiling), f"a NumPy loop: {duration(peer)}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_device()
    print_header("task", "time", "compile", "beside")
    dense()
    low_rank()

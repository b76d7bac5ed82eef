"""The sequential sampler on nonsymmetric kernels, beside DPPy, LAPACK's LU and a NumPy loop."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from dppy.exact_sampling import dpp_sampler_generic_kernel

import jdpp
from benchmarks import peers
from benchmarks.timing import (
    compiled_bytes,
    duration,
    median_seconds,
    once,
    print_device,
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
    print(f"Dense, n = {n:,}, set-up included: {duration(ours)}, and {duration(compiling)} to compile.")
    print(
        f"  DPPy {duration(peer)}, {peer / ours:.0f} times slower. "
        f"LAPACK's LU {duration(lu)}; jdpp takes {ours / lu:.2f} times that."
    )
    draw = jax.jit(lambda key, K: jdpp.sample(key, jdpp.Marginal(K, hermitian=False)))
    for size in (n + 1, 8000):
        seconds = once(lambda: draw.lower(key, jax.ShapeDtypeStruct((size, size), K.dtype)).compile())[0]  # noqa: B023
        print(f"  Tracing and compiling under jit at n = {size:,}: {duration(seconds)}")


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
    memory = compiled_bytes(jdpp.sample, key, sampler) / factor.nbytes
    print(f"Low rank, n = {n:,}, rank {rank} + {rank}: {duration(ours)} a draw, {duration(setup)} of set-up,")
    print(f"  {duration(compiling)} to compile, and {memory:.2f} times the factor's memory on top of it.")
    print(f"  NumPy loop {duration(peer)}, {peer / ours:.1f} times slower.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_device()
    dense()
    low_rank()

"""One draw from a dense marginal kernel, all set-up included, beside DPPy and beside one Cholesky factorisation.

The four kernels are those of Launay, Galerne and Desolneux, section 4.1.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from scipy.optimize import brentq
from sklearn.datasets import load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d
from sklearn.metrics.pairwise import rbf_kernel

import jdpp
from benchmarks import peers
from benchmarks.timing import duration, once, print_device, print_header, print_row, side_by_side, warm_and_compile

METHODS = ("auto", "thinning", "sequential", "spectral", "rejection")


def spectrum(name: str, n: int) -> tuple[np.ndarray | None, np.ndarray]:
    """The eigenvalues of L, or None for a projection, and the eigenvectors."""
    rng = np.random.default_rng(0)
    if name in ("random", "projection"):
        probabilities = rng.uniform(size=n)
        vectors = np.linalg.qr(rng.normal(size=(n, n)))[0]
        return probabilities / (1 - probabilities) if name == "random" else None, vectors
    if name == "Ginibre":
        L = np.exp(-(np.subtract.outer(np.arange(n), np.arange(n)) ** 2) / 2) / np.pi
    else:
        patches = extract_patches_2d(load_sample_image("china.jpg") / 255, (7, 7), max_patches=n, random_state=0)
        L = rbf_kernel(patches.reshape(n, -1), gamma=1 / 8)
    values, vectors = np.linalg.eigh(L)
    return np.maximum(values, 0), vectors


def marginal_kernel(values: np.ndarray | None, vectors: np.ndarray, size: int) -> np.ndarray:
    if values is None:
        return vectors[:, :size] @ vectors[:, :size].T
    log_scale = brentq(lambda s: np.sum(values / (np.exp(-s) + values)) - size, -50, 50)
    root = vectors * np.sqrt(values / (np.exp(-log_scale) + values))
    return root @ root.T


def time_dppy(K: np.ndarray, projection: bool) -> float:
    return once(lambda: peers.dppy("correlation", projection=projection, K=K).sample_exact())[0]


def time_jdpp(K: jax.Array, method: str) -> tuple[float, float]:
    return warm_and_compile(lambda: jdpp.sample(jax.random.key(0), jdpp.Marginal(K), method=method), 3, budget=1.5)


def headline(n: int) -> None:
    host = marginal_kernel(*spectrum("random", n), 20)
    holes, K = np.eye(n) - host, jnp.asarray(host)
    on_device = jnp.asarray(holes)
    (ours, in_jax, in_scipy), compiling = side_by_side(
        lambda: jdpp.sample(jax.random.key(0), jdpp.Marginal(K)),
        lambda: jnp.linalg.cholesky(on_device),
        lambda: scipy.linalg.cholesky(holes, lower=True),
        rounds=9,
    )
    print(f"First draw, n = {n:,}, 20 expected items: {duration(ours)}, and {duration(compiling)} to compile.\n")
    print_header("beside", "its time", "jdpp / it")
    for name, seconds in {
        "DPPy": time_dppy(host, projection=False),
        "jnp.linalg.cholesky": in_jax,
        "scipy.linalg.cholesky": in_scipy,
    }.items():
        print_row(name, duration(seconds), f"{ours / seconds:.3g}")


def comparison(n: int, kernels: list[str]) -> None:
    print(f"\nn = {n:,}\n")
    print_header("kernel", "expected size", *METHODS, "DPPy", "auto / best", "DPPy / auto")
    for name in kernels:
        values, vectors = spectrum(name, n)
        for size in (20, n // 25):
            host = marginal_kernel(values, vectors, size)
            K, peer = jnp.asarray(host), time_dppy(host, projection=False)
            times = [time_jdpp(K, method)[0] for method in METHODS]
            print_row(
                name, size, *map(duration, [*times, peer]), f"{times[0] / min(times):.2f}", f"{peer / times[0]:.2g}"
            )


def known_projection(n: int) -> None:
    """Both sides are told that K is a projection: DPPy by a flag that it trusts, and jdpp by a basis."""
    for size in (20, n // 25):
        basis = np.linalg.qr(np.random.default_rng(0).normal(size=(n, size)))[0]
        ours = warm_and_compile(functools.partial(jdpp.sample, jax.random.key(0), jdpp.Projection(basis)))[0]
        print(f"Known projection of rank {size}: {duration(ours)}; DPPy {duration(time_dppy(basis @ basis.T, True))}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--headline", type=int, default=4000, help="n of the first table; 0 skips it")
    parser.add_argument("--comparison", type=int, default=2000, help="n of the second table; 0 skips it")
    parser.add_argument("--kernels", nargs="+", default=["random", "Ginibre", "patches", "projection"])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_device()
    if options.headline:
        headline(options.headline)
    if options.comparison:
        comparison(options.comparison, options.kernels)
        known_projection(options.comparison)

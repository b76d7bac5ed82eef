"""How far float32 is from the true law of a dense kernel, at the largest size and scale that it resolves."""

import jax
import numpy as np

import jdpp
from benchmarks.timing import print_device, print_header, print_row
from jdpp import kernels

KERNELS = {
    "Gaussian, ℓ = 0.15": kernels.Gaussian(0.15),
    "Gaussian, ℓ = 0.5": kernels.Gaussian(0.5),
    "Matérn 5/2, ℓ = 1": kernels.Matern(2.5),
    "exponential, ℓ = 10": kernels.Exponential(10.0),
}


def total_variation(single: jdpp.Process, double: jdpp.Process) -> float:
    """Between the mixture that float32 samples from and the float64 law, estimated on draws of the first."""
    sampled = jax.tree.map(lambda x: x.astype(float), jdpp.to_spectral(single))
    subsets = jdpp.sample(jax.random.key(0), sampled, shape=(500,))
    return float(np.mean(np.maximum(1 - np.exp(jdpp.log_prob(double, subsets) - jdpp.log_prob(sampled, subsets)), 0)))


def numerical_rank(dpp: jdpp.Process) -> int:
    """Of the spectrum itself, because an eager verb would go on to float64."""
    return int(jax.jit(lambda dpp: dpp.spectral_form().rank)(dpp))


def largest_scale(L: np.ndarray) -> float:
    """To within a tenth."""
    scale = 1.0
    while not np.isnan(jax.jit(jdpp.to_spectral)(jdpp.LEnsemble((1.1 * scale * L).astype(np.float32))).log_odds[0]):
        scale *= 1.1
    return scale


def errors(L: np.ndarray, scale: float, size: int | None) -> str:
    pair = [jdpp.LEnsemble((scale * L).astype(dtype)) for dtype in (np.float32, np.float64)]
    return f"{total_variation(*(pair if size is None else (jdpp.FixedSize(dpp, size) for dpp in pair))):.2%}"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_device()
    points = np.random.default_rng(0).uniform(size=(500, 2))
    print_header("kernel", "numerical rank", "error at that size", "at half", "largest scale", "error there", "at 1")
    for name, kernel in KERNELS.items():
        L = np.asarray(jdpp.as_dense(jdpp.Gram(kernel, points)))
        rank, scale = numerical_rank(jdpp.LEnsemble(L.astype(np.float32))), largest_scale(L)
        sizes, scales = (errors(L, 1, size) for size in (rank, rank // 2)), (errors(L, s, None) for s in (scale, 1))
        print_row(name, rank, *sizes, f"{scale:.0f}", *scales)

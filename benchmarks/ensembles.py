"""Time per draw of the random matrix ensembles and of the Jacobi ensemble in the plane, beside DPPy.

python -m benchmarks.ensembles [hermite laguerre jacobi circular ginibre plane]
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from dppy import beta_ensembles
from dppy.multivariate_jacobi_ope import MultivariateJacobiOPE

from benchmarks.timing import duration, print_device, print_header, print_ratio, print_row, side_by_side
from jdpp import continuous, ensembles

# DPPy's circular model uses an alias that NumPy 2 removed.
vars(np).setdefault("complex_", np.complex128)


def compare(name: str, size: int, draws: int, ours: Callable[..., Any], theirs: Callable[[], Any]) -> None:
    """One row of the table."""
    calls = min(draws, 200 if size <= 20 else 1)
    (batch, peer), compiling = side_by_side(
        lambda: ours(shape=draws), lambda: [theirs() for _ in range(calls)], rounds=3 if draws > 1 else 1
    )
    own, peer = batch / draws, peer / calls
    print_row(name, size, draws, duration(own), duration(peer), f"{peer / own:.1f}", duration(compiling))
    if (name, size) in [("hermite", 20), ("laguerre", 1000)]:
        print_ratio(f"{name.title()} ensemble of {size:,}", "DPPy", own, peer)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_device()
    print_header("ensemble", "points", "batch", "jdpp", "DPPy", "times faster", "compile")
    key = jax.random.key(0)
    for name in sys.argv[1:] or [*ensembles.__all__, "plane"]:
        if name == "plane":
            for size, draws in [(100, 50)]:
                ours = partial(continuous.sample, key, continuous.JacobiEnsemble(size, 2))
                compare("JacobiEnsemble, 2-D", size, draws, ours, MultivariateJacobiOPE(size, np.zeros((2, 2))).sample)
            continue
        peer = getattr(beta_ensembles, f"{name.title()}Ensemble")()
        theirs = peer.sample_full_model if name == "ginibre" else peer.sample_banded_model
        for size, draws in [(20, 2000), (1000, 1 if name in ("circular", "ginibre") else 8)]:
            compare(name, size, draws, partial(getattr(ensembles, name), key, size), partial(theirs, size_N=size))


if __name__ == "__main__":
    main()

"""One draw from a dense marginal kernel, all set-up included, beside DPPy and beside one Cholesky factorisation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jdpp
from benchmarks import peers
from benchmarks.timing import duration, once, print_device, print_header, print_ratio, print_row, side_by_side

KEY = jax.random.key(0)


def dppy_draw(K: np.ndarray, projection: bool) -> list[int]:
    return peers.dppy("correlation", projection=projection, K=K).sample_exact()


def report(job: str, peer: str, seconds: float, peer_seconds: float) -> None:
    print_row(job, duration(seconds), peer, duration(peer_seconds), f"{peer_seconds / seconds:.2g}")


def dense(n: int = 4000) -> None:
    factor = np.random.default_rng(0).normal(size=(n, n))
    host = 20 / n**2 * factor @ factor.T
    K, holes, job = jnp.asarray(host), np.eye(n) - host, f"20 expected of {n:,}"
    sides = lambda: jdpp.sample(KEY, jdpp.Marginal(K)), lambda: scipy.linalg.cholesky(holes, lower=True)
    (ours, cholesky), peer = side_by_side(*sides, rounds=5)[0], once(lambda: dppy_draw(host, False))[0]
    report(job, "DPPy", ours, peer)
    report(job, "SciPy's Cholesky", ours, cholesky)
    print_ratio(f"one draw from a dense K of {n:,}", "DPPy", ours, peer)


def known_projection(size: int, n: int = 2000) -> None:
    """Both sides are told that K is a projection: DPPy by a flag that it trusts, and jdpp by a basis."""
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(n, size)))[0]
    ours = functools.partial(jdpp.sample, KEY, jdpp.Projection(basis))
    theirs = functools.partial(dppy_draw, basis @ basis.T, True)
    report(f"a known projection, {size} of {n:,}", "DPPy", *side_by_side(ours, theirs, burst=3)[0])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_device()
    print_header("job", "jdpp", "beside", "its time", "times faster")
    dense()
    known_projection(80)

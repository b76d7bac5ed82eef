"""`python -m jdpp.check` tests the installed package on the default device, and prints a text for a bug report."""

import argparse
import itertools
import platform
import time
from collections.abc import Callable, Iterator, Sequence
from importlib import metadata
from typing import Any

import jax
import numpy as np
from scipy import stats

import jdpp
from jdpp.check._speed import table

__all__: list[str] = []

# Whether a check passed, and the figure that says so.
Outcome = tuple[bool, str]


def _law(L: np.ndarray, size: int | None) -> np.ndarray:
    """Of all subsets. Bit i of the position says whether item i is in it."""
    masks = [np.array(mask[::-1]) for mask in itertools.product((False, True), repeat=len(L))]
    weights = np.array([np.linalg.det(L[np.ix_(mask, mask)]) * (size in (None, mask.sum())) for mask in masks])
    return weights / weights.sum()


def _draws(L: np.ndarray, method: str, size: int | None = None, count: int = 200_000) -> Outcome:
    dpp: jdpp.Process = jdpp.LEnsemble(L, hermitian=np.allclose(L, L.T))
    dpp = dpp if size is None else jdpp.FixedSize(dpp, size)
    masks = np.asarray(jdpp.sample(jax.random.key(0), dpp, shape=count, method=method).mask)
    seen, expected = np.bincount(masks @ (1 << np.arange(len(L))), minlength=2 ** len(L)), count * _law(L, size)
    if impossible := seen[expected == 0].sum():
        return False, f"{impossible} draws of probability zero"
    p_value = stats.chisquare(seen[expected > 0], expected[expected > 0]).pvalue
    return p_value > 1e-5, f"p = {p_value:.2g}"


def _gradient(L: np.ndarray) -> Outcome:
    items, exact = [0, 2, 5], -np.linalg.inv(np.eye(len(L)) + L)
    exact[np.ix_(items, items)] += np.linalg.inv(L[np.ix_(items, items)])
    found = jax.jit(jax.grad(lambda L: jdpp.log_prob(jdpp.LEnsemble(L), items)))(L)
    error = np.max(np.abs(np.asarray(found) - exact))
    return error < 1e-4, f"largest error {error:.1g}"


def _greedy(factor: np.ndarray, size: int = 10) -> Outcome:
    rest, exact = factor, []
    for _ in range(size):
        exact.append(int(np.argmax(np.sum(rest**2, axis=1))))
        rest = rest - np.outer(rest @ (row := rest[exact[-1]]), row) / (row @ row)
    found = jdpp.greedy_order(jdpp.LEnsemble(jdpp.LowRank(factor)), size).items.tolist()
    return found == exact, f"{np.sum(np.equal(found, exact))} of {size} picks agree"


def _timed(function: Callable[..., Any], *arguments: Any) -> Outcome:
    program, arguments, seconds = jax.jit(function), jax.device_put(arguments), []
    for _ in range(6):
        start = time.perf_counter()
        result = jax.block_until_ready(program(*arguments))
        seconds.append(time.perf_counter() - start)
    return not np.any(
        np.asarray(result.status)
    ), f"{1e3 * np.median(seconds[1:]):.3g} ms; first call {seconds[0]:.2g} s"


def _checks() -> Iterator[tuple[str, Callable[[], Outcome]]]:
    rng, key = np.random.default_rng(0), jax.random.key(0)
    A, factor = rng.normal(size=(6, 6)), rng.normal(size=(10_000, 64)).astype(np.float32)
    L, large = A @ A.T / 6 + np.eye(6) / 2, jdpp.FixedSize(jdpp.LEnsemble(jdpp.LowRank(factor)), 20)
    yield "law of the chain rule", lambda: _draws(L, "spectral")
    yield "law of rejection, at a fixed size", lambda: _draws(L, "rejection", 3)
    yield "law of thinning", lambda: _draws(L, "thinning")
    yield "law of sequential draws, nonsymmetric", lambda: _draws(L + (A - A.T) / 2, "sequential")
    yield "gradient of log_prob", lambda: _gradient(L)
    yield "greedy search", lambda: _greedy(factor.astype(float))
    yield "a draw of 20 from a new 10,000 x 64", lambda: _timed(jdpp.sample, key, large)
    yield "1,000 such draws, prepared", lambda: _timed(lambda *x: jdpp.sample(*x, shape=1000), key, jdpp.prepare(large))
    yield "greedy search for 20", lambda: _timed(jdpp.greedy_map, large)


def main(arguments: Sequence[str] = ()) -> int:
    """Print the report, and return the exit status."""
    parser = argparse.ArgumentParser("python -m jdpp.check", description="Test jdpp on the default device.")
    parser.add_argument("--speed", action="store_true", help="print a table of times beside hand-written JAX instead")
    options = parser.parse_args(arguments)
    device, failures = jax.numpy.zeros(0).devices().pop(), 0
    print(f"jdpp {jdpp.__version__}", *(f"{x} {metadata.version(x)}" for x in ("jax", "jaxlib", "optax")), sep=", ")
    print(f"numpy {np.__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(f"{device.device_kind} ({device.platform}), one of {jax.device_count()}, {jax.numpy.result_type(float)}")
    if options.speed:
        print()
        for line in table():
            print(line, flush=True)
        return 0
    for name, check in _checks():
        try:
            passed, figure = check()
        except Exception as error:
            passed, figure = False, f"{type(error).__name__}: {error}"
        failures += not passed
        print(f"{'ok' if passed else 'FAILED':7}{name}: {figure}", flush=True)
    print(f"{failures} failed. Please report this text." if failures else "All passed.")
    return int(failures > 0)

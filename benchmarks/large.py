"""Draws beyond the n × n matrix, beside DPPy and graph-tool.

    python -m benchmarks.large [row ...]

A row is a name from ROWS, with its arguments after colons, such as gaussian:1000000:20. Each runs in a process of its
own, so that the peak memory is its own. Trees are timed beside graph-tool if /usr/bin/python3 can import it.
"""

import contextlib
import functools
import io
import resource
import subprocess
import sys

import jax
import numpy as np
import scipy.linalg
import scipy.spatial.distance

import jdpp
from benchmarks.timing import (
    duration,
    once,
    print_device,
    print_header,
    print_ratio,
    print_row,
    warm_and_compile,
)

DEFAULT = ["gaussian:100000:20", "gaussian:1000000:20", "gaussian:1000000:50:0", "polyharmonic:1000000"]
DEFAULT += ["nonsymmetric", "tree:200", "rescale", "block"]


def key(number: int = 0) -> jax.Array:
    return jax.random.key(number)


def peak() -> str:
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB"


def per_draw(sampler: jdpp.Sampler, count: int) -> float:
    return warm_and_compile(lambda: jdpp.sample(key(), sampler, shape=count), 3)[0] / count


def mean_draw(sampler: jdpp.Sampler, count: int) -> float:
    """Of separate calls, whose code is compiled."""
    return float(np.mean([once(functools.partial(jdpp.sample, key(i), sampler))[0] for i in range(count)]))


def gaussian(n: int, size: int, peer_draws: int = 2) -> None:
    """Standard normal points in 16 dimensions, and length scale 4."""
    points = np.random.default_rng(0).normal(size=(n, 16))
    dpp = jdpp.FixedSize(jdpp.LEnsemble(jdpp.Gram(jdpp.kernels.Gaussian(4.0), points)), size)
    cold = once(lambda: jdpp.sample(key(), jdpp.prepare(dpp)))[0]
    set_up, sampler = once(lambda: jdpp.prepare(dpp))
    draw = mean_draw(sampler, 30 if size <= 20 else 3)
    cells = f"Gaussian, {size} of {n:,}", *map(duration, (cold, set_up, draw)), f"{sampler.expected_tries:.0f}", peak()
    if not peer_draws:
        return print_row(*cells, "")
    from benchmarks.peers import dppy

    def kernel(x: np.ndarray, y: np.ndarray | None = None) -> np.ndarray:
        y = x if y is None else y
        return np.exp((x @ y.T - np.sum(x**2, 1)[:, None] / 2 - np.sum(y**2, 1)[None, :] / 2) / 16)

    kernel.diag = lambda x: np.ones(len(x))
    peer, rng = dppy("likelihood", L_eval_X_data=(kernel, points)), np.random.RandomState(0)
    with contextlib.redirect_stdout(io.StringIO()):
        call = functools.partial(peer.sample_exact_k_dpp, size, mode="alpha", random_state=rng, verbose=False)
        first, *later = (once(call)[0] for _ in range(1 + peer_draws))
    print_row(*cells, f"DPPy: first {duration(first)}, then {duration(np.mean(later))}")
    if n == 1_000_000:
        print_ratio(f"a draw from a full-rank kernel of {n:,}", "DPPy", draw, np.mean(later))


def polyharmonic(n: int) -> None:
    """β = 1 and size 30, from the points to the first draw."""
    points = np.random.default_rng(0).uniform(size=(n, 2))
    cold = once(lambda: jdpp.sample(key(), jdpp.flat.polyharmonic(points, 1.0, size=30)))[0]
    set_up, sampler = once(lambda: jdpp.prepare(jdpp.flat.polyharmonic(points, 1.0, size=30)))
    draw = mean_draw(sampler, 10)
    print_row(
        f"polyharmonic, 30 of {n:,}", *map(duration, (cold, set_up, draw)), f"{sampler.expected_tries:.0f}", peak(), ""
    )


def rescale(copies: int = 50) -> None:
    """The true expected size of a scaled polyharmonic process. Copies of 2,000 points act as those points alone."""
    places = np.random.default_rng(0).uniform(size=(2000, 2))
    L = -copies * scipy.spatial.distance.cdist(places, places)
    values = np.linalg.eigvalsh(L - L.mean(0) - L.mean(1)[:, None] + L.mean())
    dpp = jdpp.flat.polyharmonic(np.tile(places, (copies, 1)), 1.0, gamma=1e-3)
    odds = [values * 1e-3 * float(jdpp.rescale(dpp, target).L.weights[0]) ** 2 for target in (5, 30, 120)]
    sizes = ", ".join(f"{1 + np.sum(x / (1 + x)):.4g}" for x in odds)
    print(f"Scaled to 5, 30 and 120 expected items, a polyharmonic process on {2000 * copies:,} points has {sizes}.")


def block(n: int = 2000, size: int = 100, chains: int = 16) -> None:
    """Chains that start in one corner, step by step, beside exact draws. The kernel is exp(-r / 0.3) in the square."""
    points = np.random.default_rng(0).uniform(size=(n, 2))
    gram = jdpp.Gram(jdpp.kernels.Exponential(0.3), points)
    dpp, L, corner = (
        jdpp.FixedSize(jdpp.LEnsemble(gram), size),
        np.asarray(jdpp.as_dense(gram)),
        points.sum(1).argsort(),
    )

    def log_determinants(subsets: np.ndarray) -> np.ndarray:
        return np.array([np.linalg.slogdet(L[np.ix_(items, items)])[1] for items in subsets])

    exact = log_determinants(np.asarray(jdpp.sample(key(), dpp, shape=500, method="rejection")))
    plan = {"num_samples": 5, "burn_in": 0, "thinning": 1, "num_chains": chains, "subset": corner[:size]}
    subsets = jdpp.gibbs.run(key(), dpp, method="block", **plan)
    steps = [corner[None, :size], *np.swapaxes(np.asarray(subsets), 0, 1)]
    gaps = [(log_determinants(step).mean() - exact.mean()) / exact.std() for step in steps]
    print_header(f"block chains of {size} of {n:,}; step", *range(len(gaps)))
    print_row(f"mean log det less the exact one, in deviations ± {chains**-0.5:.2f}", *(f"{gap:.2f}" for gap in gaps))


def nonsymmetric(n: int = 1_000_000) -> None:
    """Ranks 16 + 16, at a varying size."""
    core = scipy.linalg.block_diag(np.eye(16), np.kron(np.eye(8), [[0, 0.16], [-0.16, 0]]))
    factor = np.random.default_rng(0).normal(size=(n, 32)) / n**0.5
    dpp = jdpp.LEnsemble(jdpp.LowRank(factor, core), hermitian=False)
    sequential = per_draw(jdpp.prepare(dpp, method="sequential"), 1)
    cold, sampler = once(lambda: jdpp.sample(key(), jdpp.prepare(dpp)))[0], jdpp.prepare(dpp)
    times = map(duration, (cold, once(lambda: jdpp.prepare(dpp))[0], per_draw(sampler, 1000)))
    beside = f"sequential: {duration(sequential)}"
    print_row(f"nonsymmetric, {n:,}, in a batch", *times, f"{sampler.expected_tries:.0f}", peak(), beside)


GRAPH_TOOL = """
import sys, time, statistics
from graph_tool.generation import lattice
from graph_tool.topology import random_spanning_tree
graph, times = lattice([int(sys.argv[1])] * 2, periodic=True), []
for _ in range(int(sys.argv[2])):
    start = time.perf_counter(); random_spanning_tree(graph); times.append(time.perf_counter() - start)
print(statistics.mean(times))
"""


def tree(side: int) -> None:
    """On a torus. jdpp starts from the list of edges each time, and the others from a graph that is built."""
    grid, count = np.arange(side**2).reshape(side, side), 40 if side <= 200 else 3
    edges = np.concatenate([np.stack([grid.ravel(), np.roll(grid, 1, axis).ravel()], axis=1) for axis in (0, 1)])
    calls = [functools.partial(jdpp.graphs.sample_tree, key(i), edges, side**2) for i in range(count)]
    cold, ours = once(calls[0])[0], np.mean([once(call)[0] for call in calls])
    peer = subprocess.run(["/usr/bin/python3", "-c", GRAPH_TOOL, str(side), str(count)], capture_output=True, text=True)
    beside = "" if peer.returncode else f"graph-tool: {duration(float(peer.stdout))}"
    print_row(f"a tree on the {side} × {side} torus", duration(cold), "", duration(ours), "", peak(), beside)
    if beside:
        print_ratio("a spanning tree", "graph-tool", ours, float(peer.stdout))


ROWS = {row.__name__: row for row in (gaussian, polyharmonic, rescale, block, nonsymmetric, tree)}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rows = sys.argv[1:] or DEFAULT
    if len(rows) == 1:
        name, *arguments = rows[0].split(":")
        ROWS[name](*(int(argument) if argument.isdigit() else argument for argument in arguments))
    else:
        print_device()
        print_header("job", "first draw", "set-up", "a draw", "tries", "peak memory", "beside")
        for row in rows:
            subprocess.run([sys.executable, "-m", "benchmarks.large", row], check=True)

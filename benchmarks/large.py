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
from benchmarks.timing import duration, median_seconds, once, print_device, warm_and_compile

DEFAULT = (
    "gaussian:100000:20 gaussian:1000000:20 gaussian:100000:50 gaussian:1000000:50 plane polyharmonic:100000 "
    "polyharmonic:1000000 rescale block nonsymmetric tree:200 tree:1000"
)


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
    print(f"jdpp: first draw with compilation {duration(cold)}, set-up {duration(set_up)}", flush=True)
    draw = mean_draw(sampler, 30 if size <= 20 else 3)
    print(f"jdpp: a draw {duration(draw)}, {sampler.expected_tries:.0f} tries, {peak()}", flush=True)
    from benchmarks.peers import dppy

    def kernel(x: np.ndarray, y: np.ndarray | None = None) -> np.ndarray:
        y = x if y is None else y
        return np.exp((x @ y.T - np.sum(x**2, 1)[:, None] / 2 - np.sum(y**2, 1)[None, :] / 2) / 16)

    kernel.diag = lambda x: np.ones(len(x))
    peer, rng = dppy("likelihood", L_eval_X_data=(kernel, points)), np.random.RandomState(0)
    for number in range(peer_draws + bool(peer_draws)):
        with contextlib.redirect_stdout(io.StringIO()):
            seconds = once(lambda: peer.sample_exact_k_dpp(size, mode="alpha", random_state=rng, verbose=False))[0]
        print(f"DPPy: {'next' if number else 'first'} draw {duration(seconds)}", flush=True)


def plane(n: int = 1_000_000) -> None:
    """Uniform points in the unit square, length scale 0.2 and size 20, beside a low-rank approximation."""
    gram = jdpp.Gram(jdpp.kernels.Gaussian(0.2), np.random.default_rng(0).uniform(size=(n, 2)))
    cold, sampler = once(lambda: jdpp.prepare(jdpp.FixedSize(jdpp.LEnsemble(gram), 20)))
    exact, memory = per_draw(sampler, 2000), peak()
    low_rank = jdpp.low_rank_approximation(gram, max_rank=80)[0]
    approximate = per_draw(jdpp.prepare(jdpp.FixedSize(jdpp.LEnsemble(low_rank), 20)), 2000)
    print(
        f"set-up with compilation {duration(cold)}, a draw {duration(exact)}, {sampler.expected_tries:.2f} tries, "
        f"{memory}; at rank 80 {duration(approximate)}, ratio {exact / approximate:.1f}"
    )


def polyharmonic(n: int) -> None:
    """β = 1 and size 30, from the points to the first draw."""
    points = np.random.default_rng(0).uniform(size=(n, 2))
    cold = once(lambda: jdpp.sample(key(), jdpp.flat.polyharmonic(points, 1.0, size=30)))[0]
    set_up, sampler = once(lambda: jdpp.prepare(jdpp.flat.polyharmonic(points, 1.0, size=30)))
    draw = mean_draw(sampler, 10)
    print(
        f"first draw with compilation {duration(cold)}, set-up {duration(set_up)}, a draw {duration(draw)}, "
        f"{sampler.expected_tries:.0f} tries, {peak()}"
    )


def rescale(copies: int = 50) -> None:
    """The true expected size of a scaled polyharmonic process. Copies of 2,000 points act as those points alone."""
    places = np.random.default_rng(0).uniform(size=(2000, 2))
    L = -copies * scipy.spatial.distance.cdist(places, places)
    values = np.linalg.eigvalsh(L - L.mean(0) - L.mean(1)[:, None] + L.mean())
    dpp = jdpp.flat.polyharmonic(np.tile(places, (copies, 1)), 1.0, gamma=1e-3)
    for target in (5, 30, 120):
        seconds, scaled = once(lambda: jdpp.rescale(dpp, target))  # noqa: B023
        odds = values * 1e-3 * float(scaled.L.weights[0]) ** 2
        print(f"{target}: {1 + np.sum(odds / (1 + odds)):.3f} in {duration(seconds)}", flush=True)


def block(n: int = 2500, size: int = 100, chains: int = 24) -> None:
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
    seconds, subsets = once(lambda: jdpp.gibbs.run(key(), dpp, method="block", **plan))
    steps = [corner[None, :size], *np.swapaxes(np.asarray(subsets), 0, 1)]
    gaps = [(log_determinants(step).mean() - exact.mean()) / exact.std() for step in steps]
    print(
        f"mean log-determinant less the exact one, in standard deviations (± {chains**-0.5:.2f}): {np.round(gaps, 2)}"
    )
    print(f"{duration(seconds / 5 / chains)} a step, set-up and compilation included")


def nonsymmetric(n: int = 1_000_000) -> None:
    """Ranks 16 + 16, at a varying size and at size 10."""
    core = scipy.linalg.block_diag(np.eye(16), np.kron(np.eye(8), [[0, 0.16], [-0.16, 0]]))
    factor = np.random.default_rng(0).normal(size=(n, 32)) / n**0.5
    dpp = jdpp.LEnsemble(jdpp.LowRank(factor, core), hermitian=False)
    sequential = per_draw(jdpp.prepare(dpp, method="sequential"), 1)
    for name, process in (("varying", dpp), ("size 10", jdpp.FixedSize(dpp, 10))):
        sampler = jdpp.prepare(process)
        set_up, draw = once(lambda: jdpp.prepare(process))[0], per_draw(sampler, 1000)  # noqa: B023
        print(
            f"{name}: {sampler.method}, set-up {duration(set_up)}, {sampler.expected_tries:.1f} tries, a draw "
            f"{duration(draw)}; one sequential pass {duration(sequential)}, {sequential / draw:.0f} times slower",
            flush=True,
        )


def penalty(path: str, *weights: float) -> None:
    """`tries_penalty` on the baby registries, split as in `benchmarks.baskets`, at ranks 30 + 30 in float32."""
    subsets = jdpp.read_baskets(path).subsets
    held_out = np.arange(subsets.shape[0]) % 7 == 0
    for weight in map(float, weights or (0, 0.1)):
        options = {"skew_rank": 30, "tries_penalty": weight, "dtype": np.float32}
        model = jdpp.learning.fit_low_rank(key(), subsets[~held_out], 30, **options).model
        tries = jdpp.prepare(model, method="rejection").expected_tries
        print(f"{weight}: held out {jdpp.log_prob(model, subsets[held_out]).mean():.3f}, {tries:.2f} tries", flush=True)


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
    kinds = {"jdpp": None} | ({"weighted": np.random.default_rng(0).uniform(1, 2, len(edges))} if side <= 200 else {})
    for name, weights in kinds.items():
        calls = [functools.partial(jdpp.graphs.sample_tree, key(i), edges, side**2, weights) for i in range(count)]
        calls[0]()
        print(f"{name}: {duration(np.mean([median_seconds(call, 1) for call in calls]))} (mean of {count})", flush=True)
    peer = subprocess.run(["/usr/bin/python3", "-c", GRAPH_TOOL, str(side), str(count)], capture_output=True, text=True)
    print(f"graph-tool: {duration(float(peer.stdout)) if not peer.returncode else 'not installed'}", flush=True)
    if side <= 200:
        from dppy.exotic_dpps_core import ust_sampler_wilson

        neighbours = np.stack([np.roll(grid, step, axis).ravel() for step in (1, -1) for axis in (0, 1)], axis=1)
        print(f"DPPy: {duration(once(lambda: ust_sampler_wilson(neighbours.tolist(), random_state=0))[0])} (one tree)")


ROWS = {row.__name__: row for row in (gaussian, plane, polyharmonic, rescale, block, nonsymmetric, penalty, tree)}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rows = sys.argv[1:] or DEFAULT.split()
    if len(rows) == 1:
        print(f"--- {rows[0]}", flush=True)
        name, *arguments = rows[0].split(":")
        ROWS[name](*(int(argument) if argument.isdigit() else argument for argument in arguments))
    else:
        print_device()
        for row in rows:
            subprocess.run([sys.executable, "-m", "benchmarks.large", row], check=True)

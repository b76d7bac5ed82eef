"""`select` beside pyversity, a NumPy loop and submodlib, in float32. Name sections to run only those."""

import resource
import subprocess
import sys
import time
import tracemalloc

import jax
import numpy as np
import scipy.sparse
from pyversity import diversify

import jdpp
from benchmarks.timing import duration, once, print_device, print_header, print_ratio, print_row, side_by_side

SMALL = [(100, 384, 10), (100, 1024, 50), (1000, 768, 20), (576, 4096, 128)]
LARGE = (20_000, 768, 500)


def embeddings(n: int, dimension: int, topics: int = 0, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Normal features, about the centres of `topics` if there are any, and uniform scores."""
    rng = np.random.default_rng(seed)
    features = rng.standard_normal((n, dimension), np.float32)
    if topics:
        centres = rng.standard_normal((topics, dimension), np.float32)
        features += centres[rng.integers(topics, size=n)] + centres[0][::-1]
    return features, rng.random(n, np.float32)


def log_determinant(features: np.ndarray, scores: np.ndarray, items: np.ndarray) -> float:
    """Of the kernel that both sides search at diversity 0.5."""
    rows = features[items].astype(float)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    standardised = (scores - scores.mean()) / (scores.std() or 1)
    return np.linalg.slogdet(rows @ rows.T)[1] + standardised[items].sum(dtype=float)


def compare(shape: tuple[int, int, int], topics: int, scored: bool) -> None:
    n, dimension, size = shape
    features, scores = embeddings(n, dimension, topics)
    scores = scores if scored else np.ones_like(scores)
    given = scores if scored else None
    jitted = jax.jit(lambda features, scores: jdpp.select(features, size, scores=scores))
    sides = (
        lambda: jdpp.select(features, size, scores=given),
        lambda: np.asarray(jitted(features, given)),
        lambda: diversify(features, scores, size, strategy="dpp").indices,
    )
    if shape == LARGE:
        jitted.lower(features, given).compile()
        (*ours, theirs), picks = zip(*map(once, sides), strict=True)
    else:
        *ours, theirs = side_by_side(*sides, rounds=3, burst=5 if n * size > 50_000 else 41)[0]
        picks = [side() for side in sides]
    mine, _, other = (log_determinant(features, scores, items) for items in picks)
    data = ("topics" if topics else "normal") + ("" if scored else ", no scores")
    cells = (f"{duration(seconds)}, {theirs / seconds:.1f}×" for seconds in ours)
    if scored != (n == 600) and not topics and (n, size) in [(100, 10), (600, 120), (20_000, 500)]:
        print_ratio(f"select, {size} of {n:,} × {dimension:,}", "pyversity", ours[0], theirs)
    print_row(f"{n:,}, {dimension:,}, {size}", data, duration(theirs), *cells, f"{mine - other:.2g}")


def cosines() -> None:
    print_header("n, dimension, size", "data", "pyversity", "`select`", "under `jit`", "gain in log det")
    for shape in (*SMALL, LARGE):
        for topics in (0, 20) if shape[0] > 100 else (0,):
            compare(shape, topics, scored=True)
    compare((600, 3584, 120), 0, scored=False)


def sparse(n: int = 50_000, dimension: int = 100_000, entries: int = 60) -> None:
    rng = np.random.default_rng(0)
    places = np.repeat(np.arange(n), entries), rng.integers(dimension, size=n * entries)
    matrix = scipy.sparse.csr_array((rng.random(n * entries), places), shape=(n, dimension))
    seconds = once(lambda: jdpp.select(matrix, 20))[0]
    tracemalloc.start()
    jdpp.select(matrix, 20)
    print_header("20 of a sparse matrix", "first call", "peak memory / input")
    ratio = tracemalloc.get_traced_memory()[1] / (matrix.data.nbytes + matrix.indices.nbytes)
    tracemalloc.stop()
    print_row(f"{n:,} × {dimension:,}, {entries} entries a row", duration(seconds), f"{ratio:.1f}")


def batch() -> None:
    rerank = jax.jit(jax.vmap(lambda features, scores: jdpp.select(features, 10, scores=scores)))
    print_header("256 queries of 100, 384, 10", "pyversity, a query", "from NumPy arrays", "from JAX arrays")
    for topics in (0, 20):
        queries = [embeddings(100, 384, topics, seed) for seed in range(256)]
        host = [np.stack(part) for part in zip(*queries, strict=True)]
        *ours, theirs = side_by_side(
            *(lambda given=given: np.asarray(rerank(*given)) for given in (host, jax.device_put(host))),
            lambda queries=queries: [diversify(*query, 10, strategy="dpp") for query in queries],
            rounds=3,
            burst=3,
        )[0]
        cells = (f"{duration(seconds / 256)}, {theirs / seconds:.1f}×" for seconds in ours)
        print_row("topics" if topics else "normal", duration(theirs / 256), *cells)


def first() -> None:
    print_header("n, dimension, size", "options", "first call in a process", "then with n - 1")
    for shape, options in [(SMALL[0], "none"), (SMALL[3], "none"), (SMALL[2], "window"), (SMALL[2], "kernel")]:
        subprocess.run([sys.executable, "-m", "benchmarks.select", "one-first", options, *map(str, shape)], check=True)


def one_first(options: str, n: int, dimension: int, size: int) -> None:
    features, scores = embeddings(n, dimension)
    chosen = {"none": {}, "window": {"window": 5}, "kernel": {"kernel": jdpp.kernels.Gaussian(30.0)}}[options]
    times = [once(lambda m=m: jdpp.select(features[:m], size, scores=scores[:m], **chosen))[0] for m in (n, n - 1)]
    print_row(f"{n:,}, {dimension:,}, {size}", options, *map(duration, times))


def cloud(n: int) -> np.ndarray:
    return np.random.default_rng(0).random((n, 8), np.float32)


def gaussian(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """At length scale 0.5."""
    return np.exp(-2 * (np.sum(points**2, 1)[:, None] + np.sum(others**2, 1)[None, :] - 2 * points @ others.T))


def report(name: str, points: np.ndarray, seconds: float, items: np.ndarray) -> None:
    chosen = points[items].astype(float)
    value = np.linalg.slogdet(gaussian(chosen, chosen) + 1e-4 * np.eye(len(items)))[1]
    print_row(f"{len(items):,} of {len(points):,}", name, duration(seconds), f"{value:.1f}")


def kernel(n: int = 100_000, size: int = 5000) -> None:
    """The time includes compilation."""
    print_header("Gaussian kernel", "by", "time", "log det")
    points = cloud(n)
    seconds, items = once(lambda: jdpp.select(points, size, kernel=jdpp.kernels.Gaussian(0.5)))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    report(f"jdpp, in {peak:.1f} GiB", points, seconds, items)


def kernel_numpy(n: int = 100_000, size: int = 5000, stride: int = 1) -> None:
    points, rows = cloud(n), np.full((size, n), np.float32(1e-6))
    gains, squares, items = np.full(n, 1 + 1e-4, np.float32), np.sum(points**2, axis=1), []
    start = time.perf_counter()
    for step in range(stride // 2, size, stride):
        items.append(item := np.argmax(gains))
        row = np.exp(4 * (points @ points[item]) - 2 * (squares + squares[item]))
        rows[step] = (row - rows[:step, item] @ rows[:step]) / np.sqrt(gains[item])
        gains -= rows[step] ** 2
        gains[item] = -np.inf
    seconds = time.perf_counter() - start
    if stride == 1:
        report("NumPy, lazy rows", points, seconds, np.array(items))
    else:
        print_row(f"{size:,} of {n:,}", f"NumPy, from every {stride}th step", duration(stride * seconds), "")


def kernel_numpy_sampled() -> None:
    """The whole loop takes minutes."""
    kernel_numpy(stride=50)


def submodlib(n: int = 5000, size: int = 250) -> None:
    """It needs the n × n kernel. Its set-up is timed with its lazy search, and the kernel's evaluation is not."""
    from submodlib import LogDeterminantFunction

    points = cloud(n)
    ours = once(lambda: jdpp.select(points, size, kernel=jdpp.kernels.Gaussian(0.5)))
    report("jdpp", points, *ours)
    similarity = gaussian(points, points)

    def search() -> np.ndarray:
        function = LogDeterminantFunction(n=n, mode="dense", lambdaVal=1e-4, sijs=similarity)
        return np.array([item for item, _ in function.maximize(size, optimizer="LazyGreedy", show_progress=False)])

    report("submodlib", points, *(theirs := once(search)))
    print_ratio("select under a kernel, first call", "submodlib", ours[0], theirs[0])


if __name__ == "__main__":
    if sys.argv[1:2] == ["one-first"]:
        one_first(sys.argv[2], *map(int, sys.argv[3:]))
    else:
        print_device()
        kernels = (kernel, kernel_numpy_sampled, kernel_numpy, submodlib)
        for section in (*kernels, cosines, first, sparse, batch):
            if section.__name__ in sys.argv[1:] or (not sys.argv[1:] and section is not kernel_numpy):
                section()

"""jdpp under `jit` beside the lines of JAX that a user would write instead, both in float32."""

import os
import time
from collections.abc import Callable
from typing import Any

# With two threads, the hand-written batched factorisations can hang.
os.environ.setdefault("PJRT_NPROC", "16")

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jdpp
from benchmarks.timing import duration, print_device, print_header, print_ratio, print_row, side_by_side

RNG, ITEMS, KEY = np.random.default_rng(0), np.arange(12), jax.random.key(0)
Function = Callable[[Array], Array]


def log_det(matrix: Array) -> Array:
    return 2 * jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(matrix))))


def gaussian(points: Array, length: float = 3.0) -> Array:
    squares = jnp.sum(points * points, axis=1)
    return jnp.exp((2 * points @ points.T - squares[:, None] - squares) / 2 / length**2)


def from_factor(F: Array) -> Array:
    return log_det(F[ITEMS] @ F[ITEMS].T) - log_det(jnp.eye(F.shape[1]) + F.T @ F)


def at_size(F: Array) -> Array:
    """From `eigvalsh`, and a scan for the elementary symmetric polynomial."""

    def times(row: Array, value: Array) -> tuple[Array, None]:
        return row.at[1:].add(value * row[:-1]), None

    row = jax.lax.scan(times, jnp.eye(len(ITEMS) + 1)[0], jnp.linalg.eigvalsh(F.T @ F))[0]
    return log_det(F[ITEMS] @ F[ITEMS].T) - jnp.log(row[-1])


def from_points(points: Array, length: float = 3.0) -> Array:
    return log_det(gaussian(points[ITEMS], length)) - log_det(jnp.eye(len(points)) + gaussian(points, length))


def mean_size(points: Array) -> Array:
    return len(points) - jnp.trace(jnp.linalg.inv(jnp.eye(len(points)) + gaussian(points)))


def draw(F: Array) -> Array:
    """An SVD and the chain rule, on the ten leading vectors. It leaves out the choice among them."""

    def pick(rows: Array, key: Array) -> tuple[Array, Array]:
        item = jax.random.categorical(key, jnp.log(jnp.sum(rows**2, axis=1)))
        direction = rows[item] / jnp.linalg.norm(rows[item])
        return rows - jnp.outer(rows @ direction, direction), item

    return jax.lax.scan(pick, jnp.linalg.svd(F, full_matrices=False)[0][:, :10], jax.random.split(KEY, 10))[1]


def low_rank(F: Array, size: int | None = None) -> jdpp.Process:
    dpp = jdpp.LEnsemble(jdpp.LowRank(F))
    return dpp if size is None else jdpp.FixedSize(dpp, size)


def gram(points: Array, length: float = 3.0) -> jdpp.Gram:
    return jdpp.Gram(jdpp.kernels.Gaussian(length), points)


FACTORS, CLOUDS = [(1, 2000, 128), (32, 200, 64)], [(1, 1000, 16), (32, 100, 16)]
# job: (ours, by hand, the shapes of batches)
GRADIENTS: dict[str, tuple[Function, Function, list[tuple[int, int, int]]]] = {
    "`log_prob`, factor": (lambda F: jdpp.log_prob(low_rank(F), ITEMS), from_factor, FACTORS),
    "`log_prob`, `Gram`": (lambda x: jdpp.log_prob(jdpp.LEnsemble(gram(x)), ITEMS), from_points, CLOUDS),
    "`log_prob`, dense": (lambda x: jdpp.log_prob(jdpp.LEnsemble(gaussian(x)), ITEMS), from_points, CLOUDS),
    "`expected_size`, dense": (lambda x: jdpp.expected_size(jdpp.LEnsemble(gaussian(x))), mean_size, CLOUDS),
    "`log_prob` at size 12, factor": (lambda F: jdpp.log_prob(low_rank(F, 12), ITEMS), at_size, FACTORS[:1]),
}


def compiled(function: Function, data: Array) -> tuple[Any, float, int]:
    """The program, the seconds that it took to trace and compile, and its temporary bytes, at least the input's."""
    jax.clear_caches()
    start = time.perf_counter()
    program = jax.jit(function).lower(data).compile()
    return program, time.perf_counter() - start, max(program.memory_analysis().temp_size_in_bytes, data.nbytes)


def compare(job: str, ours: Function, theirs: Function, data: np.ndarray) -> None:
    placed = jnp.asarray(data)
    programs, compiling, memory = zip(*(compiled(function, placed) for function in (ours, theirs)), strict=True)
    running = side_by_side(*(lambda program=program: program(placed) for program in programs), burst=5)[0]
    pairs = compiling, running, memory
    shape = " × ".join(map("{:,}".format, data.shape))
    cells = [f"{a / b:.1f}" for a, b in pairs]
    if data.ndim == 3 and len(data) > 1:
        # The hand-written batch runs on more threads than there are cores, so its time says little.
        cells[1] = ""
    elif job.startswith("gradient of `log_prob`, "):
        print_ratio(job.replace("`", ""), "hand-written JAX", *running)
    if job == "gradient of `log_prob`, factor" and len(data) == 1:
        print_ratio("compiling the gradient of log_prob", "hand-written JAX", *compiling)
    print_row(
        job.removeprefix("gradient of "),
        shape.removeprefix("1 × "),
        duration(compiling[0]),
        duration(running[0]),
        *cells,
    )


def spread_out(points: np.ndarray, count: int) -> np.ndarray:
    return points[np.sort(jdpp.select(points, count, kernel=jdpp.kernels.Gaussian(1.5)))]


def gradient(function: Function) -> Function:
    return jax.grad(lambda batch: jax.vmap(function)(batch).sum())


if __name__ == "__main__":
    print_device()
    print_header("job", "shape", "compile", "run", "× compile", "× run", "× memory")
    for job, (ours, theirs, shapes) in GRADIENTS.items():
        for shape in shapes:
            scale = shape[1] ** -0.5 if "factor" in job else 1
            compare(f"gradient of {job}", gradient(ours), gradient(theirs), scale * RNG.normal(size=shape))
    # Points spread over a sphere, so that this pair is the only close one.
    cloud = RNG.normal(size=(20_000, 12))
    cloud = spread_out(4 * cloud / np.linalg.norm(cloud, axis=1, keepdims=True), 1000)
    cloud[500] = cloud[900] + 1e-3
    pair = (
        gradient(lambda x: jdpp.log_prob(jdpp.LEnsemble(gram(x, 1.5)), ITEMS)),
        gradient(lambda x: from_points(x, 1.5)),
    )
    compare("`log_prob`, `Gram` with a close pair", *pair, cloud[None])
    compare("a draw of 10", lambda F: jdpp.sample(KEY, low_rank(F, 10)).indices, draw, RNG.normal(size=(500, 32)))
    entries = (lambda x: jdpp.as_dense(gram(x, 30.0)), lambda x: gaussian(x, 30.0))
    compare("entries of a `Gram`", *entries, RNG.normal(size=(2000, 768)))

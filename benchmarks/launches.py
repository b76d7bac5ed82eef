"""The kernels that an accelerator would launch and its waits for the host, counted by running its code on the CPU.

A fusion for the CPU stands in for a kernel, so the counts and the times derived from them are estimates.
"""

import os

# Otherwise a small loop runs as one kernel, and with two threads batched LAPACK calls can hang.
os.environ["XLA_FLAGS"] = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=0"
os.environ["PJRT_NPROC"] = "16"

import re
import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jdpp
from benchmarks.timing import duration, print_header, print_row
from jdpp import continuous
from jdpp._base import compilation

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
LAUNCH_SECONDS, WAIT_SECONDS = 5e-6, 20e-6
OPERATION = re.compile(r"\s+(?P<root>ROOT )?%(?P<name>\S+) = .*?[])}] (?P<kind>[a-z-]+)\(")


def process(n: int, rank: int) -> jdpp.Process:
    return jdpp.FixedSize(jdpp.LEnsemble(jdpp.LowRank(RNG.normal(size=(n, rank)).astype("f4"))), 20)


def grid_edges(side: int) -> np.ndarray:
    nodes = np.arange(side * side).reshape(side, side)
    return np.concatenate([np.stack([x[:-1].ravel(), x[1:].ravel()], axis=1) for x in (nodes, nodes.T)])


def chain(key: jax.Array, dpp: jdpp.Process) -> jdpp.Subset:
    return jdpp.gibbs.run(key, dpp, num_samples=1, burn_in=500, thinning=500, subset=range(20))


# name: (a function of a key and one more argument, what makes that argument)
JOBS: dict[str, tuple[Callable[[jax.Array, Any], Any], Callable[[], Any]]] = {
    "1,000 draws of 20": (lambda key, x: jdpp.sample(key, x, shape=1000), lambda: jdpp.prepare(process(10_000, 64))),
    "one draw of 20": (jdpp.sample, lambda: jdpp.prepare(process(10_000, 64))),
    "greedy search for 100": (lambda _, dpp: jdpp.greedy_map(dpp.dpp, 100), lambda: process(2000, 200)),
    "1,000 Gibbs steps": (chain, lambda: process(2000, 200)),
    "one pattern of 100 points": (
        continuous.sample,
        lambda: continuous.prepare(continuous.Gaussian(100, 0.05), continuous.Box([0, 0], [1, 1])),
    ),
    "a tree on a 30 × 30 grid, under `jit`": (
        lambda key, edges: jdpp.graphs.sample_tree(key, edges, 900),
        lambda: grid_edges(30),
    ),
}


def roles(text: str) -> dict[str, tuple[bool, bool]]:
    """For each operation of a compiled program, whether it is a kernel, and whether the host waits for it."""
    open_ended = [line for line in text.splitlines() if " while(" in line and "known_trip_count" not in line]
    tests, found = set(re.findall(r"condition=(%[\w.-]+)", "".join(open_ended))), {}
    for computation in text.split("\n\n"):
        for match in filter(None, map(OPERATION.match, computation.splitlines())):
            is_test = bool(match["root"]) and computation.split()[0] in tests
            is_kernel = match["kind"] not in ("while", "conditional", "call", "copy")
            found[match["name"]] = is_kernel, is_test or match["kind"] == "conditional"
    return found


def count(function: Callable[..., Any], *arguments: Any) -> tuple[int, int]:
    """The kernels and the waits of one call."""
    with compilation.changed(on_cpu=False):
        program = jax.jit(function).lower(*arguments).compile()
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(program(*arguments))
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    runs = Counter(event.name for plane in profile.planes for line in plane.lines for event in line.events)
    kernels, waits = sum(runs[name] * np.array(role, int) for name, role in roles(program.as_text()).items())
    return kernels, waits


if __name__ == "__main__":
    print_header("job", "kernels", "waits", "estimated overhead")
    for name, (job, argument) in JOBS.items():
        if name in (sys.argv[1:] or [name]):
            kernels, waits = count(job, KEY, argument())
            print_row(name, f"{kernels:,}", f"{waits:,}", duration(kernels * LAUNCH_SECONDS + waits * WAIT_SECONDS))

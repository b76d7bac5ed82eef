"""jdpp in NVIDIA's XLA compiler, for an A100 that need not be there. Nothing runs, so there are no run times.

make gpu-compiler

That installs the compiler in an environment of its own, which needs Linux on x86-64. With the word `verbs`, this
compiles every function of the table of portability in both precisions, and lists those that fail.
"""

import os

os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1", "JAX_ENABLE_COMPILATION_CACHE": "0"}

import re
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import topologies

import jdpp
from benchmarks.timing import duration, print_header, print_row
from jdpp.check import _by_hand as by_hand
from jdpp.check import _speed as speed

# From NVIDIA's data sheet of the A100 with 80 GB.
CARD = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}
KERNEL = re.compile(r" (fusion|custom-call|sort|copy)\(")
JOBS: dict[str, Callable[[], speed.Job]] = {
    "a draw of 20 from 10,000 × 64": lambda: speed.new_draw(20, 10_000, 64),
    "a draw of 5 from each of 1,000 factors of 1,000 × 16": lambda: speed.mapped_draws(1000, 5, 1000, 16),
    "gradient of `log_prob`, 256 subsets of 20 of 10,000 × 64": lambda: speed.gradient(256, 20, 10_000, 64),
    "`select`, 20 of 10,000 × 64": lambda: speed.selection(20, 10_000, 64),
    "`to_marginal`, dense, n = 1,000": lambda: speed.Job(
        lambda L: jdpp.to_marginal(jdpp.LEnsemble(L)), by_hand.marginal, (np.eye(1000, dtype=np.float32),)
    ),
}


def compiled(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The program, and the processor's seconds for tracing and compiling it."""
    jax.devices()
    card = " ".join(f"{name}: {value}" for name, value in CARD.items())
    target = f'platform_name: "CUDA" gpu_device_info {{ {card} }} dnn_version_info {{ major: 9 minor: 10 }}'
    (device,) = topologies.get_topology_desc("gpu", "cuda", target_config=target, topology="1x1x1").devices
    on_card = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=on_card), arguments)
    start = time.process_time()
    with jax.default_matmul_precision("highest"):
        return jax.jit(function, out_shardings=on_card).lower(*shapes).compile(), time.process_time() - start


def kernels(program: Any) -> int:
    """How many the program holds, in all its loops and branches."""
    return len(KERNEL.findall("".join(x for x in program.as_text().split("\n\n") if "fused" not in x.split("(")[0])))


def launches(program: Any) -> int:
    """How many kernels one call launches, if its loops have a fixed length and it takes no branch."""
    parts = {part.split()[0]: part for part in program.as_text().split("\n\n") if part.strip()}

    def within(part: str) -> int:
        loops = (
            re.search(r'body=(%[\w.-]+).*"known_trip_count":\{"n":"(\d+)"', x) for x in re.findall(r" while\(.*", part)
        )
        return len(KERNEL.findall(part)) + sum(int(loop[2]) * within(parts[loop[1]]) for loop in loops)

    return within(parts["ENTRY"])


def compare() -> None:
    print_header("job", "compile", "× by hand", "temporary memory", "× by hand", "kernels", "by hand")
    for name, make in JOBS.items():
        *functions, arguments = make()
        sides = []
        for function in functions:
            times = [(jax.clear_caches(), compiled(function, *arguments))[1] for _ in range(3)]
            program, seconds = min(times, key=lambda pair: pair[1])
            sides.append((seconds, program.memory_analysis().temp_size_in_bytes, kernels(program)))
        seconds, memory, counts = zip(*sides, strict=True)
        ratios = [f"{ours / theirs:.1f}" for ours, theirs in (seconds, memory)]
        print_row(name, duration(seconds[0]), ratios[0], f"{memory[0] / 1e6:.3g} MB", ratios[1], *counts)
    features = np.zeros((2000, 200), np.float32)
    greedy = launches(compiled(lambda F: jdpp.greedy_map(jdpp.LEnsemble(jdpp.LowRank(F)), 100), features)[0])
    select = launches(compiled(lambda F: jdpp.select(F, 100), features)[0])
    print(f"\nFor 100 picks from 2,000 × 200, `greedy_map` launches {greedy} kernels and `select` {select}.")


def every_verb(dtype: type) -> int:
    """The number that do not compile."""
    from tests.portability import table

    failures = 0
    for name, kind in table.one_cell_a_row():
        with jax.enable_x64(dtype is np.float64):
            try:
                outcome = duration(compiled(*table.row(name, kind, dtype))[1])
            except Exception as error:
                outcome, failures = f"{type(error).__name__}: {error}", failures + 1
        print(f"{name}, {kind}, {dtype.__name__}: {outcome}", flush=True)
        jax.clear_caches()
    return failures


if __name__ == "__main__":
    if "verbs" in sys.argv:
        sys.exit(sum(every_verb(getattr(np, name)) for name in sys.argv[2:] or ("float32", "float64")) > 0)
    compare()

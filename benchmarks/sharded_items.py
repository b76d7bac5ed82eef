"""Working memory on each of four devices when the items are sharded, beside that of one device.

The figures are the compiler's own allocation. `python -m benchmarks.sharded_items` makes four virtual CPU devices.
"""

import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jdpp
from benchmarks.timing import print_header, print_row

N, RANK, SIZE = 200_000, 32, 8


def low_rank(F: jax.Array) -> jdpp.Process:
    return jdpp.FixedSize(jdpp.LEnsemble(jdpp.LowRank(F)), SIZE)


def gaussian(x: jax.Array) -> jdpp.Gram:
    return jdpp.Gram(jdpp.kernels.Gaussian(8.0), x)


def score(F: jax.Array) -> jax.Array:
    return jdpp.log_prob(jdpp.LEnsemble(jdpp.LowRank(F)), [[3, len(F) - 1], [len(F) // 2]]).sum()


JOBS: dict[str, Callable[[jax.Array], Any]] = {
    "prepare": lambda F: jdpp.prepare(low_rank(F)),
    "sample": lambda F: jdpp.sample(jax.random.key(0), low_rank(F), shape=(16,)).indices,
    "log_prob and its gradient": jax.value_and_grad(score),
    "inclusion_probabilities": lambda F: jdpp.inclusion_probabilities(low_rank(F)),
    "with a core": lambda F: jdpp.inclusion_probabilities(
        jdpp.FixedSize(jdpp.LEnsemble(jdpp.LowRank(F, np.ones(RANK))), SIZE)
    ),
    "greedy_map": lambda F: jdpp.greedy_map(low_rank(F)).indices,
    "low_rank_approximation": lambda x: jdpp.low_rank_approximation(gaussian(x), max_rank=RANK)[0].factor,
}


def rows_over(devices: int, axis_type: AxisType) -> NamedSharding:
    mesh = jax.make_mesh((devices,), ("items",), (axis_type,), devices=jax.devices()[:devices])
    return NamedSharding(mesh, PartitionSpec("items"))


def footprint(job: str, sharding: NamedSharding | None) -> tuple[int, int, Any]:
    """Bytes on one device, the most numbers in an array that it gathers, and the program."""
    program = jax.jit(JOBS[job]).lower(jax.ShapeDtypeStruct((N, RANK), np.float32, sharding=sharding)).compile()
    memory, gathered = program.memory_analysis(), re.findall(r"\[([\d,]+)\]\S* all-gather", program.as_text() or "")
    assert memory is not None
    used = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return used, max((int(np.prod(list(map(int, shape.split(","))))) for shape in gathered), default=0), program


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    print_header("job", "one device", "share on automatic axes", "on explicit axes", "largest gather")
    for job in JOBS:
        alone = footprint(job, None)[0]
        spread = [footprint(job, rows_over(4, kind)) for kind in (AxisType.Auto, AxisType.Explicit)]
        shares = (f"{used / alone:.2f}" for used, *_ in spread)
        print_row(job, f"{alone / 1e6:.0f} MB", *shares, f"{max(gathered for _, gathered, _ in spread):,}")

"""Clocks and tables shared by the benchmarks."""

import os
import platform
import statistics
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import jax


def print_device() -> None:
    """Say what the figures below were measured on."""
    devices = jax.devices()
    print(f"JAX {jax.__version__} on {len(devices)} x {devices[0].device_kind} ({devices[0].platform})\n")


def once(function: Callable[[], Any]) -> tuple[float, Any]:
    """Seconds until the result of one call is ready, and that result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def median_seconds(function: Callable[[], Any], repeats: int = 5, budget: float = 2.0) -> float:
    """Median time of up to `repeats` calls, stopping early once `budget` seconds are spent."""
    times: list[float] = []
    while len(times) < repeats and sum(times) < budget:
        times.append(once(function)[0])
    return statistics.median(times)


def side_by_side(*functions: Callable[[], Any], rounds: int = 3, burst: int = 1) -> tuple[list[float], float]:
    """Median warm times of functions that take turns, so that a drift in the machine's speed hits all alike.

    Also the extra time of the first call of the first function, which is tracing and compilation.
    """

    def turn(function: Callable[[], Any]) -> float:
        # The threads of the previous turn spin for a while before they sleep.
        time.sleep(0.2)
        return median_seconds(function, burst)

    first, *_ = (once(function)[0] for function in functions)
    times = [[turn(function) for function in functions] for _ in range(rounds)]
    warm = [statistics.median(column) for column in zip(*times, strict=True)]
    return warm, max(first - warm[0], 0.0)


def warm_and_compile(function: Callable[[], Any], repeats: int = 5, budget: float = 2.0) -> tuple[float, float]:
    """Median warm time, and the extra time of the first call, which is tracing and compilation."""
    first = once(function)[0]
    warm = median_seconds(function, repeats, budget)
    return warm, max(first - warm, 0.0)


def duration(seconds: float) -> str:
    """A time with three significant digits and a fitting unit."""
    scale, unit = (1, "s") if seconds >= 0.9995 else (1e3, "ms") if seconds >= 0.9995e-3 else (1e6, "µs")
    return f"{seconds * scale:.3g} {unit}"


def print_header(*columns: str) -> None:
    """Start a Markdown table."""
    print_row(*columns)
    print_row(*["---"] * len(columns))


def print_row(*cells: object) -> None:
    """One row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_ratio(job: str, peer: str, seconds: float, peer_seconds: float) -> None:
    """One bar of the picture that `benchmarks.report` draws."""
    print(f"<!-- {job} | {peer} | {peer_seconds / seconds:.3g} -->", flush=True)


def compiled_bytes(function: Callable[..., Any], *arguments: Any) -> int:
    """Bytes of the outputs and temporaries of `function`, from the compiler's own allocation."""
    memory = jax.jit(function).lower(*arguments).compile().memory_analysis()
    assert memory is not None
    return memory.output_size_in_bytes + memory.temp_size_in_bytes


if __name__ == "__main__":
    peers = ", ".join(f"{name} {version(name)}" for name in ("JAX", "NumPy", "DPPy", "pyversity"))
    print(f"Measured on {os.cpu_count()} cores ({platform.machine()}, {jax.default_backend()}) with {peers}.")

"""Settings for the tests and doctests: float64 unless a test asks otherwise, and no implicit rank promotion."""

import gc
import os
from importlib import import_module
from importlib.metadata import version

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import numpy as np
import pytest

from jdpp._base import compilation, versions

# The oldest supported JAX has it under another name.
jax.enable_x64 = versions.enable_x64
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing is faster without pytest's deep stacks in every operation, and without frequent collections.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 50, 50)


def pytest_addoption(parser):
    parser.addoption("--xla-defaults", action="store_true", help="compile as users do, `tiny` tests too")
    parser.addoption("--as-accelerator", action="store_true", help="run the code for GPUs and TPUs, on the CPU")
    parser.addoption("--as-tpu", action="store_true", help="the same, with a TPU's algorithms and its range of float64")


def is_accelerator(config):
    return config.getoption("--as-accelerator") or config.getoption("--as-tpu")


def pytest_configure(config):
    """Compiling is most of the suite's time, and these flags halve it. XLA reads them once a process."""
    os.environ.setdefault("JDPP_USERS_XLA_FLAGS", os.environ.get("XLA_FLAGS", ""))
    flags = ["--xla_backend_optimization_level=1", "--xla_cpu_parallel_codegen_split_count=1"]
    flags += ["--xla_cpu_use_fusion_emitters=false"] * version("jaxlib").startswith("0.10.")
    if not config.getoption("--xla-defaults"):
        os.environ["XLA_FLAGS"] = " ".join([os.environ["JDPP_USERS_XLA_FLAGS"], *flags]).strip()
    if is_accelerator(config):
        # That code batches LAPACK calls, which can hang a pool of few threads.
        os.environ["PJRT_NPROC"] = "16"


@pytest.fixture(autouse=True, scope="session")
def _platform(request):
    if request.config.getoption("--as-tpu"):
        import_module("tests.portability.tpu").imitate()
    with compilation.changed(on_cpu=False if is_accelerator(request.config) else None):
        yield


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """Runs a test twice: in JAX's default 32-bit mode, and in 64-bit mode."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture(autouse=True)
def _unoptimised_if_tiny(request):
    """Doctests and tests marked `tiny` run for microseconds, so optimising their code at all is wasted."""
    is_tiny = request.node.get_closest_marker("tiny") or isinstance(request.node, pytest.DoctestItem)
    is_exactness = request.node.get_closest_marker("exactness") or request.config.getoption("--xla-defaults")
    jax.config.update("jax_disable_most_optimizations", bool(is_tiny and not is_exactness))


@pytest.fixture(autouse=True)
def _release_optimised_code(request):
    """With XLA's own settings a program holds many more memory maps, and one file of slow tests can pass the limit."""
    yield
    if request.config.getoption("--xla-defaults") and request.node.get_closest_marker("slow"):
        jax.clear_caches()


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code(request):
    """Each executable holds memory maps, and a whole run would pass the kernel's limit on them."""
    yield
    if "tests" in request.path.parts:
        jax.clear_caches()

"""Settings for the tests and doctests: float64 unless a test asks otherwise, and no implicit rank promotion."""

import gc
import os
from importlib.metadata import version

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import numpy as np
import pytest
from jax._src import compiler

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing is faster without pytest's deep stacks in every operation, and without frequent collections.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000, 50, 50)

# Compiling is most of the suite's time, and these options halve it.
CHEAP_OPTIONS = {"xla_backend_optimization_level": 1, "xla_cpu_parallel_codegen_split_count": 1}
if version("jaxlib").startswith("0.10."):
    CHEAP_OPTIONS["xla_cpu_use_fusion_emitters"] = False
HOLDS_CHEAP_CODE = pytest.StashKey[bool]()


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """Runs a test twice: in JAX's default 32-bit mode, and in 64-bit mode."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture(autouse=True)
def _compiler_settings(request, monkeypatch):
    """Tests marked `exactness` compile as users do, and the others cheaply.

    XLA_FLAGS is read once a process, so the options are added to each compilation instead. Doctests and tests marked
    `tiny` run for microseconds, so optimising their code at all is wasted.
    """
    is_cheap = not request.node.get_closest_marker("exactness")
    is_tiny = request.node.get_closest_marker("tiny") or isinstance(request.node, pytest.DoctestItem)
    jax.config.update("jax_disable_most_optimizations", is_cheap and bool(is_tiny))
    if not is_cheap and request.config.stash.get(HOLDS_CHEAP_CODE, False):
        jax.clear_caches()
    request.config.stash[HOLDS_CHEAP_CODE] = is_cheap
    get_compile_options = compiler.get_compile_options

    def cheap_options(*args, env_options_overrides=None, **kwargs):
        overrides = CHEAP_OPTIONS | (env_options_overrides or {})
        if jax.config.read("jax_disable_most_optimizations"):
            overrides["xla_backend_optimization_level"] = 0
        return get_compile_options(*args, env_options_overrides=overrides, **kwargs)

    if is_cheap:
        monkeypatch.setattr(compiler, "get_compile_options", cheap_options)


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code(request):
    """Each executable holds memory maps, and a whole run would pass the kernel's limit on them."""
    yield
    if "tests" in request.path.parts:
        jax.clear_caches()

"""Every cell of the table through jit, vmap and grad, lowered for TPU and CUDA.

The whole table takes longer than CI may. By default a function runs in float32 on one of its processes, a
different one from row to row. JDPP_TABLE=whole takes every process in both precisions, and JDPP_TABLE=execute also
runs each cell on the CPU and compares it with the untransformed call.
"""

import functools
import gc
import inspect
import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import source_info_util

import jdpp
from tests.isolated import ROOT
from tests.portability import table

pytestmark = pytest.mark.tiny
DEPTH = os.environ.get("JDPP_TABLE")


@pytest.fixture(autouse=True)
def _small_heap():
    """The leak checker collects garbage after every inner trace, which is slow unless old objects are set aside."""
    gc.freeze()
    yield
    gc.unfreeze()


def cells():
    for number, (name, one) in enumerate(table.one_cell_a_row()):
        marks = pytest.mark.slow if number % 8 else ()
        for kind in table.rows()[name] if DEPTH else [one]:
            for dtype in (np.float32, np.float64) if DEPTH else (np.float32,):
                yield pytest.param(name, kind, dtype, id=f"{name}-{kind}-{dtype.__name__}", marks=marks)


def double_precision_sources(jaxpr):
    """Lines that compute in 64 bits. A Python number is weakly typed, and takes the type of what it meets."""
    for equation in jaxpr.eqns:
        types = [variable.aval for variable in equation.outvars if hasattr(variable.aval, "weak_type")]
        if any(str(aval.dtype) in ("float64", "complex128") and not aval.weak_type for aval in types):
            yield source_info_util.summarize(equation.source_info)
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from double_precision_sources(inner)


@pytest.mark.parametrize(("name", "kind", "precision"), list(cells()))
def test_traces_and_lowers(name, kind, precision):
    # x64 stays on, so that a stray float64 constant would show in the float32 cells.
    function, argument = table.row(name, kind, precision)
    argument = jax.tree.map(lambda x: x.astype(precision) if x.dtype.kind == "f" else x, argument)
    batch = jax.tree.map(lambda x: jnp.stack([x, x]), argument)
    transformed = (lambda x: (function(x), ())) if name in table.WITHOUT_GRADIENT else table.with_gradient(function)
    with jax.checking_leaks():
        traced = jax.jit(jax.vmap(transformed)).trace(batch)
    program = traced.lower(lowering_platforms=("tpu", "cuda")).as_text()

    assert "callback" not in program
    for product in re.findall(r"stablehlo\.(?:dot_general|convolution).*f(?:32|64)>.*", program):
        assert "HIGHEST, HIGHEST" in product, product
    if precision is np.float32:
        assert not set(double_precision_sources(traced.jaxpr))
        assert all(jnp.finfo(leaf.dtype).bits == 32 for leaf in table.inexact_leaves(traced.out_info))
    if DEPTH == "execute":
        results, gradients = traced.lower().compile()(batch)
        assert all(np.isfinite(leaf).all() for leaf in table.inexact_leaves(gradients))
        expected = jax.jit(function)(argument)
        for actual, single in zip(jax.tree.leaves(results), jax.tree.leaves(expected), strict=True):
            assert not np.isnan(single).any()
            np.testing.assert_allclose(actual[1], single, rtol=0, atol=1e-3 if precision is np.float32 else 1e-9)


def test_the_table_and_the_documented_exceptions_cover_every_public_function():
    modules = [jdpp, jdpp.gibbs, jdpp.flat, jdpp.graphs, jdpp.nonsymmetric, jdpp.continuous, jdpp.learning]
    modules += [jdpp.ensembles, jdpp.estimation]
    public = {
        f"{module.__name__}.{name}".removeprefix("jdpp.")
        for module in modules
        for name in module.__all__
        if inspect.isfunction(inspect.unwrap(getattr(module, name)))
    } - {"flat.flat_limit_expand"}
    assert public <= {*table.VERBS, *table.OF_POINTS, *table.NOT_TRACEABLE, *table.FITS}
    page = (ROOT / "docs" / "jit.md").read_text()
    assert not [name for name in table.NOT_TRACEABLE | table.WITHOUT_GRADIENT if f"`{name}`" not in page]


FLOAT64_BRANCHES = {
    "log_prob": lambda dpp, key, items, x: jdpp.log_prob(dpp, items),
    "log_marginal": lambda dpp, key, items, x: jdpp.log_marginal(dpp, items[:1], items[1:]),
    "condition": lambda dpp, key, items, x: jdpp.condition(dpp, items[:1], items[1:2]),
    "rescale": lambda dpp, key, items, x: jdpp.rescale(dpp.varying, 2 + x),
    "restrict": lambda dpp, key, items, x: jdpp.restrict(dpp.varying, items),
    "thin": lambda dpp, key, items, x: jdpp.thin(dpp.varying, x),
    "generating_function": lambda dpp, key, items, x: jdpp.generating_function(dpp, x),
    "total": lambda dpp, key, items, x: jdpp.estimation.total(dpp, items, x * jnp.arange(6.0)),
    "variance": lambda dpp, key, items, x: jdpp.estimation.variance(dpp, x * jnp.arange(6.0)),
    "gibbs.run": lambda dpp, key, items, x: jdpp.gibbs.run(key, dpp, num_samples=2, num_chains=2),
    "gibbs.rhat": lambda dpp, key, items, x: jdpp.gibbs.rhat(dpp, jnp.tile(items, (2, 4, 1))),
    "truncated_spectrum": lambda dpp, key, items, x: jdpp.truncated_spectrum(
        key, table.process("lazy L", np.float32), 2
    ),
    "particle_hole": lambda dpp, key, items, x: jdpp.nonsymmetric.particle_hole(dpp.varying, items),
    "draw_orthogonal": lambda dpp, key, items, x: jdpp.nonsymmetric.draw_orthogonal(
        key, table.process("dense K", np.float32)
    ),
    "next_item_scores": lambda dpp, key, items, x: jdpp.learning.next_item_scores(
        table.process("dense L", np.float32), items
    ),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FLOAT64_BRANCHES)
def test_the_float64_branch_of_a_closed_over_process_lowers_while_x64_is_off(name):
    """JAX lowers some operations by tracing them again, in the caller's mode. A TPU gets no such branch."""
    kinds = ["fixed extended", "nonsymmetric L", "low-rank L", "lazy L", "fixed complex K"]
    with jax.enable_x64(False):
        for kind in kinds if DEPTH else [kinds[list(FLOAT64_BRANCHES).index(name) % len(kinds)]]:
            program = functools.partial(FLOAT64_BRANCHES[name], table.process(kind, np.float32))
            traced = jax.jit(program).trace(table.key(), jnp.array([0, 2, 5]), 0.5)
            texts = [traced.lower(lowering_platforms=(platform,)).as_text() for platform in ("cpu", "cuda", "tpu")]
            assert [bool(re.search(r"stablehlo\.(add|multiply).*f64>", text)) for text in texts] == [
                True,
                True,
                False,
            ], kind

"""What the programs for GPUs and TPUs hold and launch, and that they give the CPU's results."""

import math
import re
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jdpp
from jdpp import continuous
from jdpp._base import compilation
from tests.isolated import run_python

pytestmark = pytest.mark.tiny
KEY, N = jax.random.key(0), 1009
FEATURES = np.random.default_rng(0).normal(size=(300, 24)).astype("f4")


def low_rank(F, size=None):
    dpp = jdpp.LEnsemble(jdpp.LowRank(F))
    return dpp if size is None else jdpp.FixedSize(dpp, size)


def shapes_in(function, *shape):
    traced = jax.jit(function).trace(jax.ShapeDtypeStruct(shape, "f4"))
    text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    return text, {tuple(map(int, shape.split("x"))) for shape in re.findall(r"tensor<([\dx]+)x[a-z]", text)}


VERBS = {
    "probabilities": lambda dpp: (
        jax.grad(lambda dpp: jdpp.log_prob(dpp, [0, 1, 2]))(dpp),
        jdpp.log_marginal(dpp, [0], [1]),
        jdpp.inclusion_probabilities(dpp),
        jdpp.size_distribution(dpp),
        jdpp.size_variance(dpp),
        jdpp.generating_function(dpp, 0.5),
        jdpp.estimation.variance(dpp, np.ones(N, "f4")),
    ),
    "transforms": lambda dpp: (
        jdpp.to_spectral(dpp),
        jdpp.to_extended(dpp),
        jdpp.to_l_ensemble(jdpp.thin(dpp.varying, 0.5)),
        jdpp.rescale(dpp.varying, 3.0),
        jdpp.condition(dpp, [0], [1]),
        jdpp.restrict(dpp.varying, [0, 1]),
    ),
    "subsets": lambda dpp: (jdpp.sample(KEY, dpp), jdpp.greedy_map(dpp, 3), jdpp.gibbs.init(KEY, dpp).subset),
}
PROCESSES = {
    "L": low_rank,
    "fixed extended": lambda F: jdpp.FixedSize(jdpp.Extended(jdpp.LowRank(F[:, 1:]), F[:, :1]), 3),
    "K with a core": lambda F: jdpp.Marginal(jdpp.LowRank(F, F[0])),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", PROCESSES)
def test_no_low_rank_verb_holds_a_square_of_the_items(kind):
    def everything(F):
        dpp = PROCESSES[kind](F)
        return (
            [verb(dpp) for verb in VERBS.values()],
            jdpp.select(F, 3),
            jdpp.low_rank_approximation(low_rank(F).L, max_rank=3),
        )

    with compilation.changed(on_cpu=False):
        shapes = shapes_in(everything, N, 8)[1]
    assert (N, 8) in shapes and not [shape for shape in shapes if math.prod(shape) > N * N // 2]


@pytest.mark.slow
def test_a_batch_of_tall_factors_stays_small_and_its_svds_are_batched():
    text, shapes = shapes_in(jax.vmap(lambda F: jdpp.sample(KEY, low_rank(F, 5))), 1000, 1000, 16)
    assert max(map(math.prod, shapes)) <= 4 * 16_000_000
    assert set(re.findall(r"cusolver_(?:gesvd|syevd).*: \(tensor<(\w+)xf32>", text)) == {"1000x16x16"}


@pytest.mark.slow
def test_the_counts_of_kernels_and_waits():
    most = {"1,000 draws of 20": (1000, 4), "one pattern of 100 points": (2500, 20), "greedy search for 100": (1200, 0)}
    rows = [line.strip("| ").split(" | ") for line in run_python("-m", "benchmarks.launches", *most).splitlines()[2:]]
    assert len(rows) == len(most)
    for name, kernels, waits, _ in rows:
        assert 0 < int(kernels.replace(",", "")) <= most[name][0] and int(waits) <= most[name][1], name


SAME_DRAWS = {
    "rejection": lambda: jdpp.sample(KEY, low_rank(FEATURES, 20), shape=20).indices,
    "a batch of kernels": lambda: jax.vmap(lambda F: jdpp.sample(KEY, low_rank(F, 3)).indices)(
        FEATURES.reshape(6, -1, 12)
    ),
    "greedy search": lambda: (
        jdpp.greedy_order(low_rank(np.tile(FEATURES, (4, 1)) * np.arange(1200.0)[:, None]), 20).items
    ),
    "select among copies": lambda: jdpp.select(FEATURES[np.arange(40) % 9], 12, scores=np.cos(np.arange(40.0))),
    "a pattern": lambda: continuous.sample(KEY, continuous.Gaussian(60, 0.005, dim=1), continuous.Box(0, 1)).points,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SAME_DRAWS)
def test_a_key_gives_the_same_draw_on_both_platforms(name):
    with compilation.changed(on_cpu=False):
        on_accelerator = SAME_DRAWS[name]()
    np.testing.assert_allclose(on_accelerator, SAME_DRAWS[name](), atol=1e-9)


def test_uncommitted_arrays_follow_the_default_device(monkeypatch):
    loose, committed = jax.numpy.ones(2), jax.device_put(KEY, jax.devices()[0])
    config = SimpleNamespace(jax_default_device=SimpleNamespace(platform="tpu"))
    monkeypatch.setattr(compilation, "jax", SimpleNamespace(**vars(jax) | {"config": config}))
    assert compilation.platforms((loose, KEY, FEATURES)) == ["tpu"] and not compilation.is_on_cpu(loose)
    assert compilation.is_on_cpu((loose, committed))


ON_A_TPU = """
import jax, numpy as np, jdpp
from tests.portability import table, tpu
jax.config.update("jax_enable_x64", True)
tpu.imitate()
rng = np.random.default_rng(1)
F = rng.normal(size=(6, 3))
draw = jax.jit(lambda L: jdpp.sample(jax.random.key(0), jdpp.FixedSize(jdpp.LEnsemble(L), 4)))
print(jdpp.Status(int(draw(F @ F.T).status)).name)
values, (U, V) = np.geomspace(1e8, 1, 12), (np.linalg.qr(rng.normal(size=(n, 12)))[0] for n in (30, 12))
spectral = jdpp.to_spectral(jdpp.LEnsemble(jdpp.LowRank(U * values @ V.T)))
print(abs(jdpp.inclusion_probabilities(spectral) - U**2 @ (values**2 / (1 + values**2))).max() < 1e-6)
for name in ("log_prob", "greedy_order", "select", "summarize", "rescale", "ensembles.hermite"):
    function, argument = table.row(name, table.rows()[name][0], np.float64)
    jax.jit(function).lower(argument)
# JAX's `nan_to_num` leaves an infinity where it would have put the largest number.
print(set(np.abs(tpu.lost_constants)) <= {np.finfo(float).max})
"""


@pytest.mark.slow
@pytest.mark.skipif(not jax.__version__.startswith("0.10."), reason="the imitation knows the inside of this version")
def test_float64_under_the_algorithms_and_the_range_of_a_tpu():
    assert run_python("-c", ON_A_TPU).split() == ["INVALID_KERNEL", "True", "True"]

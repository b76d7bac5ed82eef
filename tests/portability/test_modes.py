"""The table's rows inside users' programs, and sharded items. Each runs in a fresh process with four devices."""

import jax
import numpy as np
import pytest

import jdpp
from tests.isolated import run_python
from tests.portability import table

NAMES, PARTS = list(table.rows()), 4
KEY = jax.random.key(0)
FEATURES = np.random.default_rng(0).normal(size=(300, 6))


@pytest.mark.slow
@pytest.mark.parametrize("part", range(PARTS))
def test_shard_map_explicit_axes_and_guards(part):
    assert not run_python("-m", "tests.portability.modes", *NAMES[part::PARTS], devices=4, timeout=280)


RESULTS = """
import jax, numpy as np, jdpp
from jax.sharding import PartitionSpec as P
F = np.random.default_rng(0).normal(size=(8, 3)).astype("f4")
mesh = jax.make_mesh((4,), ("d",), axis_types=(jax.sharding.AxisType.Explicit,))
keys, pairs = jax.random.split(jax.random.key(0), 4), np.array([[0, 1], [1, 2], [2, 3], [3, 4]])
low = lambda F: jdpp.LEnsemble(jdpp.LowRank(F))
score = lambda F, pairs: jdpp.log_prob(low(F), pairs).sum()
draws, slope = jax.vmap(lambda key: jdpp.sample(key, low(F)).mask)(keys), jax.grad(score)(F, pairs)
expected = jdpp.log_prob(low(F), pairs) + jdpp.expected_size(low(F))
with jax.set_mesh(mesh):
    own_keys, own_pairs = jax.device_put((keys, pairs), P("d"))
    draw = jax.jit(jax.shard_map(lambda key: jdpp.sample(key[0], low(F)).mask[None], out_specs=P("d")))
    total = jax.shard_map(lambda F, pairs: jax.lax.psum(score(F, pairs), "d"), in_specs=(P(), P("d")), out_specs=P())
    print(np.array_equal(draw(own_keys), draws))
    for function in (total, score):
        print(np.allclose(jax.jit(jax.grad(function))(F, own_pairs), slope, atol=1e-5))
    known = jax.shard_map(lambda pairs: jdpp.log_prob(low(F), pairs) + jdpp.expected_size(low(F)), out_specs=P("d"))
    print(np.allclose(jax.jit(known)(own_pairs), expected, atol=1e-5))
    subsets = jdpp.sample(keys[0], low(F), shape=8, sharding=jax.NamedSharding(mesh, P("d")))
    print(subsets.indices.sharding.spec[0] == "d")
    chains = jax.vmap(lambda key, F: jdpp.gibbs.init(key, jdpp.FixedSize(low(F), 2)).subset.size)
    stack = jax.device_put(np.stack([F] * 4), P("d"))
    print(jax.jit(jax.shard_map(chains, out_specs=P("d")))(own_keys, stack).tolist() == [2] * 4)
sampler, many = jdpp.prepare(low(F)), jax.ShapeDtypeStruct((400_000,), keys.dtype)
program = jax.jit(jax.vmap(jdpp.sample, (0, None))).lower(many, sampler).compile()
print(program.memory_analysis().temp_size_in_bytes < 10e6)
"""


@pytest.mark.slow
def test_sharded_programs_give_the_results_of_one_device():
    assert run_python("-c", RESULTS, devices=4).split() == ["True"] * 7


SHARDED_ITEMS = """
import jax, numpy as np
from jax.sharding import AxisType
from benchmarks import sharded_items as jobs
jobs.N = 20_000
F = np.random.default_rng(0).normal(size=(jobs.N, jobs.RANK)).astype("f4")
for number, job in enumerate(list(jobs.JOBS)[1:]):
    sharding = jobs.rows_over(4, AxisType.Auto if number % 2 else AxisType.Explicit)
    (_, _, alone), (_, gathered, spread) = jobs.footprint(job, None), jobs.footprint(job, sharding)
    assert gathered <= jobs.N, (job, gathered)
    for ours, theirs in zip(*map(jax.tree.leaves, (spread(jax.device_put(F, sharding)), alone(F)))):
        # Rounding may tip one draw of the sixteen.
        assert np.mean(np.isclose(ours, theirs, rtol=1e-3, atol=1e-4 * np.max(np.abs(theirs)))) > 0.9, job
"""


@pytest.mark.slow
def test_sharded_items_are_never_gathered():
    run_python("-c", SHARDED_ITEMS, devices=4, timeout=280)


@pytest.mark.tiny
def test_valid_calls_pass_the_guards_that_act_at_run_time():
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(60, 30)))[0]
    with jax.debug_nans(True), jax.transfer_guard("disallow"), jax.numpy_dtype_promotion("strict"):
        dpp = jdpp.Marginal(Q @ Q.T)
        subset = jdpp.sample(KEY, jax.jit(lambda dpp: jdpp.prepare(dpp, method="thinning"))(dpp))
        assert len(subset.to_list()) == 30 and np.isfinite(jax.device_get(jdpp.log_prob(dpp, subset.to_list())))
        assert len(jdpp.gibbs.run(KEY, jdpp.LEnsemble(jdpp.LowRank(FEATURES)), num_samples=2).to_list()) == 2


@pytest.mark.slow
@pytest.mark.tiny
@pytest.mark.parametrize("name", [name for name in table.VERBS if name.split(".")[0] in (name, "gibbs", "estimation")])
def test_the_verbs_transfer_nothing_unasked(name, monkeypatch):
    function, dpp = table.row(name, table.rows()[name][0], np.float64)
    monkeypatch.setattr(table, "key", lambda: KEY)
    expected = repr(function(dpp))
    with jax.transfer_guard("disallow"):
        assert repr(function(dpp)) == expected


@pytest.mark.tiny
def test_processes_samplers_and_subsets_serialise():
    dpp = jdpp.FixedSize(jdpp.LEnsemble(jdpp.LowRank(FEATURES)), 3)
    arguments = KEY, dpp, jdpp.prepare(dpp)
    program = jax.jit(lambda key, dpp, sampler: (jdpp.sample(key, sampler), dpp))
    restored = jax.export.deserialize(jax.export.export(program)(*arguments).serialize())
    assert restored.call(*arguments)[0].to_list() == jdpp.sample(KEY, arguments[2]).to_list()


@pytest.mark.tiny
def test_a_draw_of_an_rbg_key_does_not_depend_on_its_batch():
    keys, sampler = jax.random.split(jax.random.key(0, impl="rbg"), 3), jdpp.prepare(jdpp.Projection(FEATURES))
    assert jax.vmap(jdpp.sample, (0, None))(keys, sampler).to_list() == [list(jdpp.sample(k, sampler)) for k in keys]

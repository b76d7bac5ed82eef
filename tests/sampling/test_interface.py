import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jdpp
from tests import zoo

pytestmark = pytest.mark.tiny
KEY = jax.random.key(0)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["spectral", "rejection", "thinning"])
def test_a_draw_depends_on_its_key_alone(method):
    sampler = jdpp.prepare(zoo.process("dense L")[0], method=method)
    keys = jax.random.split(KEY, 6)
    batch = jdpp.sample(KEY, sampler, shape=(6,)).to_list()
    assert jax.vmap(jdpp.sample, (0, None))(keys, sampler).to_list() == batch
    assert lax.map(lambda key: jdpp.sample(key, sampler), keys).to_list() == batch


def test_keys_and_inputs_of_every_kind():
    rows = [[2, 1], [1, 2]]
    expected = jdpp.sample(KEY, jdpp.LEnsemble(np.array(rows, float)), shape=(4, 5))
    assert expected.shape == (4, 5) and expected.indices.dtype == expected.size.dtype == np.int32
    for L in (rows, np.array(rows), jnp.array(rows, jnp.int8)):
        assert jdpp.sample(jax.random.PRNGKey(0), jdpp.LEnsemble(L), shape=(4, 5)).to_list() == expected.to_list()
    assert jdpp.sample(KEY, jdpp.LEnsemble(rows), shape=0).to_list() == []


def test_default_max_size_is_a_tail_bound_when_known_and_the_rank_when_traced():
    dpp = jdpp.LEnsemble(0.01 * np.eye(100))
    assert jdpp.prepare(dpp).max_size == jax.eval_shape(lambda: jdpp.sample(KEY, dpp)).max_size == 32
    assert jax.eval_shape(jdpp.prepare, dpp).max_size == 100


@pytest.mark.parametrize("method", ["spectral", "sequential"])
def test_a_draw_that_outgrows_max_size_is_never_cut(method):
    sampler = jdpp.prepare(jdpp.LEnsemble(np.eye(6)), method=method)
    with pytest.raises(jdpp.LimitError, match="max_size=3"):
        jdpp.sample(KEY, sampler, shape=(200,), max_size=3)
    subsets = jax.jit(lambda key: jdpp.sample(key, sampler, shape=(200,), max_size=3))(KEY)
    failed = subsets.status == jdpp.Status.OVERFLOW
    assert np.mean(failed) == pytest.approx(22 / 64, abs=0.1) and np.all(subsets.size[failed] == 0)


def test_a_new_kernel_of_similar_size_compiles_nothing(caplog):
    first, second = (jdpp.LEnsemble(jdpp.LowRank(np.random.default_rng(s).normal(size=(300, 9)))) for s in (0, 1))
    jdpp.log_prob(first, jdpp.sample(KEY, first, shape=(20,)))
    with jax.log_compiles():
        jdpp.log_prob(second, jdpp.sample(KEY, second, shape=(20,)))
    assert not [record for record in caplog.records if "ompil" in record.getMessage()]


@pytest.mark.parametrize("build", [jdpp.Marginal, jdpp.LEnsemble])
@pytest.mark.parametrize("n", [10, 300])
def test_a_single_draw_from_a_dense_kernel_has_no_eigendecomposition(build, n):
    program = str(jax.make_jaxpr(jdpp.sample)(KEY, build(np.eye(n) / 2)))
    assert "cholesky" in program and "eigh" not in program and "svd" not in program


def test_a_method_that_cannot_serve_says_which_can():
    with pytest.raises(ValueError, match="Use 'spectral' or 'rejection'"):
        jdpp.prepare(jdpp.FixedSize(jdpp.LEnsemble(jdpp.LowRank(np.eye(3))), 2), method="thinning")
    with pytest.raises(ValueError, match="Use 'sequential'"):
        jdpp.prepare(jdpp.LEnsemble(np.eye(2), hermitian=False), method="rejection")
    with pytest.raises(ValueError, match="prepared for method='spectral'"):
        jdpp.sample(KEY, jdpp.prepare(zoo.process("dense L")[0]), method="rejection")

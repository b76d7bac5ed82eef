"""What float64 sets up inside a float32 call follows the law, against enumeration in mpmath."""

import pickle

import jax
import mpmath
import numpy as np
import pytest

import jdpp
from jdpp._base import versions
from jdpp._base.rounding import LowBits
from tests.hard_kernels import SIZES, exact, law_of, log_weights_of
from tests.reference import assert_follows

KEY = jax.random.key(0)
# Its singular values fall to 1e-4 of the largest, and the law depends on the smallest.
FACTOR = 3e3 * np.linspace(0, 0.6, 6)[:, None] ** np.arange(6)
CORE = np.eye(6) + (np.triu(np.ones((6, 6)), 1) - np.tril(np.ones((6, 6)), -1)) / 4


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.slow
@pytest.mark.exactness
@pytest.mark.parametrize(
    ("method", "hermitian", "size"),
    [
        ("spectral", True, 5),
        ("rejection", True, None),
        ("sequential", True, None),
        ("thinning", True, None),
        ("thinning", True, 5),
        ("spectral", True, None),
        ("rejection", True, 5),
        ("rejection", False, 5),
        ("sequential", False, 5),
        ("rejection", False, None),
    ],
)
def test_a_pickled_sampler_that_needed_float64(method, hermitian, size):
    core = np.eye(6) if hermitian else CORE
    with mpmath.workdps(60):
        weights = log_weights_of(exact(FACTOR) @ exact(core) @ exact(FACTOR).T)
    L = jdpp.LowRank(FACTOR, core) if (method, hermitian) == ("rejection", False) else FACTOR @ core @ FACTOR.T
    dpp = jdpp.LEnsemble(L, hermitian=hermitian)
    dpp = dpp if size is None else jdpp.FixedSize(dpp, size)
    assert jax.jit(lambda dpp: jdpp.prepare(dpp, method=method).status)(dpp) != jdpp.Status.OK
    sampler = pickle.loads(pickle.dumps(jdpp.prepare(dpp, method=method)))
    subsets = jax.jit(lambda key: jdpp.sample(key, sampler, shape=100_000))(KEY)
    assert_follows(subsets, law_of(weights if size is None else np.where(size == SIZES, weights, -np.inf)))


@pytest.mark.slow
def test_a_sampler_that_needed_float64_draws_eagerly_on_every_jax():
    with mpmath.workdps(60):
        law = law_of(log_weights_of(exact(FACTOR) @ exact(FACTOR).T))
    sampler = jdpp.prepare(jdpp.LEnsemble(FACTOR @ FACTOR.T), method="sequential")
    subsets = jdpp.sample(KEY, sampler, shape=20_000)
    assert sampler._low_bits and subsets.indices.dtype == subsets.size.dtype == np.int32
    assert_follows(subsets, law)
    if not versions.HAS_FLOAT64_BRANCHES:
        with pytest.raises(jdpp.PrecisionError, match=r"JAX 0\.8"):
            jax.jit(jdpp.sample)(KEY, sampler)


@pytest.mark.slow
def test_one_draw_of_a_fixed_size_near_the_numerical_rank():
    x = np.linspace(0, 1, 520)
    L = np.exp(-((x[:, None] - x) ** 2) / 2 / 0.33**2)
    dpp = jdpp.FixedSize(jdpp.LEnsemble(L), 10)
    draws = jax.jit(jax.vmap(lambda key: jdpp.sample(key, dpp)))(keys := jax.random.split(KEY, 1000))
    assert draws[:4].to_list() == [jdpp.sample(key, dpp).to_list() for key in keys[:4]]
    expected = float(jdpp.inclusion_probabilities(dpp)[:52].sum())
    assert draws.mask[:, :52].sum(1).mean() == pytest.approx(expected, abs=0.06)


@pytest.mark.parametrize("scale", [1, 1e-30, 1e-45, 1e-200, 1e38, 1e200, 1e-50j])
def test_low_bits_restore_the_digits_at_any_scale(scale):
    values = scale * np.random.default_rng(0).normal(size=(40, 5))
    with np.errstate(over="ignore"):
        rounded = values.astype(np.complex64 if np.iscomplexobj(values) else np.float32)
    np.testing.assert_allclose(LowBits.of(values).added_to(rounded), values, rtol=2.0**-44)

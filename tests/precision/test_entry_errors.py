"""`atol`, and the guess that stands in for it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdpp
from jdpp import Extended, FixedSize, LEnsemble, LowRank, Marginal

pytestmark = pytest.mark.tiny
F = np.random.default_rng(0).normal(size=(60, 4)) / 2
Q = np.linalg.qr(F)[0]
# name: (the process of a matrix, that matrix)
KINDS = {
    "LEnsemble": (LEnsemble, F @ F.T),
    "Marginal": (Marginal, Q @ Q.T),
    "Extended": (lambda L, **options: Extended(L, np.ones(60), **options), F @ F.T),
}


@pytest.mark.parametrize("kind", [pytest.param(x, marks=[pytest.mark.slow] * (x != "LEnsemble")) for x in KINDS])
def test_a_kernel_of_three_decimals(kind, dtype):
    build, exact = KINDS[kind]
    printed = exact.round(3).astype(dtype)
    with pytest.raises(jdpp.InvalidKernelError, match="atol="):
        jdpp.validate(build(printed))
    expected, dpp = jdpp.inclusion_probabilities(build(exact)), build(printed, atol=5e-4)
    for verb in (jdpp.inclusion_probabilities, jax.jit(jdpp.inclusion_probabilities)):
        np.testing.assert_allclose(verb(dpp), expected, atol=5e-3)
    assert jdpp.sample(jax.random.key(0), jdpp.condition(dpp, exclude=[0]), shape=100).size.max() <= 5
    with pytest.raises(jdpp.InvalidKernelError, match="negative eigenvalue"):
        jdpp.validate(build(printed - 0.02 * np.eye(60, dtype=dtype), atol=5e-4))


def test_padding_does_not_widen_atol():
    L = np.diag([1, -1e-2])
    assert jdpp.expected_size(LEnsemble(L, atol=1e-2)) == pytest.approx(0.5, abs=0.011)
    with pytest.raises(jdpp.InvalidKernelError, match="negative eigenvalue"):
        jdpp.expected_size(LEnsemble(L, atol=2e-3))


@pytest.mark.parametrize("atol", [-1.0, np.nan, [1.0, 2.0, 3.0], 1j])
def test_a_bad_atol_is_named(atol):
    with pytest.raises(ValueError, match="atol must"):
        LEnsemble(np.eye(2), atol=atol)


@pytest.mark.slow
def test_half_precision_keeps_its_allowance_through_jit_and_files(tmp_path):
    with jax.enable_x64(False):
        jdpp.save(tmp_path / "dpp", LEnsemble((F @ F.T).astype(jnp.bfloat16)))
        found = jax.jit(jdpp.expected_size)(jdpp.rescale(jdpp.load(tmp_path / "dpp"), 2))
    assert found == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("to", [np.float64, np.float32])
def test_exact_numbers_that_fit_bfloat16_keep_their_law(to):
    X = np.random.default_rng(1).integers(128, 250, size=(40, 6)) / 256
    X[:2] *= 2.0**20
    with jax.enable_x64(False):
        found = jdpp.inclusion_probabilities(FixedSize(LEnsemble(LowRank(X.astype(to))), 6))
    np.testing.assert_allclose(found, np.sum(np.linalg.qr(X)[0] ** 2, axis=1), atol=1e-4)

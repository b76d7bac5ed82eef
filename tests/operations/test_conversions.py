import jax
import numpy as np
import pytest

import jdpp
from tests import zoo
from tests.reference import all_masks

pytestmark = pytest.mark.tiny


@zoo.cases(["dense L", "low-rank L", "extended", "low-rank extended", "projection", "spectral"], ["dense L"])
def test_to_marginal(name, dtype):
    dpp, law = zoo.process(name, dtype)
    K = np.asarray(jdpp.as_dense(jdpp.to_marginal(dpp).K), float)
    masks = all_masks(zoo.N)
    minors = [np.linalg.det(K[np.ix_(mask, mask)]) for mask in masks]
    np.testing.assert_allclose(minors, [law @ masks[:, mask].all(1) for mask in masks], atol=zoo.tolerance(dtype))


@pytest.mark.slow
@zoo.cases(["dense L", "L with a core", "extended", "low-rank extended", "fixed complex K"], ["dense K"])
def test_to_spectral(name, dtype):
    dpp, law = zoo.process(name, dtype)
    zoo.assert_law(jdpp.to_spectral(dpp), law, dtype)


@zoo.cases(["dense K", "complex K", "low-rank K", "projection", "fixed spectral"], ["dense K"])
def test_to_extended(name, dtype):
    dpp, law = zoo.process(name, dtype)
    zoo.assert_law(jdpp.to_extended(dpp), law, dtype)


def test_to_extended_under_jit_with_and_without_the_projection_rank():
    dpp, law = zoo.process("dense K")
    convert = jax.jit(jdpp.to_extended, static_argnames="projection_rank")
    zoo.assert_law(convert(dpp), law)
    assert convert(dpp, projection_rank=1).V.shape == jdpp.to_extended(dpp).V.shape == (zoo.N, 1)
    zoo.assert_law(convert(dpp, projection_rank=1), law)
    assert np.isnan(convert(dpp, projection_rank=2).V).all()
    with pytest.raises(jdpp.InvalidKernelError, match="K has 1 eigenvalues equal to 1"):
        jdpp.to_extended(dpp, projection_rank=2)


@pytest.mark.parametrize("name", ["dense L", "low-rank L"])
def test_to_l_ensemble_inverts_to_marginal(name):
    dpp, _ = zoo.process(name)
    L = jdpp.to_l_ensemble(jdpp.to_marginal(dpp)).L
    assert type(L) is type(dpp.L)
    np.testing.assert_allclose(jdpp.as_dense(L), jdpp.as_dense(dpp.L), atol=1e-12)


@pytest.mark.parametrize("name", ["dense K", "projection"])
def test_to_l_ensemble_refuses_the_eigenvalue_one(name):
    with pytest.raises(jdpp.InvalidKernelError, match=r"not an L-ensemble.*to_extended"):
        jdpp.to_l_ensemble(zoo.process(name)[0])


def test_a_fixed_size_has_no_marginal_kernel():
    with pytest.raises(ValueError, match="no marginal kernel"):
        jdpp.to_marginal(zoo.process("fixed dense L")[0])


def test_spectral_form_is_accurate_at_both_ends(dtype):
    dpp = jdpp.to_spectral(jdpp.LEnsemble(np.diag(np.array([1e15, 1e-15, 1], dtype))))
    expected = np.log([0.5e-15, 0.5e-30, 0.5])
    np.testing.assert_allclose(jdpp.log_prob(dpp, [[], [1], [0, 2]]), expected, rtol=1e-5)


def test_low_rank_stays_low_rank():
    rng = np.random.default_rng(0)
    dpp = jdpp.Extended(jdpp.LowRank(rng.normal(size=(500, 3))), rng.normal(size=(500, 2)))
    with jdpp.dense_limit(100_000):
        marginal = jdpp.to_marginal(dpp)
        results = marginal, jdpp.to_spectral(dpp), jdpp.to_extended(marginal), jdpp.rescale(dpp, 3)
    assert max(leaf.size for leaf in jax.tree.leaves(results)) == 500 * 5

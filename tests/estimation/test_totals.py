import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdpp
from jdpp import estimation
from tests import zoo
from tests.portability import table
from tests.reference import all_masks, given_size, l_ensemble_law

pytestmark = pytest.mark.tiny
VALUES = np.random.default_rng(1).normal(size=(zoo.N, 2)) + 1
MASKS = all_masks(zoo.N)
HALVES = jdpp.Marginal(np.diag([0.5, 0.25, 0.0]))


def covariance_of_weights(law):
    return np.cov((MASKS / (law @ MASKS)).T, aweights=law, ddof=0)


@zoo.cases(["dense K", "L with a core", "projection", "fixed complex K"], ["fixed low-rank L"], quick=["dense K"])
def test_totals_are_unbiased_and_have_the_stated_variance(name, dtype):
    dpp, law = zoo.process(name, dtype)
    estimates = np.asarray(estimation.total(dpp, MASKS, VALUES))
    found = estimation.variance(dpp, VALUES)
    assert estimates.dtype == found.dtype == dtype
    np.testing.assert_allclose(law @ estimates, VALUES.sum(0), rtol=10 * zoo.tolerance(dtype))
    np.testing.assert_allclose(found, law @ (estimates - VALUES.sum(0)) ** 2, rtol=100 * zoo.tolerance(dtype))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fixed nonsymmetric L", "fixed identity", "fixed ridge"])
def test_the_variance_and_its_gradient_under_jit_and_vmap(name):
    kernels = {"fixed identity": np.eye(6), "fixed ridge": jdpp.Ridge(jdpp.LowRank(VALUES), np.arange(6) / 4)}
    dpp = jdpp.FixedSize(jdpp.LEnsemble(kernels[name]), 3) if name in kernels else table.process(name, np.float64)
    covariance = covariance_of_weights(given_size(l_ensemble_law(jdpp.as_dense(dpp.dpp.L)), 3))
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(estimation.variance, 1), (None, 1)))(dpp, VALUES)
    np.testing.assert_allclose(values, np.diag(VALUES.T @ covariance @ VALUES), rtol=1e-9)
    np.testing.assert_allclose(slopes, 2 * VALUES.T @ covariance, atol=1e-9)


@pytest.mark.slow
def test_a_large_mean_costs_no_digits_at_low_rank():
    n, angles = 50_000, np.arange(50_000) * 2 * np.pi / 50_000
    with jax.enable_x64(False):
        dpp = jdpp.Projection(np.stack([np.cos(angles), np.sin(angles)], axis=1))
        np.testing.assert_allclose(estimation.variance(dpp, 1000 + np.cos(angles)), n**2 / 4, rtol=1e-3)


def test_weights_line_up_with_the_slots():
    padded = jdpp.Subset.from_mask(np.array([False, True, False]), max_size=3)
    assert estimation.weights(HALVES, padded).tolist() == [4, 0, 0]
    assert estimation.weights(HALVES, [1, 0]).tolist() == [4, 2]
    assert jax.jit(estimation.weights)(HALVES, jnp.array([1, 0])).tolist() == [4, 2]
    assert estimation.weights(HALVES, [[1], []]).tolist() == [[4], [0]]
    assert np.isnan(jax.jit(estimation.weights)(HALVES, padded._replace(status=padded.status + 2))).all()


def test_only_sampled_values_are_read():
    values = np.array([np.nan, 3.0, 5.0])
    assert estimation.total(HALVES, [1], values) == 12
    assert estimation.total(HALVES, [], values) == 0
    assert jax.grad(lambda y: estimation.total(HALVES, [1], y))(values).tolist() == [0, 4, 0]
    assert estimation.variance(HALVES, [1, 1, 9]) == 1 + 3


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda: estimation.weights(HALVES, [2]), "Item 2 has inclusion probability 0"),
        (lambda: estimation.total(HALVES, [1], [1, np.nan, 1]), r"value of item 1 is nan"),
        (lambda: estimation.total(HALVES, [1], [1, 2]), "one row for each of the 3 items"),
        (lambda: estimation.variance(HALVES, [1, 1, np.inf]), r"values has inf at \[2\]"),
    ],
)
def test_bad_input_is_named(function, message):
    with pytest.raises(ValueError, match=message):
        function()

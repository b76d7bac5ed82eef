"""Under `jit` in float32, a failed value has no finite slope, and spoils nothing once it is masked out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdpp
from jdpp import FixedSize, Gram, LEnsemble, LowRank
from jdpp.kernels import Gaussian

pytestmark = pytest.mark.tiny
POINTS = np.random.default_rng(0).uniform(size=(60, 2)).astype(np.float32)
FEATURES = np.random.default_rng(0).normal(size=(2, 8, 5)).astype(np.float32)


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def smooth(length):
    return Gram(Gaussian(length, 20.0), POINTS)


@pytest.mark.parametrize(
    "form", [lambda L: L, pytest.param(jdpp.as_dense, marks=pytest.mark.slow)], ids=["lazy", "dense"]
)
def test_an_unresolved_minor_is_nan_and_not_zero(form):
    value, slope = jax.jit(jax.value_and_grad(lambda x: jdpp.log_prob(LEnsemble(form(smooth(x))), jnp.arange(36))))(0.4)
    assert np.isnan(value) and np.isnan(slope)


@pytest.mark.slow
@pytest.mark.parametrize(
    "form", [LowRank, lambda F: F @ F.T, lambda F: Gram(Gaussian(), F)], ids=["factor", "dense", "lazy"]
)
def test_copies_have_probability_zero_and_no_slope(form):
    def score(F):
        return jdpp.log_prob(LEnsemble(form(F.at[1].set(F[0]))), jnp.arange(3))

    F = jnp.asarray(FEATURES[0])
    value, slope = jax.jit(jax.value_and_grad(score))(F)
    assert value == -np.inf and np.isnan(slope).any()
    assert jax.jit(lambda F: jax.jvp(lambda F: jnp.exp(score(F)), (F,), (F,)))(F) == (0, 0)


def closing_over(F):
    return LEnsemble(Gram(lambda i, j: F[i.astype(int)] @ F[j.astype(int)], np.arange(8.0)))


SCORES = {
    "fixed size": lambda F: jdpp.log_prob(FixedSize(LEnsemble(LowRank(F)), 3), jnp.arange(3)),
    "zero": lambda F: jdpp.log_prob(LEnsemble(LowRank(F)), jnp.arange(3)),
    "inclusion": lambda F: jdpp.inclusion_probabilities(FixedSize(LEnsemble(F @ F.T), 3))[0],
    "a chain": lambda F: jdpp.expected_size(jdpp.condition(LEnsemble(LowRank(F)), [0, 1, 2])),
    "a closure": lambda F: jdpp.log_prob(FixedSize(closing_over(F), 3), jnp.arange(3)),
}


@pytest.mark.parametrize("name", [pytest.param(x, marks=[pytest.mark.slow] * (x != "zero")) for x in SCORES])
def test_a_masked_example_leaves_the_gradient_alone(name):
    # The second example has two real items, and each score needs three.
    examples, W = jnp.asarray(FEATURES).at[1, 2:].set(0), jnp.eye(5)
    slope = jax.jit(jax.grad(lambda W, mask: jnp.where(mask, jax.vmap(SCORES[name])(examples @ W), 0).sum()))
    alone = jax.jit(jax.grad(lambda W: SCORES[name](examples[0] @ W)))(W)
    assert np.abs(alone).max() > 0.01 and np.isnan(slope(W, np.array([True, True]))).all()
    np.testing.assert_allclose(slope(W, np.array([True, False])), alone, atol=1e-4)


@pytest.mark.slow
def test_a_fit_that_starts_beyond_float32_says_so():
    with pytest.raises(jdpp.learning.DivergenceError, match=r"beyond the precision of float32.*jax_enable_x64"):
        jdpp.learning.fit(lambda length: LEnsemble(smooth(length)), 0.4, [list(range(36))])

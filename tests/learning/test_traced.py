"""Every fit under `jit` and `vmap` reaches what the eager one does, and a failed replicate stays alone."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jdpp
from jdpp import continuous, learning
from jdpp.continuous import Box

pytestmark = pytest.mark.slow
KEY = jax.random.key(0)
MASKS = np.random.default_rng(0).uniform(size=(2, 300, 3)) < np.array([0.2, 0.4, 0.6])


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def coins(log_odds):
    return jdpp.LEnsemble(jnp.diag(jnp.exp(log_odds)))


def last(history):
    return np.asarray(history)[~np.isnan(history)][-1]


def with_a_failed_draw():
    subsets = jdpp.Subset.from_mask(np.concatenate([MASKS, MASKS[:1]]))
    return subsets._replace(status=subsets.status.at[2, 7].set(jdpp.Status.OVERFLOW))


def scaled(log_scale):
    return jdpp.LEnsemble(jnp.exp(log_scale) * jnp.eye(3))


FINITE = {
    "fit": lambda data: learning.fit(coins, jnp.zeros(3), data, max_steps=60),
    "minibatches": lambda data: learning.fit(
        coins, jnp.zeros(3), data, batch_size=50, validation=MASKS[0], max_steps=900
    ),
    "fit_low_rank": lambda data: learning.fit_low_rank(KEY, data, 3, batch_size=None, max_steps=300),
    "fit_picard": lambda data: learning.fit_picard(data, tolerance=1e-6),
    "fit_marginal": lambda data: learning.fit_marginal(KEY, data, max_steps=300),
    "fit_coupling": lambda data: learning.fit_coupling(scaled, 0.0, data, MASKS[0], max_steps=200),
}


@pytest.mark.parametrize("name", FINITE)
def test_fits_to_subsets(name):
    subsets = with_a_failed_draw()
    model, history, converged = jax.jit(jax.vmap(FINITE[name]))(subsets)
    alone = FINITE[name](subsets[1])
    assert converged.tolist() == [True, True, False] and alone.converged is True
    np.testing.assert_allclose(last(history[1]), alone.history[-1], rtol=2e-3)
    assert [bool(np.isnan(leaf).all()) for leaf in jax.tree.leaves(model)[0]] == [False, False, True]


def test_starts_and_penalties_are_mapped():
    def estimate(start, weight):
        return learning.fit(coins, start, MASKS[0], penalty=lambda x: weight * x @ x, return_params=True, max_steps=60)

    weights = np.array([0.0, 0.5], np.float32)
    found, _, converged = jax.vmap(estimate)(jnp.array([[0.0, 0, 0], [3, -3, 1]]), weights)
    # The gradient of the objective is zero.
    np.testing.assert_allclose(jax.nn.sigmoid(found) + 2 * weights[:, None] * found, [MASKS[0].mean(0)] * 2, atol=2e-3)
    assert converged.all()


def test_frozen_parameters_do_not_prevent_convergence():
    optimizer = optax.partition({"on": optax.adam(0.05), "off": optax.set_to_zero()}, ["on", "off"])
    build, start = lambda parts: coins(jnp.concatenate(parts)), [jnp.ones(2), jnp.full(1, 3.0)]
    found, _, converged = learning.fit(build, start, MASKS[0], optimizer=optimizer, return_params=True)
    assert converged and found[1] == 3
    np.testing.assert_allclose(jax.nn.sigmoid(found[0]), MASKS[0].mean(0)[:2], atol=0.01)


def square():
    return Box([0, 0], [1, 1])


PARAMETRIC = {
    "gaussian": functools.partial(learning.fit_stationary, family="gaussian"),
    "beta_ginibre": functools.partial(learning.fit_stationary, family="beta_ginibre"),
    "trend": learning.fit_inhomogeneous,
}


def patterns_and_a_failure():
    draws = continuous.sample(KEY, continuous.BetaGinibre(10.0, 0.8), square(), shape=(3, 4)).trimmed()
    return draws._replace(points=draws.points.at[2, 0, 0].set(2.0))


@pytest.mark.parametrize("name", PARAMETRIC)
def test_parametric_fits_to_patterns_and_their_errors(name):
    def estimate(patterns):
        fit = PARAMETRIC[name](KEY, patterns, square())
        return fit, learning.standard_errors(fit, patterns, square())

    draws = patterns_and_a_failure()
    (fits, errors), (alone, own) = jax.jit(jax.vmap(estimate))(draws), estimate(draws[1])
    assert fits.converged.tolist() == [True, True, False] and alone.converged is True
    np.testing.assert_allclose(last(fits.history[1]), alone.history[-1], atol=0.02)
    for mapped, single in zip(jax.tree.leaves((fits.model, errors)), jax.tree.leaves((alone.model, own)), strict=True):
        np.testing.assert_allclose(mapped[1], single, rtol=0.05, atol=0.01 * np.max(np.abs(single)))
        assert np.isnan(mapped[2]).all()


def test_a_ginibre_fit_at_its_maximum_has_converged():
    # The test of convergence steps far out, to intensities for which the likelihood has too few functions.
    window, fit = square(), PARAMETRIC["beta_ginibre"]
    draws = continuous.sample(KEY, continuous.BetaGinibre(12.0, 1.0), window, shape=30).trimmed()
    models, _, converged = jax.lax.map(lambda pattern: fit(KEY, pattern, window), draws)
    # Those with a lower β may have ended on its floor.
    assert np.sum(models.beta > 0.4) >= 20 and converged[models.beta > 0.4].all()


NONPARAMETRIC = {
    "spline": lambda patterns, weight: learning.fit_stationary(KEY, patterns, square(), smoothing=weight),
    "bumps": lambda patterns, weight: learning.fit_continuous(KEY, patterns, square(), bandwidth=0.15, penalty=weight),
    "shrunk": lambda patterns, weight: learning.fit_continuous(
        KEY, patterns, square(), bandwidth=0.15, penalty=weight, shrinkage=0.3, quadrature="uniform", num_points=300
    ),
}


@pytest.mark.parametrize("name", NONPARAMETRIC)
def test_nonparametric_fits_to_patterns(name):
    draws, fit = patterns_and_a_failure(), NONPARAMETRIC[name]
    fits, alone = jax.jit(jax.vmap(fit))(draws, jnp.array([0.1, 0.3, 0.1])), fit(draws[1], 0.3)
    assert fits.converged.tolist() == [True, True, False]
    np.testing.assert_allclose(last(fits.history[1]), alone.history[-1], atol=0.03)
    sizes = jax.vmap(lambda model: model.expected_size(square()))(fits.model)
    np.testing.assert_allclose(sizes[1], alone.model.expected_size(square()), rtol=0.02)
    assert np.isnan(sizes[2])


def test_what_cannot_be_traced_is_named():
    points, mesh = np.array([0.1, 0.5, 0.8]), jax.make_mesh((1,), ("batch",))
    sharding = jax.NamedSharding(mesh, jax.sharding.PartitionSpec("batch"))
    for name, call in [
        ('bandwidth="auto"', lambda x: learning.fit_continuous(KEY, x * points, Box(0, 1), penalty=0.1)),
        ('penalty="auto"', lambda x: learning.fit_continuous(KEY, x * points, Box(0, 1), bandwidth=0.1)),
        ("window", lambda x: learning.fit_stationary(KEY, points, Box(0, x))),
        ("sharding", lambda x: learning.fit(coins, x * jnp.ones(3), MASKS[0], sharding=sharding)),
        ("step_size", lambda x: learning.fit_picard(MASKS[0], step_size=x)),
        ("number of items", lambda x: learning.fit_picard(jnp.arange(2) * x.astype(int))),
    ]:
        with pytest.raises(TypeError, match=name):
            jax.jit(call)(jnp.ones(()))

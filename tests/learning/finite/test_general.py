import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jdpp
from jdpp.learning import DivergenceError, fit
from tests.reference import all_masks, given_size, l_ensemble_law

MASKS = np.random.default_rng(0).uniform(size=(600, 4)) < np.array([[0.2, 0.4, 0.5, 0.7]])
POINTS = np.array([0.0, 0.2, 0.5, 0.6, 1.0])


def coins(log_odds):
    return jdpp.LEnsemble(jnp.diag(jnp.exp(log_odds)))


def frequencies(model):
    odds = np.diagonal(model.L)
    return odds / (1 + odds)


@pytest.mark.slow
def test_independent_items_get_their_frequencies_in_float32():
    model, history, converged = fit(coins, np.zeros(4, np.float32), MASKS)
    p = MASKS.mean(0)
    assert converged and model.dtype == history.dtype == np.float32
    np.testing.assert_allclose(frequencies(model), p, atol=1e-3)
    np.testing.assert_allclose(history[-1], -np.sum(p * np.log(p) + (1 - p) * np.log1p(-p)), rtol=1e-6)


@pytest.mark.slow
def test_penalised_length_scale_at_a_fixed_size_matches_enumeration():
    def law(log_scale):
        return given_size(l_ensemble_law(np.exp(-abs(POINTS[:, None] - POINTS[None]) / np.exp(log_scale))), 2)

    def build(params):
        kernel = jdpp.kernels.Exponential(jnp.exp(params["log_scale"]))
        return jdpp.FixedSize(jdpp.LEnsemble(jdpp.Gram(kernel, POINTS)), 2)

    def penalty(params):
        return 0.02 * params["log_scale"] ** 2

    def objective(log_scale):
        return penalty({"log_scale": log_scale}) - np.log(law(log_scale)[draws]).mean()

    draws = np.random.default_rng(1).choice(32, 500, p=law(np.log(0.4)))
    best = optimize.minimize_scalar(objective, bounds=(-3, 1), options={"xatol": 1e-8})
    result = fit(build, {"log_scale": -2}, all_masks(5)[draws], penalty=penalty, return_params=True)
    np.testing.assert_allclose(result.model["log_scale"], best.x, atol=1e-4)
    np.testing.assert_allclose(result.history[-1], best.fun, rtol=1e-9)


@pytest.mark.slow
def test_minibatches_reach_the_optimum_and_follow_the_key():
    first, again, other = (fit(coins, np.zeros(4), MASKS, batch_size=50, key=jax.random.key(k)) for k in (1, 1, 2))
    assert first.converged
    np.testing.assert_allclose(frequencies(first.model), MASKS.mean(0), atol=4e-3)
    np.testing.assert_array_equal(first.history, again.history)
    assert first.history[1] != other.history[1]


def test_validation_stops_at_its_own_best_model():
    # On the way from 0.5 to the training frequency 0.9, the model passes the validation frequency 0.7.
    training, validation = [[0]] * 9 + [[]], [[0]] * 7 + [[]] * 3
    result = fit(coins, np.zeros(1), training, validation=validation, optimizer=optax.sgd(0.05))
    assert result.converged and len(result.history) < 150
    np.testing.assert_allclose(frequencies(result.model), 0.7, atol=2e-3)


def test_running_out_of_steps_is_not_convergence():
    result = fit(coins, np.zeros(4), MASKS, batch_size=50, max_steps=7)
    assert not result.converged and len(result.history) == 8
    assert frequencies(result.model)[0] < 0.49


@pytest.mark.parametrize("options", [{}, {"batch_size": 50}, {"validation": MASKS[:99]}], ids=["all", "batch", "held"])
def test_a_tiny_rate_is_not_convergence(options):
    assert not fit(
        coins, np.zeros(4), MASKS, optimizer=optax.sgd(1e-12), max_steps=120, patience=1, **options
    ).converged


@pytest.mark.slow
def test_minibatches_converge_on_more_subsets_than_are_monitored():
    masks = np.random.default_rng(0).uniform(size=(20_000, 4)) < 0.3
    result = fit(coins, np.zeros(4), masks, batch_size=200)
    assert result.converged
    np.testing.assert_allclose(frequencies(result.model), 0.3, atol=0.02)


@pytest.mark.slow
def test_parameters_may_be_named_like_the_state_of_a_line_search():
    start = {"value": np.zeros(2), "grad": np.zeros(2)}
    result = fit(lambda params: coins(jnp.concatenate([params["value"], params["grad"]])), start, MASKS)
    assert result.converged
    np.testing.assert_allclose(frequencies(result.model), MASKS.mean(0), atol=1e-4)


def test_divergence_is_an_error():
    with pytest.raises(DivergenceError, match=r"diverged.*learning rate"):
        fit(lambda x: jdpp.LEnsemble(jnp.exp(x)), np.zeros((1, 1)), [[0]], optimizer=optax.sgd(1e6))


def test_an_impossible_subset_is_named():
    with pytest.raises(DivergenceError, match=r"subsets\[1\] = \[0, 2\] has probability zero"):
        fit(lambda F: jdpp.LEnsemble(jdpp.LowRank(F)), np.ones((3, 1)), [[0], [0, 2]], optimizer=optax.sgd(0.1))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"subsets": []}, ValueError, "empty"),
        ({"subsets": [[4]]}, ValueError, "out of range"),
        ({"build": jnp.diag}, TypeError, "Expected a process"),
        ({"build": 3}, TypeError, "functions of the parameters"),
        ({"params": {}}, ValueError, "nothing to fit"),
        ({"batch_size": 0}, ValueError, "batch_size"),
        ({"batch_size": 5, "tolerance": -1}, ValueError, "tolerance"),
        ({"penalty": jnp.abs}, ValueError, "one real number"),
        ({"optimizer": "adam"}, TypeError, "optax"),
        ({"sharding": jax.devices()[0]}, TypeError, "NamedSharding"),
    ],
)
def test_bad_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        fit(**{"build": coins, "params": np.zeros(4), "subsets": MASKS, **changes})

import io

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jdpp._base import tuning
from jdpp.learning import DivergenceError, _loop
from jdpp.learning._methods import Iterate, Method


def minimize(*arguments, **options):
    run = _loop.minimize(*arguments, **options)
    return run.as_fit(run.last.params)


def bowl(params, centre):
    return jnp.sum(jnp.arange(1, 4) * jnp.abs(params - centre) ** 2)


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.1)], ids=["lbfgs", "sgd"])
def test_reaches_the_minimum_and_reports_its_objective(optimizer, dtype):
    centre = jnp.array([1.0, -2.0, 3.0])
    model, history, converged = minimize(bowl, jnp.zeros(3), centre, optimizer=optimizer, max_steps=200, tolerance=1e-9)
    assert converged and model.dtype == history.dtype == dtype
    np.testing.assert_allclose(model, centre, atol=1e-3)
    np.testing.assert_allclose(history[np.array([0, -1])], [36, bowl(model, centre)], atol=1e-6)


def test_complex_parameters_descend():
    centre = jnp.array([1j, 2, 1 - 1j])
    fit = minimize(bowl, jnp.zeros(3, complex), centre, optimizer=optax.sgd(0.1), max_steps=99, tolerance=None)
    np.testing.assert_allclose(fit.model, centre, atol=1e-6)


@pytest.mark.parametrize("after", [optax.scale(0.1), optax.clip(0.05)], ids=["scale", "clip"])
def test_links_after_a_line_search_get_fresh_gradients(after):
    centre, optimizer = jnp.array([1.0, -2.0, 3.0]), optax.chain(optax.lbfgs(), after)
    model, history, converged = minimize(bowl, jnp.zeros(3), centre, optimizer=optimizer, max_steps=400, tolerance=1e-9)
    assert converged and history[-1] == pytest.approx(bowl(model, centre))
    np.testing.assert_allclose(model, centre, atol=1e-3)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_a_stalled_optimiser_has_not_converged(scale, dtype):
    def loss(params, centre):
        return bowl(params / scale, centre)

    start = jnp.full(3, scale, dtype)
    assert not minimize(loss, start, jnp.zeros(3), optimizer=optax.sgd(0.0), max_steps=20, tolerance=1e-9).converged
    assert minimize(loss, start, jnp.ones(3), optimizer=optax.sgd(0.0), max_steps=20, tolerance=1e-9).converged


def test_a_warm_up_is_waited_out():
    optimizer = optax.sgd(optax.linear_schedule(0, 0.1, 5, transition_begin=20))
    fit = minimize(bowl, jnp.zeros(3), jnp.ones(3), optimizer=optimizer, max_steps=200, tolerance=1e-9)
    assert fit.converged
    np.testing.assert_allclose(fit.model, 1, atol=1e-3)


def test_minibatches_and_early_stopping():
    options = {
        "optimizer": optax.sgd(0.01),
        "max_steps": 400,
        "tolerance": None,
        "data_at": lambda step: np.full(3, step % 2),
    }
    fit = minimize(bowl, jnp.full(3, 5.0), **options)
    assert not fit.converged and len(fit.history) == 401
    np.testing.assert_allclose(fit.model, 0.5, atol=0.05)
    stopped = minimize(
        bowl, jnp.full(3, 5.0), monitor=_loop.Monitor(None, lambda _, step, __: (None, step == 7)), **options
    )
    assert stopped.converged and len(stopped.history) == 8


def test_divergence_is_an_error():
    with pytest.raises(DivergenceError, match=r"diverged.* at step \d+.*learning rate"):
        minimize(bowl, jnp.ones(3), jnp.zeros(3), optimizer=optax.sgd(1e9), max_steps=99, tolerance=0)
    with pytest.raises(DivergenceError, match="cannot start"):
        minimize(bowl, jnp.ones(3), jnp.full(3, jnp.nan), max_steps=9, tolerance=0)


def rosenbrock(x, steepness):
    return jnp.sum(steepness * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def test_under_vmap_each_fit_is_the_eager_one_and_a_failure_stays_alone(dtype):
    def run(steepness):
        return minimize(rosenbrock, jnp.array([-1.2, 1.0, -0.5]), steepness, max_steps=150, tolerance=1e-10, patience=2)

    model, history, converged = jax.jit(jax.vmap(run))(jnp.array([1.0, np.nan, 100.0]))
    assert converged.tolist() == [True, False, True] and np.isnan(model[1]).all() and history.shape == (3, 151)
    np.testing.assert_allclose(model[::2], 1, atol=2e-3)
    alone = run(jnp.asarray(1.0, dtype)).history
    np.testing.assert_allclose(history[0, :6], alone[:6], rtol=1e-3)
    assert np.isnan(history[0, len(alone) + 10 :]).all() and np.all(np.diff(alone) <= 0)


def evaluations(steepnesses):
    """Of the objective, for a batch of fits at once, and the steps of each."""
    calls = []

    def counted(x, steepness):
        jax.debug.callback(lambda: calls.append(0))
        return rosenbrock(x, steepness)

    def run(steepness):
        return minimize(counted, jnp.array([-1.2, 1.0, -0.5]), steepness, max_steps=300, tolerance=1e-6, patience=2)

    fits = jax.block_until_ready(jax.jit(jax.vmap(run))(steepnesses))
    jax.effects_barrier()
    assert fits.converged.all()
    return len(calls), np.isfinite(fits.history).sum(axis=1)


def test_fits_that_end_early_cost_a_batch_few_evaluations():
    steepnesses = jnp.geomspace(0.1, 1000, 24)
    together, steps = evaluations(steepnesses)
    slowest, _ = evaluations(steepnesses[np.argmax(steps), None])
    assert len(set(steps.tolist())) > 12 and steps.max() <= slowest <= together < 1.5 * slowest


def test_refuses_a_derivative_and_a_wrong_optimiser():
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda x: minimize(bowl, x, 2 * x, max_steps=3, tolerance=0).model.sum())(jnp.ones(3))
    with pytest.raises(TypeError, match="optax optimiser"):
        minimize(bowl, jnp.ones(3), jnp.ones(3), optimizer=optax.adam, max_steps=3, tolerance=0)


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_on_a_terminal(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr(tuning, "QUIET_SECONDS", 0)
    _loop.follow(
        Method(None, lambda *_: (None, Iterate(0.0, np.float64(1)))), max_steps=3, tolerance=None, name="fit_name"
    )
    assert ("fit_name" in stream.getvalue()) == terminal
